"""The guard: every reading and every input passes through it, and the safe input is the last.

It alone keeps the time, the limits, the rate limits and the trip limits, and writes the log.
"""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError
from koopilot.experiment.readings import Bounds
from koopilot.links.envelope import Envelope
from koopilot.links.link import Link, failures
from koopilot.links.logbook import Logbook

LATE = 0.5  # of a sample
# Each stall counts by the samples that it costs, and each step pays a little of that off. So it
# takes five long stalls close together to stop a run, or one skip in every few steps.
LONGEST_STALL, PAID_OFF, MOST_LATENESS = 4, 0.1, 19
UNSAFE = "THE SAFE INPUT COULD NOT BE SENT: see to the rig yourself"


class Reading(NamedTuple):
    x: Array
    skipped: int  # samples since the last reading
    applied: Array  # the input that has acted since then
    disturbances: Array  # the last value of each that was not missing


class Outcome(NamedTuple):
    failure: str  # why it was stopped, if it was
    samples: int
    late: int
    safe: bool  # whether the safe input was sent


class Clock:
    """Samples fall on a fixed grid. Those that the PC has missed are skipped, and not caught up."""

    def __init__(self, dt: float) -> None:
        self.dt, self.began, self.sample, self.late = dt, time.monotonic(), 0, 0

    def tick(self, simulated: bool) -> int:
        """Waits for the next sample. Returns how many were skipped."""
        self.sample += 1
        if simulated:
            return 0
        skipped = max(math.ceil((time.monotonic() - self.began) / self.dt - self.sample - LATE), 0)
        self.sample, self.late = self.sample + skipped, self.late + skipped
        time.sleep(max(self.began + self.sample * self.dt - time.monotonic(), 0))
        return skipped


class Guard:
    """Call `open`, then `read` and `write` in turn, and in the end `stop`, whatever they raise.

    `before` is the input that the rig has now, from which the first may move at its rate.
    After a `read`, `hold` may take the place of `write`, until `resume`.
    """

    holding = False

    def __init__(self, link: Link, rig: Envelope, file: Path, before: Array) -> None:
        self.link, self.rig, self.applied = link, rig, before
        self.book, self.clock = Logbook(file, rig.dt, rig.columns), Clock(rig.dt)
        self.disturbances = np.full(len(rig.disturbance_names), np.nan)
        anywhere = np.outer([-np.inf, np.inf], np.ones(len(self.disturbances)))
        self.trips, self.lateness = Bounds(np.c_[rig.trips, anywhere], rig.reading_names), 0.0
        self.unlogged: Array | None = None  # the reading that has not got its input yet
        self.opened = self.stopped = False

    def open(self) -> tuple[str, ...]:
        """Returns what the link has to say."""
        with failures("opening the link"):
            self.link.open()
        self.opened = True
        return self.link.notices

    def read(self) -> Reading:
        """At the next sample."""
        skipped = 0
        if self.book.rows:
            with failures("the simulation"):
                skipped = self.clock.tick(self.link.advance(self.rig.dt))
        else:
            self.clock = Clock(self.rig.dt)
        with failures("reading from the rig"):
            x = np.atleast_1d(checks.numbers("The rig's reading", self.link.read()))
        if x.shape != (count := len(self.rig.reading_names),):
            wanted = "states and disturbances" if len(self.disturbances) else "states"
            raise LinkError(f"the rig gave {x.size} readings for {count} {wanted}")
        self.unlogged, measured = np.split(x, [len(self.rig.state_names)])
        self.disturbances = np.where(np.isfinite(measured), measured, self.disturbances)
        if breach := self.trips.breach(x):
            raise LinkError(breach)
        self.lateness = max(self.lateness + min(skipped, LONGEST_STALL) - PAID_OFF, 0)
        if self.lateness > MOST_LATENESS:
            raise LinkError("the PC or the link cannot keep up: raise dt")
        return Reading(self.unlogged, skipped, self.applied, self.disturbances)

    def write(self, u: Array) -> None:
        """The limits come before the rates, as the input may begin outside them."""
        if u.shape != self.applied.shape or np.isnan(u).any():
            raise LinkError("an input came out as NaN")
        low, high = (self.applied + self.rig.rates).clip(*self.rig.limits)
        u = self.link.nearest(u.clip(low, high), low, high)
        if self.stopped:  # by the watchdog, meanwhile
            return
        try:
            with failures("writing to the rig"):
                self.link.write(u)
        finally:  # it may have arrived, even if its answer has not
            self.applied = u
            self._log(u)

    def hold(self, set_point: Array | None, file: Path) -> Outcome:
        """Ends this log, with the link left open. A simulation then just waits.

        A real rig cannot, so its guard's process holds it at the set point, and logs to the file.
        """
        self._log(self.applied)
        self.holding, ended = True, Outcome("", self.book.rows, self.clock.late, safe=False)
        self.book.close()
        return ended

    def resume(self, file: Path) -> None:
        """With a new log, from time zero."""
        self.book.close()
        self.book, self.holding = Logbook(file, self.rig.dt, self.rig.columns), False

    def stop(self, failure: str) -> Outcome:
        """A link that fails is opened afresh, once. One that never opened is left alone."""
        self.stopped = True
        safe = not self.opened or any(send_safe(self.link, self.rig, x) for x in (False, True))
        return self.outcome(failure, safe)

    def outcome(self, failure: str, safe: bool) -> Outcome:
        """Ends the log, with the safe input if that was sent."""
        with suppress(Exception):  # a full disk is no reason to hide how the rig was left
            if safe and self.opened:
                self.clock.sample += self.unlogged is None and self.book.last == self.clock.sample
                self._log(_safe_input(self.link, self.rig))
            self.book.close()
        failure = ", and ".join(filter(None, [failure, "" if safe else UNSAFE]))
        return Outcome(failure, self.book.rows, self.clock.late, safe and self.opened)

    def _log(self, u: Array) -> None:
        x = np.full(len(self.rig.state_names), np.nan) if self.unlogged is None else self.unlogged
        self.unlogged = None
        self.book.write(self.clock.sample, np.r_[x, u, self.disturbances])


def send_safe(link: Link, rig: Envelope, afresh: bool) -> bool:
    """Says whether it could. The link is closed afterwards."""
    sent = False
    with suppress(Exception):
        if afresh:
            link.open()
        try:
            link.write(_safe_input(link, rig))
            sent = True
        finally:
            link.close()
    return sent


def _safe_input(link: Link, rig: Envelope) -> Array:
    safe, (low, high) = rig.safe_input, rig.limits
    return link.nearest(safe, np.minimum(safe, low), np.maximum(safe, high))
