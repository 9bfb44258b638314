"""Runs whose process died. A parallel launcher kills its workers before they can tell MLflow.

So each open run leaves a note where the command that launched it will look when it ends.
"""

import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

NOTES = "KOOPILOT_OPEN_RUNS"


def interrupt_on_signals() -> dict[int, Any]:
    """Makes SIGTERM and SIGHUP act as Ctrl-C does, unless ignored. Gives their former handlers."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    heeded = [one for one in numbers if signal.getsignal(one) not in (signal.SIG_IGN, None)]
    return {one: signal.signal(one, signal.default_int_handler) for one in heeded}


@contextmanager
def noted(run_id: str, outputs: Path) -> Iterator[None]:
    if NOTES not in os.environ:
        yield
        return
    note = Path(os.environ[NOTES], run_id)
    with suppress(OSError):  # a cluster's nodes do not share the folder
        note.write_bytes(bytes(outputs))
    try:
        yield
    finally:
        note.unlink(missing_ok=True)


@contextmanager
def marked_as_killed(abandon: Callable[[Path, str], None]) -> Iterator[None]:
    """`abandon(outputs, run_id)` is called for each run that is still open at the end."""
    with tempfile.TemporaryDirectory(prefix="koopilot-") as folder:
        os.environ[NOTES] = folder
        try:
            yield
        except KeyboardInterrupt:
            _stop_workers()
            raise
        finally:
            for note in Path(folder).iterdir():
                with suppress(OSError):  # its run has ended meanwhile
                    abandon(Path(os.fsdecode(note.read_bytes())), note.name)


def _stop_workers() -> None:
    """The processes that this command started. submitit's would outlive it, and ignore SIGTERM."""
    import psutil

    for worker in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "submitit" in " ".join(worker.cmdline()):
                worker.kill()
