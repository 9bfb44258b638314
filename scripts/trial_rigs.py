"""Two simulated rigs behind an object link: a ball under a magnet, and a kiln with a blower."""

import numpy as np

from koopilot.checks import Array


class Ball:
    """Its distance in mm, under a current in A that lags. It rests at 14 mm under 0.8 A."""

    dropped = False  # of any ball

    def __init__(self, seed: int = 0) -> None:
        self.rng, self.state = np.random.default_rng(seed), np.array([14.0, 0.0, 0.8])
        self.asked, self.weight = 0.8, 1.0

    def read(self) -> list[float]:
        return [self.state[0] + self.rng.normal(0, 0.015)]

    def write(self, u: Array) -> None:
        self.asked = float(u[0])

    def advance(self, dt: float) -> None:
        for _ in range(10):
            distance, speed, current = self.state
            pull = (current / 0.8 * 17 / (distance + 3)) ** 2
            slopes = speed, 9810 * (self.weight - pull), (self.asked - current) / 0.005
            self.state = self.state + dt / 10 * np.array(slopes)
        Ball.dropped |= not 3 < self.state[0] < 25


class Kiln:
    """The probe's reading in °C, under a heater and a blower in %. The heat comes 3 s late."""

    def __init__(self, seed: int = 0) -> None:
        self.rng, self.state = np.random.default_rng(seed), np.array([0.0, 20.0, 20.0])
        self.inputs, self.on_its_way = np.zeros(2), [0.0] * 3

    def read(self) -> list[float]:
        return [self.state[2] + self.rng.normal(0, 0.2)]

    def write(self, u: Array) -> None:
        self.inputs = u

    def advance(self, dt: float) -> None:
        self.on_its_way.append(float(self.inputs[0]))
        heat, wall, probe = self.state
        cooling = (0.002 + 2e-4 * self.inputs[1] + 8e-6 * wall) * (wall - 20)
        slopes = (0.03 * self.on_its_way.pop(0) - heat) / 18, heat - cooling, (wall - probe) / 6
        self.state = self.state + dt * np.array(slopes)
