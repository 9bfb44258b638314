"""Runs whose process died. A parallel launcher kills its workers before they can tell MLflow.

So each open run leaves a note where the command that launched it will look when it ends.
"""

import os
import tempfile
from collections.abc import Iterator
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
def marked_as_killed() -> Iterator[None]:
    with tempfile.TemporaryDirectory(prefix="koopilot-") as folder:
        os.environ[NOTES] = folder
        try:
            yield
        finally:
            for note in Path(folder).iterdir():
                from koopilot.pipeline.tracking import Store

                with suppress(OSError):  # its run has ended meanwhile
                    Store(Path(os.fsdecode(note.read_bytes()))).abandon(note.name)
