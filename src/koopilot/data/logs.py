"""Measured logs as trajectories: pick the columns, find the sample time, split at every gap."""

import glob
import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.cells import to_numbers, to_seconds
from koopilot.data.tables import Column, positions, read_table
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.files import PathLike

log = logging.getLogger(__name__)
Columns = Column | Sequence[Column]
PER_SECOND = {"ms": 1e3, "msec": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}


@dataclass(frozen=True)
class Record:
    """The chosen columns of one file or folder, row by row, gaps and all."""

    path: Path
    states: Array
    inputs: Array
    time: Array | None
    episode: np.ndarray
    names: tuple[list[str], list[str]]
    dt: float | None


def read_log(
    path: PathLike,
    states: Columns,
    inputs: Columns = (),
    *,
    time: Column | None = None,
    dt: float | str | None = None,
    episode: Column | None = None,
    rows: Sequence[int | None] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trajectories:
    """Read a file, or each match of a glob, as one or more runs.

    Columns go by name or by position from 0. If `path` matches folders, write them "file:column".
    The sample time comes from the `time` column, or is `dt`: a number, or a column that holds it.
    `rows` keeps data rows [first, end) of each file. A run ends where the `episode` column changes,
    at a missing value and at a jump in time.
    """
    if time is None and dt is None:
        raise SettingError("The sample time is unknown: name a `time` column, or give `dt`.")
    if dt is not None and not isinstance(dt, str):
        checks.positive("dt", dt)
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if rows is not None and not (
        isinstance(rows, list | tuple) and len(rows) == 2
        and all(row is None or isinstance(row, int) for row in rows)
    ):  # fmt: skip
        raise SettingError(f"rows must be [first, end], not {rows!r}.")
    keep = slice(*(rows or [None]))
    records = [
        _Reader(match, decimal, encoding).record(states, inputs, time, dt, episode, keep)
        for match in _matches(path)
    ]
    step = _sample_time(records)
    runs = [run for record in records for run in _runs(record, step)]
    if not runs:
        raise DataError(f"{path} has no two complete rows in a row in those columns.")
    state_names, input_names = records[0].names
    return Trajectories(
        [x for x, _ in runs],
        [u for _, u in runs],
        step,
        state_names=state_names,
        input_names=input_names,
    )


def _matches(path: PathLike) -> list[Path]:
    """In natural order: run_2 before run_10."""
    pattern = os.path.expanduser(path)
    found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if not found:
        raise DataError(f"No file matches {pattern} (from {Path.cwd()}).")
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [Path(name) for name in found]


class _Reader:
    def __init__(self, path: Path, decimal: str | None, encoding: str | None) -> None:
        self.path, self.decimal = path, decimal
        self.table = cache(lambda file: read_table(file, encoding))

    def record(
        self,
        states: Columns,
        inputs: Columns,
        time: Column | None,
        dt: float | str | None,
        episode: Column | None,
        keep: slice,
    ) -> Record:
        x, u = self._cells(states), self._cells(inputs)
        names = [str(cells.name) for cells in x + u]
        if not x or len(set(names)) < len(names):
            raise SettingError(f"Name at least one state, and each column once. Got {names}.")
        clock = self._cells(time)[0] if time is not None else None
        length = len(x[0])
        for cells in x + u + ([] if clock is None else [clock]):
            if len(cells) != length and not (
                len(cells) == length - 1 and cells.name in names[len(x) :]
            ):
                raise DataError(
                    f"In {self.path}, {cells.name!r} has {len(cells)} rows but {names[0]!r} has "
                    f"{length}. Lengths must match; inputs may have one row fewer."
                )
        values = np.full((length, len(names)), np.nan)
        for i, cells in enumerate(x + u):
            values[: len(cells), i] = to_numbers(cells, self._where(cells), self.decimal)
            if length > 1 and np.isnan(values[:, i]).all():
                log.warning("%s is empty.", self._where(cells))
        seconds = None
        if clock is not None:
            unit = re.search(r"[(\[_]\s*(\w+)\s*[)\]]?$", str(clock.name).lower())
            seconds = to_seconds(clock, self._where(clock), self.decimal)[keep]
            seconds = seconds / PER_SECOND.get(unit[1] if unit else "", 1)
        labels = np.zeros(length)
        if episode is not None:
            labels = pd.factorize(self._cells(episode)[0].replace("", None).ffill())[0]
        if isinstance(dt, str):
            cells = self._cells(dt)[0]
            dt = float(to_numbers(cells[:1], self._where(cells), self.decimal)[0])
            checks.positive(f"dt, the first cell of {self._where(cells)},", dt)
        both = (names[: len(x)], names[len(x) :])
        measured, applied = np.hsplit(values[keep], [len(x)])
        return Record(self.path, measured, applied, seconds, labels[keep], both, dt)

    def _where(self, cells: pd.Series) -> str:
        return f"{self.path}, column {cells.name!r}"

    def _cells(self, columns: Columns | None) -> list[pd.Series]:
        found = []
        for column in [columns] if isinstance(columns, str | int) else columns or []:
            file, prefix = self.path, ""
            if file.is_dir():
                name, colon, inner = str(column).partition(":")
                if not colon:
                    raise DataError(
                        f'{file} is a folder. Use a glob such as "{file}/*.csv", or name each '
                        'column with its file, as in "input.csv:0".'
                    )
                file, prefix = file / name, f"{Path(name).stem} "
                column = int(inner) if inner.isdigit() else inner
            if not isinstance(column, str | int | np.integer):
                raise SettingError(f"A column is a name or a position, not {column!r}.")
            table = self.table(file)
            for i in positions(table, column, file):
                name = table.columns[i]
                name = f"{prefix or 'column '}{name}" if prefix or name.isdigit() else name
                end = table.attrs["lengths"][i] if "lengths" in table.attrs else None
                found.append(table.iloc[:end, i].rename(name))
        return found


def _sample_time(records: list[Record]) -> float:
    """The mean regular interval, which jitter does not bias. Files must agree on it."""
    steps = []
    for record in records:
        step = record.dt
        if record.time is not None and len(record.time) > 1:
            gaps = np.diff(record.time)
            typical = np.median(gaps[gaps > 0]) if np.any(gaps > 0) else np.nan
            regular = gaps[np.abs(gaps - typical) < typical / 2]
            if len(regular) < np.isfinite(gaps).sum() * 0.6 or not len(regular):
                raise DataError(
                    f"The times in {record.path} do not rise evenly. Sort or resample the log, or, "
                    "if its clock is just coarse, leave out `time` and give `dt`."
                )
            step = float(f"{regular.mean():.9g}")
            if record.dt is not None and abs(step / record.dt - 1) > 0.05:
                raise DataError(
                    f"dt is {record.dt}, but the times in {record.path} step by {step:.4g}."
                )
            step = record.dt or step
        steps += [step] if step else []
    if not steps:
        raise DataError(f"Too little data: {records[0].path} has fewer than two rows.")
    if max(steps) > 1.05 * min(steps):
        raise DataError(
            f"The files' sample times differ: from {min(steps):.4g} to {max(steps):.4g}."
        )
    return float(np.median(steps))


def _runs(record: Record, dt: float) -> Iterator[tuple[Array, Array]]:
    """Stretches of unbroken steps. A run's last row needs no input."""
    measured, driven = (np.asarray(np.isfinite(a).all(1)) for a in (record.states, record.inputs))
    same = record.episode[1:] == record.episode[:-1]
    linked = same & measured[:-1] & measured[1:] & driven[:-1]
    if record.time is not None:
        linked &= np.abs(np.diff(record.time) - dt) < dt / 2
    breaks = np.flatnonzero(np.diff(np.r_[0, same & ~linked]) == 1)
    if len(breaks):
        log.warning(
            "%s is split at %d gap(s) or missing value(s), the first after data row %d.",
            record.path, len(breaks), breaks[0] + 1,
        )  # fmt: skip
    for first, last in np.flatnonzero(np.diff(np.r_[0, linked, 0])).reshape(-1, 2):
        yield record.states[first : last + 1], record.inputs[first : last + driven[last]]
