"""An exported controller's self-test on an emulated Cortex-M4F: QEMU's MPS2 board, no network."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
COMPILER = [
    "arm-none-eabi-gcc",
    "-mcpu=cortex-m4",
    "-mthumb",
    "-mfloat-abi=hard",
    "-mfpu=fpv4-sp-d16",
    "-std=c99",
    "-O2",
    "-Wall",
    "-Wextra",
    "-pedantic",
    "-Werror",
    "-ffunction-sections",
    "-fdata-sections",
    "-Wl,--gc-sections",
    "-nostartfiles",
    "--specs=nano.specs",
]
# With -icount the emulated clock advances by 1 ns per instruction, and SysTick runs at 25 MHz.
EMULATOR = [
    "qemu-system-arm",
    "-machine",
    "mps2-an386",
    "-nic",
    "none",
    "-display",
    "none",
    "-monitor",
    "none",
    "-serial",
    "none",
    "-semihosting",
    "-icount",
    "shift=0",
]
INSTRUCTIONS_PER_TICK = 40


class Result(NamedTuple):
    """Sizes are in bytes. The flash counts what the controller takes of libm and libc too."""

    output: str
    flash: int
    memory: int
    stack: int
    instructions: int  # in the longest step


def available() -> bool:
    return all(shutil.which(tool[0]) for tool in (COMPILER, EMULATOR))


def run(folder: Path, name: str) -> Result:
    def call(*command: str | Path) -> str:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    call(*COMPILER, f"{name}.c", "-lm", f"-Wl,-e,{name}_step,-u,{name}_reset", "-o", "alone.elf")
    code, data, zeroed = map(int, call("arm-none-eabi-size", "alone.elf").split()[6:9])
    call(
        *COMPILER,
        "--specs=rdimon.specs",
        "-T",
        HERE / "board.ld",
        f"-Wl,--wrap={name}_step",
        f"-DNAME={name}",
        "-include",
        f"{name}.h",
        HERE / "board.c",
        f"{name}.c",
        f"{name}_selftest.c",
        "-lm",
        "-o",
        "selftest.elf",
    )
    output = call(*EMULATOR, "-kernel", "selftest.elf")
    memory, stack, ticks = map(int, re.findall(r"\d+", output.splitlines()[-1]))
    return Result(output, code + data, memory + data + zeroed, stack, ticks * INSTRUCTIONS_PER_TICK)
