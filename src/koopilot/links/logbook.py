"""The log that a guard writes as it goes."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from koopilot.checks import Array
from koopilot.data.table import as_text
from koopilot.errors import DataError, StorageError

TIME = "time (s)"


class Logbook:
    """A new CSV file. Each row goes to the system at once, so a kill loses nothing."""

    def __init__(self, file: Path, dt: float, names: Sequence[str]) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        self.file, self.dt, self.rows = file, dt, 0
        self.last = -1  # the sample of the last row
        self._stream = file.open("x", buffering=1, encoding="utf-8", newline="")
        self._table = csv.writer(self._stream, lineterminator="\n")
        self._table.writerow(map(as_text, (TIME, *names)))

    def write(self, sample: int, values: Array) -> None:
        try:
            self._table.writerow([f"{sample * self.dt:.12g}", *values.tolist()])
        except OSError as error:
            raise StorageError(f"{self.file} cannot be written ({error.strerror})") from error
        self.rows, self.last = self.rows + 1, sample

    def close(self) -> None:
        self._stream.close()


def run_in(file: Path, dt: float, states: int) -> tuple[Array, Array] | None:
    """The states and the inputs at every sample up to the last reading. None if there is none.

    Through a skipped sample the input was held. Its reading is interpolated, as a missing one is.
    """
    try:
        lines = file.read_text("utf-8").split("\n")[1:-1]  # a kill may have cut the last one
        rows = np.array([line.split(",") for line in lines], float).reshape(
            len(lines), -1 if lines else 1
        )
    except ValueError as error:
        raise DataError(f"{file} is not the log that was written: {error}.") from error
    read = np.isfinite(rows[:, 1 : 1 + states]).all(axis=1)
    if not read.any():
        return None
    logged = np.round(rows[:, 0] / dt)
    samples = np.arange(logged[read][-1] + 1)
    x = [np.interp(samples, logged[read], column) for column in rows[read, 1 : 1 + states].T]
    return np.transpose(x), rows[logged.searchsorted(samples[:-1], "right") - 1, 1 + states :]
