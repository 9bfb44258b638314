"""Stepping a pilot on a rig, through its guard, and telling the user how that ended."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from koopilot.checks import Array
from koopilot.errors import KoopilotError
from koopilot.links.display import Display
from koopilot.links.envelope import Envelope
from koopilot.links.guard import Guard, Outcome, Reading
from koopilot.links.remote import RemoteGuard
from koopilot.links.watchdog import ENDING

log = logging.getLogger(__name__)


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

    def step(self, reading: Reading) -> Array: ...


class Hold(NamedTuple):
    """What the guard is to do once a pilot is done, in place of sending the safe input."""

    set_point: Callable[[], Array | None]  # it may be known only by then
    file: Path


def run(
    guard: Guard | RemoteGuard, rig: Envelope, pilot: Pilot, file: Path, hold: Hold | None = None
) -> Outcome:
    """Until the pilot is done. Ctrl-C, a signal and an error of ours are passed on afterwards."""
    failure = "of an unexpected error"
    with _interrupted_once() as no_more:
        try:
            try:
                failure = _loop(guard, rig, pilot, file)
                if hold and not failure:
                    outcome = guard.hold(hold.set_point(), hold.file)
            except KoopilotError as error:
                failure = str(error).rstrip(".")
            finally:
                no_more()
        except KeyboardInterrupt:
            failure = "it was interrupted"
            raise
        finally:
            if failure or not hold:
                guard.holding, outcome = False, guard.stop(failure)
            _tell(outcome, file)
    return outcome


def release(guard: Guard | RemoteGuard) -> None:
    """Ends a hold, with the safe input."""
    with _interrupted_once() as no_more:
        no_more()
        guard.holding, outcome = False, guard.stop("")
    if outcome.failure:
        log.warning("The rig was not held to the end, because %s.", outcome.failure)
    if outcome.safe:
        log.info("The safe input is applied.")


def _loop(guard: Guard | RemoteGuard, rig: Envelope, pilot: Pilot, file: Path) -> str:
    if guard.holding:
        guard.resume(file)
    else:
        for notice in guard.open():
            log.warning(notice)
    with closing(Display(rig)) as display:
        while True:
            reading = guard.read()
            u = pilot.step(reading)
            if pilot.failure or pilot.done:
                return pilot.failure
            guard.write(u)
            display.show(pilot.phase, pilot.progress, reading)


def _tell(outcome: Outcome, file: Path) -> None:
    if outcome.failure:
        log.warning("Stopped, because %s.", outcome.failure)
    if outcome.samples:
        safe = "The safe input is applied. " if outcome.safe else ""
        log.info("%sThe log of %d samples is %s", safe, outcome.samples, file)
    if outcome.late:
        log.warning("%d sample(s) were skipped, as the PC or the link was late.", outcome.late)


@contextmanager
def _interrupted_once() -> Iterator[Callable[[], None]]:
    """The first signal acts as Ctrl-C does, unless the function that is given was called before."""
    armed = [True]

    def handle(*_: object) -> None:
        if armed and armed.pop():
            raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    # One that is ignored, as under nohup, stays so.
    heeded = [one for one in ENDING * main if signal.getsignal(one) is not signal.SIG_IGN]
    before = {one: signal.signal(one, handle) for one in heeded}
    try:
        yield armed.clear
    finally:
        for one, earlier in before.items():
            signal.signal(one, earlier)
