"""What is run on the machine in a trial."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control.controller import Tracking
from koopilot.errors import DataError, InfeasibleError
from koopilot.trials.progress import Tube

HOLD = 2  # samples: the shortest pulse
GROWTH = 1 / 8  # of the run so far: the longest. A machine that has borne that is no quick one


class Law(Protocol):
    def step(self, x: ArrayLike, /) -> Any: ...


class Dither:
    """Random pulses, each undone by the next, so that they push an integrator nowhere.

    To `explore`, they lengthen as the run goes on, and so reach a slow plant's own pace.
    """

    def __init__(self, size: Array, explore: bool, rng: np.random.Generator) -> None:
        self.size, self.growth, self.rng = size, GROWTH if explore else 0.0, rng
        self.coming, self.samples = list[Array](), 0

    def __call__(self) -> Array:
        if not self.coming:
            pulse = self.size * self.rng.uniform(-1, 1, len(self.size))
            hold = max(HOLD, round(self.growth * self.samples))
            self.coming = [pulse] * hold + [-pulse] * hold
        self.samples += 1
        return self.coming.pop()


class Exploring:
    """A law plus a dither, within the limits. With no law, the dither is about the input at rest.

    backup: the best controller so far, and the tube about its trial. It takes over from a law that
        leaves the tube or fails. Without one, a law that fails is left out from then on.
    """

    def __init__(
        self,
        law: Law | None,
        rest: Array,
        dither: Dither,
        limits: tuple[Array, Array],
        backup: tuple[Tracking, Tube] | None = None,
    ) -> None:
        self.law, self.rest, self.dither, self.limits = law, rest, dither, limits
        self.backup, self.sample = backup, -1
        self.applied: Array | None = None

    def step(self, x: ArrayLike, **told: Any) -> Array:
        """It takes the keywords of a controller's `step`. A user's own law is given x alone."""
        if told.get("applied") is None:
            told["applied"] = self.applied
        try:
            wanted = self._wanted(x, told)
        except (DataError, InfeasibleError):
            if self.applied is None:
                raise
            self.law, wanted = (self.backup[0], self.applied) if self.backup else (None, self.rest)
            self.backup = None
        self.sample += 1 + told.get("skipped", 0)
        if self.backup and self.backup[1].left(np.array(x, float).reshape(1, -1), self.sample):
            self.law, self.backup = self.backup[0], None
        wanted = np.where(np.isfinite(wanted), wanted, self.rest)
        self.applied = np.clip(wanted + self.dither(), *self.limits)
        return self.applied.copy()

    def _wanted(self, x: ArrayLike, told: dict[str, Any]) -> Array:
        if self.backup:
            self.backup[0].stand_by(x, **told)
        if isinstance(self.law, Tracking):
            return self.law.step(x, **told)
        return self.rest if self.law is None else np.reshape(self.law.step(x), self.rest.shape)
