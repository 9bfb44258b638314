"""The rig of `system=demo`: a heater that runs far faster than a real one."""

import time
from collections import deque

import numpy as np

from koopilot.checks import Array


class Heater:
    """With a dead time, radiation, a draught, and a lagging probe that reads in tenths."""

    def __init__(self, speed_up: float) -> None:
        self.speed_up, self.rng = speed_up, np.random.default_rng(0)
        self.block = self.probe = 21.0
        self.draught, self.power, self.on_its_way = 0.0, 0.0, deque([0.0] * 3)

    def read(self) -> list[float]:
        return [round(self.probe + 0.05 * self.rng.normal(), 1)]

    def write(self, u: Array) -> None:
        self.power = float(u[0])

    def advance(self, dt: float) -> None:
        self.on_its_way.append(self.power)
        self.draught += -dt / 300 * self.draught + 0.03 * np.sqrt(dt) * self.rng.normal()
        rise, heat = self.block - 21, 0.9 * self.on_its_way.popleft() + self.draught
        self.block += dt / 40 * (heat - rise - 0.004 * rise**2)
        self.probe += dt / 8 * (self.block - self.probe)
        time.sleep(dt / self.speed_up)
