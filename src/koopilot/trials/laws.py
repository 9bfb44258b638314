"""What is run on the machine in a trial."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control.controller import Tracking
from koopilot.errors import DataError, InfeasibleError

HOLD = 2  # samples for which a random input is held


class Law(Protocol):
    def step(self, x: ArrayLike) -> Any: ...


class Dither:
    """Random pulses, each undone by the next, so that they push an integrator nowhere."""

    def __init__(self, size: Array, rng: np.random.Generator) -> None:
        self.size, self.rng, self.coming = size, rng, list[Array]()

    def __call__(self) -> Array:
        if not self.coming:
            pulse = self.size * self.rng.uniform(-1, 1, len(self.size))
            self.coming = [pulse] * HOLD + [-pulse] * HOLD
        return self.coming.pop()


class Exploring:
    """A law plus a dither, within the limits. With no law, the dither is about the input at rest.

    A controller that a poor model has led astray is left out for the rest of the run.
    """

    def __init__(
        self, law: Law | None, rest: Array, dither: Dither, low: Array, high: Array
    ) -> None:
        self.law, self.rest, self.dither, self.low, self.high = law, rest, dither, low, high
        self.applied: Array | None = None

    def step(self, x: ArrayLike) -> Array:
        wanted = self.rest
        try:
            if isinstance(self.law, Tracking):
                wanted = self.law.step(x, applied=self.applied)
            elif self.law is not None:
                wanted = np.reshape(self.law.step(x), self.rest.shape)
        except (DataError, InfeasibleError):
            if self.applied is None:
                raise
            self.law = None
        wanted = np.where(np.isfinite(wanted), wanted, self.rest)
        self.applied = np.clip(wanted + self.dither(), self.low, self.high)
        return self.applied.copy()
