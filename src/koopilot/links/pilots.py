"""What sets a rig's inputs: an experiment, a controller on trial, or one that runs for good."""

import logging
import queue
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.experiment.experiment import Experiment
from koopilot.links.guard import Reading

log = logging.getLogger(__name__)
IN_BACKGROUND = 0.5  # seconds between tries to read a terminal that is another job's


class Recording:
    """An experiment. It takes no notice of a skipped sample."""

    done = property(lambda self: self.experiment.done)
    failure = property(lambda self: self.experiment.failure)
    phase = property(lambda self: self.experiment.phase)
    progress = property(lambda self: self.experiment.progress)

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.began = experiment, False

    def step(self, reading: Reading) -> Array:
        self.began = True
        return self.experiment.step(reading.x)


class Controlling:
    """It keeps the first set point for good. With None, the controller needs none."""

    done, progress = False, 0.0

    def __init__(self, controller: Any, set_point: Array | None) -> None:
        self.controller, self.set_point = controller, set_point
        self.asked: Array | None = None  # the last input, which the guard may have changed
        controller.reset()

    @property
    def failure(self) -> str:
        notice = self.controller.notice if self.controller.tripped else ""
        return (notice[:1].lower() + notice[1:]).rstrip(".")

    @property
    def phase(self) -> str:
        if self.set_point is None:
            return "following the reference" if len(self.controller.track) else "holding"
        return "holding " + ", ".join(f"{r:.4g}" for r in self.set_point)

    def step(self, reading: Reading) -> Array:
        x, skipped, applied = reading
        given = () if self.set_point is None else (self.set_point,)
        changed = self.asked is not None and not np.array_equal(applied, self.asked)
        self.asked = self.controller.step(
            x,
            *given,
            missing=np.flatnonzero(~np.isfinite(x)).tolist() or None,
            skipped=skipped,
            applied=applied if changed else None,
        )
        return self.asked  # type: ignore[return-value]


class Trial(Controlling):
    """Through these `goals`, a row for each sample. `x` and `u` are NaN where one was skipped."""

    def __init__(self, controller: Any, goals: Array) -> None:
        takes_set_points = len(controller.track) and not controller.spec.follows
        super().__init__(controller, goals[0] if takes_set_points else None)
        frame, self.goals, self.sample = controller.model.frame, goals, -1
        self.x, self.u = (np.full((len(goals), size), np.nan) for size in (frame.n, frame.p))

    def step(self, reading: Reading) -> Array:
        if self.sample >= 0:
            self.u[self.sample] = reading.applied
        self.sample = k = min(self.sample + 1 + reading.skipped, len(self.goals) - 1)
        self.set_point = None if self.set_point is None else self.goals[k]
        self.x[k], self.u[k] = reading.x, super().step(reading)
        self.progress, self.done = (k + 1) / len(self.goals), k + 1 == len(self.goals)
        return self.u[k].copy()


class Operator(Controlling):
    """A line on standard input is a new set point, or q to stop."""

    def __init__(self, controller: Any, set_point: Array | None, bounds: Array) -> None:
        self.bounds = bounds[:, controller.watched]
        super().__init__(controller, None if set_point is None else self._within_bounds(set_point))
        self.typed = queue.SimpleQueue[str]()
        threading.Thread(target=self._listen, daemon=True).start()

    def step(self, reading: Reading) -> Array:
        while not self.typed.empty():
            self._obey(self.typed.get().strip())
        return super().step(reading)

    def _listen(self) -> None:
        if hasattr(signal, "SIGTTIN"):  # a job in the background then gets an error, and runs on
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTIN])
        # Unbuffered, since Python cannot exit while a thread holds the buffer's lock.
        with (
            suppress(OSError, ValueError, AttributeError),
            open(sys.stdin.fileno(), "rb", 0, closefd=False) as keys,
        ):
            while True:
                with suppress(OSError):
                    for line in keys:
                        self.typed.put(line.decode(errors="replace"))
                    return
                time.sleep(IN_BACKGROUND)

    def _obey(self, line: str) -> None:
        self.done |= line == "q"
        try:
            if line and not self.done:
                if self.set_point is None:
                    raise SettingError("This controller takes no set point.")
                r = checks.vector("A set point", line.split(), len(self.set_point))
                self.set_point = self._within_bounds(r)
        except SettingError as error:
            log.warning("%s It is still %s.", error, self.phase)

    def _within_bounds(self, r: Array) -> Array:
        if not np.all((self.bounds[0] < r) & (r < self.bounds[1])):
            raise SettingError(f"The set point {r.tolist()} is not within x_min and x_max.")
        return r
