"""Stepping something on a rig, in time, with a log. However it ends, the safe input is the last."""

import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import KoopilotError, LinkError
from koopilot.experiment.readings import Bounds
from koopilot.links.envelope import Envelope
from koopilot.links.link import Link, failures
from koopilot.links.records import Display, Logbook

log = logging.getLogger(__name__)
LATE = 0.5  # of a sample
ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Pilot(Protocol):
    """What sets the inputs: an experiment, or a controller with its set points."""

    @property
    def done(self) -> bool: ...

    @property
    def failure(self) -> str: ...

    @property
    def phase(self) -> str: ...

    @property
    def progress(self) -> float: ...

    def step(self, x: Array, *, skipped: int) -> Array: ...


class Outcome(NamedTuple):
    """`failure` is why it was stopped, if it was."""

    failure: str
    samples: int
    late: int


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


def run(link: Link, rig: Envelope, pilot: Pilot, file: Path) -> Outcome:
    """Until the pilot is done. Ctrl-C, a signal and an error of ours are passed on afterwards."""
    with closing(Logbook(file, rig)) as book, _signals(signal.default_int_handler):
        with failures("opening the link"):
            link.open()
        clock, failure = Clock(rig.dt), "of an unexpected error"
        try:
            with closing(Display(rig)) as display:
                failure = _loop(link, rig, pilot, clock, book, display)
        except KoopilotError as error:
            failure = str(error).rstrip(".")
        except KeyboardInterrupt:
            failure = "it was interrupted"
            raise
        finally:
            with _signals(signal.SIG_IGN):  # a second Ctrl-C must not cut this short
                unsafe = _make_safe(link, rig.safe_input)
                failure = ", and ".join(filter(None, [failure, unsafe]))
                _tell(failure, unsafe, book, clock)
    return Outcome(failure, book.rows, clock.late)


def _loop(
    link: Link, rig: Envelope, pilot: Pilot, clock: Clock, book: Logbook, display: Display
) -> str:
    bounds, skipped = Bounds(rig.bounds, rig.state_names), 0
    while True:
        with failures("reading from the rig"):
            x = np.atleast_1d(checks.numbers("The rig's reading", link.read()))
        if x.shape != rig.bounds[0].shape:
            raise LinkError(f"the rig gave {x.size} readings for {len(rig.state_names)} states")
        failure = bounds.breach(x)
        u = rig.safe_input if failure else pilot.step(x, skipped=skipped).clip(*rig.limits)
        failure = failure or pilot.failure or "an input came out as NaN" * bool(np.isnan(u).any())
        if failure or pilot.done:
            book.write(clock.sample, x, rig.safe_input)
            return failure
        try:
            with failures("writing to the rig"):
                link.write(u)
        finally:
            book.write(clock.sample, x, u)
        display.show(pilot.phase, pilot.progress, x, u, clock.late)
        with failures("the simulation"):
            skipped = clock.tick(link.advance(rig.dt))


def _make_safe(link: Link, safe_input: Array) -> str:
    """Says so if it could not. A link that fails is opened afresh, once."""
    for again in (False, True):
        with suppress(Exception):
            if again:
                link.open()
            try:
                link.write(safe_input)
            finally:
                with suppress(Exception):
                    link.close()
            return ""
    return "THE SAFE INPUT COULD NOT BE SENT: see to the rig yourself"


def _tell(failure: str, unsafe: str, book: Logbook, clock: Clock) -> None:
    if failure:
        log.warning("Stopped, because %s.", failure)
    safe = "" if unsafe else "The safe input is applied. "
    log.info("%sThe log of %d samples is %s", safe, book.rows, book.file)
    if clock.late:
        log.warning("%d sample(s) were skipped, as the PC or the link was late.", clock.late)


@contextmanager
def _signals(handler: object) -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    # One that is ignored, as under nohup, stays so.
    heeded = [one for one in ENDING * main if signal.getsignal(one) is not signal.SIG_IGN]
    before = {one: signal.signal(one, handler) for one in heeded}  # type: ignore[arg-type]
    try:
        yield
    finally:
        for one, earlier in before.items():
            signal.signal(one, earlier)
