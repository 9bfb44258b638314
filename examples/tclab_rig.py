"""The Temperature Control Lab's simulator as a link: `pip install tclab`.

For the board itself, make a `tclab.TCLab()` instead, and delete `advance`.
"""

import random

import numpy as np
import tclab


class Lab:
    def __init__(self) -> None:
        random.seed(0)  # of the simulator's noise
        self.lab, self.time = tclab.TCLabModel(synced=False), 0.0
        self.lab.tlast = self.time

    def read(self) -> list[float]:
        return [self.lab.T1]

    def write(self, u: np.ndarray) -> None:
        self.lab.Q1(u[0])

    def advance(self, dt: float) -> None:
        self.time += dt
        self.lab.update(self.time)

    def close(self) -> None:
        self.lab.close()
