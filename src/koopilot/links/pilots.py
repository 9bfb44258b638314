"""What sets a rig's inputs: an experiment, a controller on trial, or one that runs for good."""

import logging
import queue
import signal
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.experiment.experiment import Experiment
from koopilot.links.guard import Reading

log = logging.getLogger(__name__)
CALM, AT_HOME = 30, 0.02  # samples, and of the bounds' width
LONGEST_RETURN = 50_000  # samples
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
    """It keeps the first set point for good. With None, the controller needs none.

    If it is `taking_over` from another controller, it goes on from that one's last input.
    """

    done, progress = False, 0.0

    def __init__(self, controller: Any, set_point: Array | None, taking_over: bool = False) -> None:
        self.controller, self.set_point, self.taking_over = controller, set_point, taking_over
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
        given = () if self.set_point is None else (self.set_point,)
        self.asked = self.controller.step(
            reading.x, *given, **_told(reading, self.asked, self.taking_over)
        )
        return self.asked  # type: ignore[return-value]


class Returning(Controlling):
    """The user's controller takes the rig to its `home`, or with None holds it where it is."""

    phase = "going to the start"

    def __init__(self, controller: Any, home: Array | None, bounds: Array) -> None:
        super().__init__(controller, home, taking_over=True)
        self.near = AT_HOME * np.ptp(bounds, axis=0)
        self.readings, self.samples = deque[Array](maxlen=2 * CALM), 0

    @property
    def failure(self) -> str:
        late = "the controller that it works under does not bring the rig to its start"
        return late if self.samples > LONGEST_RETURN else super().failure

    def step(self, reading: Reading) -> Array:
        track, self.samples = self.controller.track, self.samples + 1
        if self.set_point is None and len(track):
            self.set_point = reading.x[track]
        self.readings.append(reading.x)
        self.disturbances = reading.disturbances
        if len(self.readings) == 2 * CALM:
            before, now = np.median(np.reshape(self.readings, (2, CALM, -1)), axis=1)
            there = not len(track) or np.all(abs(now[track] - self.set_point) < self.near[track])
            self.done = bool(there and np.all(np.abs(now - before) < self.near / 4))
        return super().step(reading)


class Trial(Controlling):
    """Through these `goals`, a row for each sample. `x` and `u` are NaN where one was skipped."""

    def __init__(self, controller: Any, goals: Array, taking_over: bool) -> None:
        takes_set_points = len(controller.track) and not controller.spec.follows
        super().__init__(controller, goals[0] if takes_set_points else None, taking_over)
        frame, self.goals, self.sample = controller.model.frame, goals, -1
        self.x, self.u = (np.full((len(goals), size), np.nan) for size in (frame.n, frame.p))

    def step(self, reading: Reading) -> Array:
        if self.sample >= 0:
            self.u[self.sample, : len(reading.applied)] = reading.applied
        self.sample = k = min(self.sample + 1 + reading.skipped, len(self.goals) - 1)
        self.set_point = None if self.set_point is None else self.goals[k]
        u = super().step(reading)
        self.x[k], self.u[k] = reading.x, np.r_[u, reading.disturbances]
        self.progress, self.done = (k + 1) / len(self.goals), k + 1 == len(self.goals)
        return u


class Learning:
    """A law from `Trials`, for so many steps, or until a reading is beyond the bounds."""

    failure, done, progress = "", False, 0.0

    def __init__(self, law: Any, steps: int, bounds: Array, phase: str, taking_over: bool) -> None:
        self.law, self.steps, self.bounds, self.phase = law, steps, bounds, phase
        self.sample, self.taking_over = -1, taking_over

    def step(self, reading: Reading) -> Array:
        self.sample += 1 + reading.skipped
        beyond = bool(np.any((reading.x < self.bounds[0]) | (reading.x > self.bounds[1])))
        self.progress, self.done = self.sample / self.steps, self.sample >= self.steps or beyond
        return self.law.step(reading.x, **_told(reading, self.law.applied, self.taking_over))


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


def _told(reading: Reading, asked: Array | None, taking_over: bool) -> dict[str, Any]:
    """The keywords of a controller's `step`. The guard may have changed the input `asked` for."""
    changed = taking_over if asked is None else not np.array_equal(reading.applied, asked)
    return {
        "missing": np.flatnonzero(~np.isfinite(reading.x)).tolist() or None,
        "skipped": reading.skipped,
        "applied": reading.applied if changed else None,
        "disturbances": reading.disturbances if len(reading.disturbances) else None,
    }
