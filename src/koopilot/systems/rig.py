"""A plant as a rig shows it: some of its states, through noisy sensors, after a dead time."""

from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.systems.plant import Plant


class Rig:
    """
    measured: the states that have a sensor, by position. None is all of them.
    noise: each sensor's standard deviation, in the state's units.
    dead_time: whole samples from an input to its effect.

    A rig's own state is a row [x, the inputs still on their way, oldest first].
    """

    def __init__(
        self, plant: Plant, measured: Any = None, noise: Any = 0.0, dead_time: int = 0
    ) -> None:
        checks.whole("dead_time", dead_time, 0)
        every = np.arange(plant.n)
        self.measured = (
            every if measured is None else checks.positions("measured", measured, plant.n)
        )
        self.noise = checks.vector("sensor_noise", noise, len(self.measured))
        if (self.noise < 0).any():
            raise SettingError(f"sensor_noise cannot be negative, as in {noise!r}.")
        self.plant, self.dead_time = plant, dead_time
        self.plain = np.array_equal(self.measured, every) and not dead_time and not self.noise.any()

    def at(self, x: Array) -> Array:
        """Rows of its state, with the plant at x and the equilibrium's input on its way."""
        return np.c_[x, np.tile(self.plant.u_eq, (len(x), self.dead_time))]

    def step(self, state: Array, u: Array) -> Array:
        n, p = self.plant.n, self.plant.p
        queue = np.concatenate([state[:, n:], u], axis=1)
        return np.concatenate([self.plant.step(state[:, :n], queue[:, :p]), queue[:, p:]], axis=1)

    def observed(self, data: Trajectories, rng: np.random.Generator) -> Trajectories:
        """The log that it would have written of the plant's own runs."""
        kept = [len(u) - self.dead_time for u in data.inputs]
        if max(kept) < 1:
            raise SettingError(f"The runs are no longer than the dead time of {self.dead_time}.")
        readings, inputs = [], []
        for x, u, count in zip(data.states, data.inputs, kept, strict=True):
            if count > 0:
                y = x[: count + 1, self.measured]
                readings.append(y + self.noise * rng.normal(size=y.shape))
                inputs.append(u[self.dead_time :])
        return Trajectories(readings, inputs, data.dt)
