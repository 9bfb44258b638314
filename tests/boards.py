"""Rigs at the far end of each kind of link. Each is a lag with a gain of 0.5, at rest at 20.

A plant moves on by one sample with each input that it is given, so a slow machine changes nothing.
"""

import asyncio
import os
import signal
import subprocess
import threading
import tty
from contextlib import contextmanager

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
static void drive(double u) { rise += SHARE * (u / 2 - rise), fprintf(stderr, "%g\\n", u); }
#include "board.ino"
int main() { for (setup();;) loop(); }
"""


def compile_bridge(folder):
    """The sketch as it was written, filled in as a user would. It tells each input on stderr."""
    text = (folder / "board.ino").read_text()
    text = text.replace("x[0] = NAN;", "x[0] = 20 + rise + 0.2 * (drand48() - 0.5);")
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
        board = subprocess.Popen([folder / "a.out"], env=faults, **streams)
    try:
        yield os.ttyname(slave), board, lambda: list(map(float, told.read_text().split()))
    finally:
        board.kill(), board.wait(), os.close(master), os.close(slave)


@contextmanager
def modbus_plc():
    """The port, and the inputs so far. Register 0 is the reading in hundredths, and 1 the input."""
    rng, inputs, state, started = np.random.default_rng(0), [0.0], {"rise": 0.0}, threading.Event()

    async def plant(function, start, address, count, registers, written):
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


FMU = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Lag(Fmi2Slave):
    def __init__(self, **given):
        super().__init__(**given)
        self.y, self.u, self.gain = 20.0, 0.0, 1.0
        self.register_variable(Real("y", causality=Fmi2Causality.output))
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("gain", **fixed))

    def do_step(self, time, step):
        self.y += step / 0.04 * (20 + self.gain * self.u - self.y)
        return True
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
