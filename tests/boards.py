"""Rigs at the far end of each kind of link. Each is a lag with a gain of 0.5, at rest at 20.

A plant moves on by one sample with each input that it is given, so a slow machine changes nothing.
"""

import asyncio
import os
import signal
import socketserver
import struct
import subprocess
import threading
import time
import tty
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import numpy as np
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

DT, LAG = 0.004, 0.04  # seconds
SHARE = -np.expm1(-DT / LAG)  # of the way to its steady state that a plant goes in a sample
ARDUINO = """#include <math.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
static double seconds() {
    timespec t;
    return clock_gettime(CLOCK_MONOTONIC, &t), t.tv_sec + 1e-9 * t.tv_nsec;
}
static unsigned long millis() { return atoi(getenv("WATCHDOG")) * 1000 * seconds(); }
static struct {
    int sent = 0, garbled = atoi(getenv("GARBLED"));
    void begin(long) {}
    int available() { pollfd in = {0, POLLIN, 0}; return poll(&in, 1, 2) > 0; }
    int read() { char byte = 0; return ::read(0, &byte, 1) == 1 ? byte : 0; }
    void write(char byte) { byte ^= ++sent == garbled; if (::write(1, &byte, 1) != 1) exit(1); }
} Serial;
static double rise;
static double hang_if_told() { while (!access("hang", F_OK)) usleep(1000); return 0; }
static void drive(double u) { rise += SHARE * (u / 2 - rise), fprintf(stderr, "%g\\n", u); }
#include "board.ino"
int main() { for (setup();;) loop(); }
"""


def compile_bridge(folder):
    """The sketch as it was written, filled in as a user would. It tells each input on stderr."""
    text = (folder / "board.ino").read_text()
    text = text.replace(
        "x[0] = NAN;", "x[0] = hang_if_told() + 20 + rise + 0.2 * (drand48() - 0.5);"
    )
    text = text.replace("(void)u[0];", "drive(u[0]);")
    (folder / "board.ino").write_text(text)
    (folder / "main.cpp").write_text(ARDUINO)
    compiler = "c++", "-Wall", "-Werror", f"-DSHARE={SHARE}"
    subprocess.run([*compiler, "main.cpp"], cwd=folder, check=True)


@contextmanager
def serial_board(folder, garbled=-1, watchdog=False):
    """The port's name, the board's process, and a function that gives the inputs so far."""
    (master, slave), told = os.openpty(), folder / "inputs.txt"
    tty.setraw(slave)
    with told.open("w") as file:
        streams = {"stdin": master, "stdout": master, "stderr": file}
        faults = {"GARBLED": str(garbled), "WATCHDOG": str(int(watchdog))}
        board = subprocess.Popen([folder / "a.out"], env=faults, cwd=folder, **streams)
    try:
        yield os.ttyname(slave), board, lambda: list(map(float, told.read_text().split()))
    finally:
        board.kill(), board.wait(), os.close(master), os.close(slave)


