"""What sets a rig's inputs: an experiment, a controller on trial, or one that runs for good."""

import logging
import queue
import sys
import threading
from contextlib import suppress

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.errors import SettingError
from koopilot.experiment.experiment import Experiment

log = logging.getLogger(__name__)
# A log falls into shreds if a skip follows this share of the steps. A few stalls do no harm.
OFTEN_LATE, FEW_STALLS = 0.1, 20


class Recording:
    """An experiment. It takes no notice of a skipped sample, unless there are many."""

    done = property(lambda self: self.experiment.done)
    phase = property(lambda self: self.experiment.phase)
    progress = property(lambda self: self.experiment.progress)

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.steps, self.stalls = experiment, 0, 0

    @property
    def failure(self) -> str:
        if self.stalls > max(OFTEN_LATE * self.steps, FEW_STALLS):
            return "the PC or the link cannot keep up: raise dt"
        return self.experiment.failure

    def step(self, x: Array, *, skipped: int) -> Array:
        self.steps, self.stalls = self.steps + 1, self.stalls + bool(skipped)
        return self.experiment.step(x)


class Controlling:
    """It keeps the first set point for good."""

    done, progress = False, 0.0

    def __init__(self, controller: Controller, set_point: Array, limits: Array) -> None:
        self.controller, self.set_point, self.limits = controller, set_point, limits
        self.cut: Array | None = None  # the last input, if the rig's limits changed it
        controller.reset()

    @property
    def failure(self) -> str:
        notice = self.controller.notice if self.controller.tripped else ""
        return (notice[:1].lower() + notice[1:]).rstrip(".")

    @property
    def phase(self) -> str:
        return "holding " + ", ".join(f"{r:.4g}" for r in self.set_point)

    def step(self, x: Array, *, skipped: int) -> Array:
        missing, law = np.flatnonzero(~np.isfinite(x)).tolist(), self.controller
        given = [self.set_point] * bool(len(law.track))
        u = law.step(x, *given, missing=missing or None, skipped=skipped, applied=self.cut)  # type: ignore[attr-defined]
        self.cut = None if np.all(u == u.clip(*self.limits)) else u.clip(*self.limits)
        return u


class Trial(Controlling):
    """Each set point in turn, for `dwell` samples. `x` and `u` are NaN where one was skipped."""

    def __init__(
        self, controller: Controller, set_points: Array, dwell: int, limits: Array
    ) -> None:
        super().__init__(controller, set_points[0], limits)
        frame, self.goals = controller.model.frame, set_points.repeat(dwell, axis=0)
        self.x, self.u = (np.full((len(self.goals), size), np.nan) for size in (frame.n, frame.p))
        self.sample = -1

    def step(self, x: Array, *, skipped: int) -> Array:
        self.sample = k = min(self.sample + 1 + skipped, len(self.goals) - 1)
        self.set_point, self.progress = self.goals[k], (k + 1) / len(self.goals)
        u = super().step(x, skipped=skipped)
        self.x[k], self.u[k], self.done = x, u, k + 1 == len(self.goals)
        return u


class Operator(Controlling):
    """A line on standard input is a new set point, or q to stop."""

    def __init__(
        self, controller: Controller, set_point: Array, limits: Array, bounds: Array
    ) -> None:
        self.bounds = bounds[:, controller.watched]
        super().__init__(controller, self._within_bounds(set_point), limits)
        self.typed = queue.SimpleQueue[str]()
        threading.Thread(target=self._listen, daemon=True).start()

    def step(self, x: Array, *, skipped: int) -> Array:
        while not self.typed.empty():
            self._obey(self.typed.get().strip())
        return super().step(x, skipped=skipped)

    def _listen(self) -> None:
        # Unbuffered, since Python cannot exit while a thread holds the buffer's lock.
        with (
            suppress(OSError, ValueError),
            open(sys.stdin.fileno(), "rb", 0, closefd=False) as keys,
        ):
            for line in keys:
                self.typed.put(line.decode(errors="replace"))

    def _obey(self, line: str) -> None:
        self.done |= line == "q"
        try:
            if line and not self.done:
                if not len(self.controller.track):
                    raise SettingError("An LQR has no set point.")
                r = checks.vector("A set point", line.split(), len(self.set_point))
                self.set_point = self._within_bounds(r)
        except SettingError as error:
            log.warning("%s It is still %s.", error, self.phase)

    def _within_bounds(self, r: Array) -> Array:
        if not np.all((self.bounds[0] < r) & (r < self.bounds[1])):
            raise SettingError(f"The set point {r.tolist()} is not within x_min and x_max.")
        return r
