"""An exported `float` controller of one input and output on a simulated ATmega328P at 16 MHz."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from koopilot.checks import Array

HERE = Path(__file__).parent
COMPILER = ["avr-gcc", "-mmcu=atmega328p", "-std=gnu99", "-Os", "-Wall", "-Wextra", "-Werror"]
SIMULATOR = ["simavr", "--mcu", "atmega328p", "--freq", "16000000"]
SECONDS_PER_TICK = 64 / 16e6


class Result(NamedTuple):
    flash: int  # bytes
    ram: int  # the tables, the memory and the deepest stack
    seconds: float  # of the longest step
    gap: float  # the largest from Python's input


def available() -> bool:
    return all(shutil.which(tool[0]) for tool in (COMPILER, SIMULATOR))


def run(folder: Path, name: str, rows: Array) -> Result:
    """Replays rows [reading, set point, Python's input]."""

    def call(*command: str | Path) -> str:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return done.stdout + done.stderr

    (folder / "rows.h").write_text(",\n".join(", ".join(map(repr, row)) for row in rows.tolist()))
    sources = HERE / "board.c", f"{name}.c"
    call(
        *COMPILER, f"-DNAME={name}", "-I.", "-include", f"{name}.h", *sources, "-lm", "-o", "a.elf"
    )
    code, data, zeroed = map(int, call("avr-size", "a.elf").split()[6:9])
    said = re.search(r"=(\d+)=(\d+)=(\d+)=", call(*SIMULATOR, "a.elf"))
    assert said, "the board did not finish"
    stack, ticks, gap = map(int, said.groups())
    return Result(
        code + data - 4 * rows.size, data + zeroed + stack, ticks * SECONDS_PER_TICK, gap / 1e6
    )