@contextmanager
def modbus_plc(hang=None):
    """The port, and the inputs so far. Register 0 is the reading in hundredths, and 1 the input.

    Readings are not answered once the file `hang` exists.
    """
    rng, inputs, state, started = np.random.default_rng(0), [0.0], {"rise": 0.0}, threading.Event()

    async def plant(function, start, address, count, registers, written):
        if hang and hang.exists() and not written:
            await asyncio.sleep(5)
        for word in written or ():
            inputs.append(word / 100)
            state["rise"] += SHARE * (inputs[-1] / 2 - state["rise"])
        registers[0] = round(100 * (20 + state["rise"] + 0.05 * rng.normal()))

    async def serve():
        device = SimDevice(1, [SimData(0, 2, 0, DataType.REGISTERS)], action=plant)
        state["server"] = server = ModbusTcpServer(device, address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        state["loop"] = asyncio.get_running_loop()
        started.set()
        await server.serving

    (thread := threading.Thread(target=asyncio.run, args=[serve()], daemon=True)).start()
    assert started.wait(30)
    try:
        yield state["server"].transport.sockets[0].getsockname()[1], inputs
    finally:
        asyncio.run_coroutine_threadsafe(state["server"].shutdown(), state["loop"])
        thread.join(10)


@contextmanager
def modbus_device(refused=(), functions=(3, 6, 16), one_request=False):
    """The port and the registers of a plain device, written from the protocol's specification.

    With `one_request`, it closes each connection after its first answer.
    """
    registers = dict.fromkeys(range(20), 0)

    def answer(function, body):
        address, number = struct.unpack(">HH", body[:4])
        if function not in functions or address in refused:
            return bytes([function | 0x80, 2 if function in functions else 1])
        if function == 3:
            words = [registers[address + i] for i in range(number)]
            return struct.pack(f">BB{number}H", 3, 2 * number, *words)
        words = [number] if function == 6 else struct.unpack(f">{number}H", body[5:])
        registers.update(enumerate(words, address))
        return bytes([function]) + body[:4]

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            while header := self.rfile.read(8):
                reply = answer(header[7], self.rfile.read(int.from_bytes(header[4:6]) - 2))
                self.wfile.write(header[:4] + struct.pack(">HB", len(reply) + 1, header[6]) + reply)
                if one_request:
                    return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.server_address[1], registers
        finally:
            server.shutdown()


FMU = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Integer, Real, String

class Lag(Fmi2Slave):
    def __init__(self, **given):
        super().__init__(**given)
        self.y, self.u, self.gain = 20.0, 0.0, 1.0
        self.register_variable(Real("y", causality=Fmi2Causality.output))
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("gain", **fixed))
        steps = {"variability": Fmi2Variability.discrete}
        self.counts, self.duty, self.label = 0, 0, "lag"
        self.register_variable(Integer("counts", causality=Fmi2Causality.output, **steps))
        self.register_variable(Integer("duty", causality=Fmi2Causality.input, **steps))
        self.register_variable(String("label", causality=Fmi2Causality.output, **steps))

    def do_step(self, time, step):
        self.y += step / 0.04 * (20 + self.gain * self.u - self.y)
        self.counts = 3 * self.duty
        return self.duty != 99
"""


class Simulated:
    """For `link.object`. From sample `at` on, counted across openings, `fault` has its way."""

    inputs, samples = [], 0

    def __init__(self, fault="", at=0):
        self.fault, self.at, self.y, self.u = fault, at, 20.0, 0.0
        self.rng, self.openings = np.random.default_rng(0), len(Simulated.inputs)

    def read(self):
        fault = self.fault * (Simulated.samples >= self.at)
        if fault == "error":
            raise OSError("the cable is out")
        if fault.startswith("SIG"):
            os.kill(os.getpid(), getattr(signal, fault))
        y = self.y + 0.05 * self.rng.normal()
        return {"hot": 200.0, "stuck": 21.0, "missing": np.nan, "words": "?"}.get(fault, y)

    def write(self, u):
        self.u = u[0]
        Simulated.inputs.append(self.u)

    def advance(self, dt):
        Simulated.samples += 1
        changed = self.fault == "slower" and self.openings
        self.y += dt / (LAG * (6 if changed else 1)) * (20 + self.u / 2 - self.y)


class Bench:
    """A rig for `link.object` that does not wait. It tells each input in the folder's inputs.txt.

    It reads `readings` in turn if they are given, takes `seconds` over each, and never answers once
    the folder has a file `hang`.
    """

    def __init__(self, folder, readings=(), seconds=0.0):
        self.folder, self.readings, self.seconds = Path(folder), cycle(readings), seconds
        self.rise, self.rng = 0.0, np.random.default_rng(0)

    def read(self):
        time.sleep(1e6 if (self.folder / "hang").exists() else self.seconds)
        print("A rig's own code may print.")
        return float(next(self.readings, 20 + self.rise + 0.05 * self.rng.normal()))

    def write(self, u):
        self.rise += SHARE * (u[0] / 2 - self.rise)
        with (self.folder / "inputs.txt").open("a") as file:
            print(u[0], file=file)
