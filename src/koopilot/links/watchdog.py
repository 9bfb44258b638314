"""The guard as a process of its own, which outlives whatever happens to the command.

It has no terminal. The two talk through pipes, in lines of JSON: for each {"reading": ...}, the
command sends an {"input": ...} or a {"stop": reason}. The last line is the {"outcome": ...}.
After a {"hold": ...}, which is answered by {"held": ...}, the guard steps the user's controller by
itself, until it is told to stop or to {"resume": ...}.

The main thread does what it is told, and may hang in the link or wait for the command for ever. A
second thread watches the time since the last input, and sends the safe input when that is up.
"""

import json
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from koopilot.checks import Array
from koopilot.errors import KoopilotError, LinkError
from koopilot.links.guard import Guard, Outcome, Reading, send_safe
from koopilot.links.pilots import Controlling

ENDING = [
    getattr(signal, one)
    for one in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")
    if hasattr(signal, one)
]
REOPENING = 10.0  # seconds for opening a link afresh. A board may have to boot
GLANCE = 0.01  # seconds between the watchdog's looks at the time


def private_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """From and to the command. What a user's code reads or prints no longer goes through them."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipes


def line(**message: Any) -> bytes:
    return json.dumps(message, default=np.ndarray.tolist).encode() + b"\n"


class Watched:
    """`holder` is the controller that holds the rig while the command is busy, if there is one."""

    def __init__(self, guard: Guard, holder: Any, orders: IO[bytes], answers: IO[bytes]) -> None:
        self.guard, self.holder, self.orders, self.answers = guard, holder, orders, answers
        self.deadline, self.awaited = float("inf"), ""  # when to give up, and on what
        self.ending, self.ended = threading.Lock(), threading.Lock()  # each is taken once, for good
        self.failure = ""

    def run(self) -> NoReturn:
        for one in ENDING:
            signal.signal(one, self._signalled)
        threading.Thread(target=self._watch, daemon=True).start()
        try:
            failure = self._serve()
        except KoopilotError as error:
            failure = str(error).rstrip(".")
        except BaseException as error:  # whatever it is, the safe input comes first
            failure = f"the guard failed ({type(error).__name__}: {error})"
        if self.ending.acquire(blocking=False):
            self.failure, self.deadline = failure, time.monotonic() + self.guard.rig.patience
            self.guard.stopped = True
            if not self.guard.opened or send_safe(self.guard.link, self.guard.rig, afresh=False):
                self._exit(self.guard.outcome(failure, safe=True))
            self.deadline = 0  # the watchdog tries afresh
        while True:
            time.sleep(GLANCE)

    def _serve(self) -> str:
        """Until it is told to stop, and why."""
        guard = self.guard
        self._tell(notices=guard.open())
        self.deadline = time.monotonic() + REOPENING  # nothing has been moved yet
        while True:
            reading = self._read()
            self.awaited = "the command fell silent"
            self._tell(reading=reading)
            if "hold" in (order := self._order()):
                order = self._hold(*order["hold"])
            if "stop" in order:
                return str(order["stop"])
            if "resume" in order:
                guard.resume(Path(order["resume"]))
            else:
                self._write(np.array(order["input"], float))

    def _hold(self, set_point: list[float] | None, file: str) -> dict[str, Any]:
        """Until the next order, which it returns."""
        r = None if set_point is None else np.array(set_point)
        self._tell(held=self.guard.hold(r, Path(file)))
        self.guard.resume(Path(file))
        pilot = Controlling(self.holder, r, taking_over=True)
        order = ThreadPoolExecutor(1).submit(self._order)
        while not order.done():
            u = pilot.step(self._read())
            if pilot.failure:
                raise LinkError(pilot.failure)
            self._write(u)
        return order.result()

    def _order(self) -> dict[str, Any]:
        text = self.orders.readline()
        return json.loads(text) if text.endswith(b"\n") else {"stop": "the command has died"}

    def _read(self) -> Reading:
        self.awaited = "the link did not answer in time"
        return self.guard.read()

    def _write(self, u: Array) -> None:
        self.awaited, began = "the link did not answer in time", time.monotonic()
        self.deadline = min(self.deadline, began + self.guard.rig.patience)
        self.guard.write(u)
        self.deadline = began + self.guard.rig.patience

    def _signalled(self, number: int, _: object) -> None:
        if not self.ending.locked():
            self.failure, self.deadline = f"the guard was sent {signal.Signals(number).name}", 0
            self.guard.stopped = True

    def _watch(self) -> None:
        guard = self.guard
        while time.monotonic() < self.deadline and not (guard.stopped and not self.ending.locked()):
            time.sleep(GLANCE)
        first, guard.stopped = self.ending.acquire(blocking=False), True
        safe = not guard.opened or (first and self._sent_within(guard.rig.patience, afresh=False))
        safe = safe or self._sent_within(REOPENING, afresh=True)
        self._exit(guard.outcome(self.failure or self.awaited * first, safe))

    def _sent_within(self, seconds: float, afresh: bool) -> bool:
        """The safe input, by a thread of its own, since that call may hang too."""
        link, rig, sent = self.guard.link, self.guard.rig, list[bool]()
        thread = threading.Thread(
            target=lambda: sent.append(send_safe(link, rig, afresh)), daemon=True
        )
        thread.start()
        thread.join(seconds)
        return any(sent)

    def _tell(self, **message: Any) -> None:
        with suppress(OSError):  # that the command has gone shows when it is listened to
            self.answers.write(line(**message))

    def _exit(self, outcome: Outcome) -> None:
        """At once, so that a call that has hung cannot set an input after the safe one."""
        with self.ended:
            self._tell(outcome=outcome)
            os._exit(0)
