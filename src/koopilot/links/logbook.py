"""The log that a guard writes as it goes."""

import csv
from pathlib import Path

from koopilot.checks import Array
from koopilot.data.table import as_text
from koopilot.errors import StorageError
from koopilot.links.envelope import Envelope

TIME = "time (s)"


class Logbook:
    """A new CSV file. Each row goes to the system at once, so a kill loses nothing."""

    def __init__(self, file: Path, rig: Envelope) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        self.file, self.dt, self.rows = file, rig.dt, 0
        self.last = -1  # the sample of the last row
        self._stream = file.open("x", buffering=1, encoding="utf-8", newline="")
        self._table = csv.writer(self._stream, lineterminator="\n")
        self._table.writerow(map(as_text, (TIME, *rig.state_names, *rig.input_names)))

    def write(self, sample: int, x: Array, u: Array) -> None:
        try:
            self._table.writerow([f"{sample * self.dt:.12g}", *x.tolist(), *u.tolist()])
        except OSError as error:
            raise StorageError(f"{self.file} cannot be written ({error.strerror})") from error
        self.rows, self.last = self.rows + 1, sample

    def close(self) -> None:
        self._stream.close()
