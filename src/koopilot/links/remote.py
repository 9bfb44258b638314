"""The command's end of the guard's process. It has the guard's own calls."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.errors import LinkError
from koopilot.links.envelope import Envelope
from koopilot.links.guard import UNSAFE, Outcome, Reading
from koopilot.links.watchdog import REOPENING, line

# Out of reach of the terminal's keys, and of its closing.
DETACHED: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    DETACHED = {"creationflags": subprocess.DETACHED_PROCESS | subprocess.CREATE_NEW_PROCESS_GROUP}


class RemoteGuard:
    """
    command: starts the process, which is first sent the `setup`.
    file: the log. What the process prints goes beside it.
    rescue: sends the safe input from here, should the guard itself be lost. Says if it could.
    """

    def __init__(
        self,
        command: Sequence[str],
        setup: dict[str, Any],
        rig: Envelope,
        file: Path,
        rescue: Callable[[], bool],
    ) -> None:
        self.command, self.setup, self.rig, self.rescue = command, setup, rig, rescue
        self.printed = file.with_suffix(".txt")
        self.process: subprocess.Popen[bytes] | None = None
        self.answers = queue.SimpleQueue[dict[str, Any]]()
        self.outcome: Outcome | None = None
        self.samples, self.lost, self.holding = 0, False, False

    def open(self) -> tuple[str, ...]:
        self.printed.parent.mkdir(parents=True, exist_ok=True)
        with self.printed.open("xb") as printed:
            pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            environment = os.environ | {"PYTHONUNBUFFERED": "1"}
            self.process = subprocess.Popen(
                self.command, env=environment, stderr=printed, **pipes, **DETACHED
            )
        threading.Thread(target=self._listen, daemon=True).start()
        self._send(setup=self.setup)
        return tuple(self._answer("notices", None))

    def read(self) -> Reading:
        x, skipped, *rest = self._answer("reading", self._longest_wait if self.samples else None)
        return Reading(np.array(x, float), skipped, *(np.array(one, float) for one in rest))

    def write(self, u: Array) -> None:
        self.samples += 1
        self._send(input=u)

    def hold(self, set_point: Array | None, file: Path) -> Outcome:
        self.samples += 1
        self._send(hold=[set_point, str(file)])
        self.holding = True
        return Outcome(*self._answer("held", self._longest_wait))

    def resume(self, file: Path) -> None:
        self.holding = False
        self._send(resume=str(file))

    def stop(self, failure: str) -> Outcome:
        if (process := self.process) is None:
            return Outcome(failure, 0, 0, safe=False)
        if not self.samples:  # it may be opening the link, or waiting for a first reading
            process.terminate()
        self._send(stop=failure)
        with suppress(LinkError):
            while not (self.outcome or self.lost):
                self._answer("reading", self._longest_wait)
        process.kill()
        process.wait()
        with suppress(OSError):
            process.stdin.close()  # type: ignore[union-attr]
            if not self.printed.stat().st_size:
                self.printed.unlink()
        if self.outcome is not None:
            return self.outcome if self.samples else self.outcome._replace(failure=failure)
        safe = self.samples > 0 and self.rescue()
        failure = f"{failure}, and {UNSAFE}" if self.samples and not safe else failure
        return Outcome(failure, self.samples, 0, safe)

    @property
    def _longest_wait(self) -> float:
        """A guard that is alive has answered by then, even if it has had to open the link again."""
        return 2 * self.rig.watchdog + REOPENING

    def _send(self, **message: Any) -> None:
        assert self.process is not None and self.process.stdin is not None
        with suppress(OSError):  # that the guard has gone shows when it is listened to
            self.process.stdin.write(line(**message))
            self.process.stdin.flush()

    def _listen(self) -> None:
        assert self.process is not None and self.process.stdout is not None
        with self.process.stdout as lines, suppress(ValueError):
            for text in lines:
                self.answers.put(json.loads(text))
        self.answers.put({})

    def _answer(self, kind: str, seconds: float | None) -> Any:
        try:
            answer = self.answers.get(timeout=seconds)
        except queue.Empty:
            answer = {}
        if "outcome" in answer:
            self.outcome = Outcome(*answer["outcome"])
            raise LinkError(self.outcome.failure)
        if not answer:
            self.lost = True
            raise LinkError(f"the guard was lost. Anything that it printed is in {self.printed}")
        return answer.get(kind)
