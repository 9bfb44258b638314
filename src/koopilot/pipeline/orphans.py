"""Runs whose process died. A parallel launcher kills its workers before they can tell MLflow.

So each open run leaves a note where the command that launched it will look when it ends.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NOTES = "KOOPILOT_OPEN_RUNS"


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
