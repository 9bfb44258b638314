"""Measured logs as trajectories: file → table → records → runs, split at every gap."""

import glob
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.data import suspects
from koopilot.data.clock import SAME_RATE, Clock, read_clock, with_rest_first
from koopilot.data.gaps import Rows, bridged
from koopilot.data.records import Record, Request, Signal, read_records
from koopilot.data.resampling import resampled
from koopilot.data.table import Column, bare, folded, unit_of
from koopilot.data.times import check_unit
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.files import PathLike

log = logging.getLogger(__name__)
Columns = Column | Sequence[Column]


class Stretch(NamedTuple):
    """Rows [states, inputs, disturbances, excitation] at one sample time, if that is known."""

    source: str
    values: Array
    same_run: np.ndarray  # for each row but the last
    linked: np.ndarray
    numbers: Index  # of the file's data row that each comes from
    dt: float | None


def read_log(
    path: PathLike | Sequence[PathLike],
    states: Columns,
    inputs: Columns = (),
    *,
    time: Column | None = None,
    dt: float | str | None = None,
    episode: Column | None = None,
    rows: Sequence[int | None] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    resample: float | None = None,
    disturbances: Columns = (),
    excitation: Columns = (),
    input_before: ArrayLike | None = None,
) -> Trajectories:
    """Read a file, each match of a glob, or a list of either, as one or more runs.

    Columns go by name or by position from 0. If `path` matches folders, write them "file:column".
    The sample time comes from the `time` column, or is `dt`: a number, or a column that holds it.
    `rows` keeps data rows [first, end) of each file. A run ends where the `episode` column changes,
    and at a missing value or a jump in time if the plant could have moved meanwhile. Uneven stamps
    are brought to an even grid. What is guessed or left out is logged as a warning.

    time_unit: of a `time` column of numbers, such as "ms" or "days", if its name does not say.
    sheet: one sheet of a workbook, by name or position. Otherwise each with the columns is a run.
    resample: a sample time to bring all columns to, from whatever times they were logged at.
    disturbances: inputs that are measured but cannot be set. They follow the other inputs.
    excitation: the set point or the added signal of a log that was taken in closed loop.
    input_before: the inputs under which the plant was at rest before each file or episode began.
        One row of that rest is put first.
    """
    _check(time, dt, rows, decimal, resample)
    request = Request(
        groups=[_listed(group) for group in (states, inputs, disturbances, excitation)],
        time=next(iter(_listed(time)), None),
        dt=dt,
        episode=next(iter(_listed(episode)), None),
        rows=slice(*(rows or [None])),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        time_unit=None if time_unit is None else check_unit(time_unit),
        resampling=resample is not None,
    )
    records = list(read_records(matches(path), request))
    names = [[signal.name for signal in group] for group in records[0].groups]
    every = [name for group in names[:3] for name in group]
    if not names[0] or len(set(every)) < len(every):
        raise SettingError(f"Name at least one state, and each column once. Got {every}.")
    notices = [notice for record in records for notice in record.notices]
    try:
        notices += _compare(records)
        stretches = [
            stretch
            for record in records
            for stretch in (
                _resampled(record, request, resample)
                if resample
                else _as_logged(record, request, notices)
            )
        ]
        step, n, p = _sample_time(stretches), len(names[0]), len(every)
        if input_before is not None:
            rest = checks.vector("input_before", input_before, len(names[1]))
            stretches = [_after_rest(stretch, n, rest) for stretch in stretches]
        runs = [run for stretch in stretches for run in _runs(stretch, n, notices)]
        if not runs:
            raise DataError(
                f"{path} has no two complete rows in a row in those "
                f"columns{_sparse(stretches[0], every)}"
            )
        notices += suspects.wrapping([x for x, _ in runs], names[0])
    finally:
        for notice in dict.fromkeys(notices):
            log.warning("%s", notice)
    return Trajectories(
        [x for x, _ in runs],
        [u[:, : p - n] for _, u in runs],
        step,
        state_names=names[0],
        input_names=names[1] + names[2],
        disturbances=len(names[2]),
        excitation=[u[:, p - n :] for _, u in runs] if names[3] else None,
        in_seconds=all(one.times and not one.times.guessed for one in _signals(records[0])),
    )


def matches(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """In natural order: run_2 before run_10. A name that exists is never read as a pattern."""
    if isinstance(path, list | tuple) and path:
        return [match for entry in path for match in matches(entry)]
    if not isinstance(path, str | os.PathLike):
        raise SettingError(f"path must be a file, a glob or a list of them, not {path!r}.")
    pattern = os.path.expanduser(path)
    found = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if not (found := found or glob.glob(pattern.replace("[", "[[]"), recursive=True)):
        raise DataError(f"No file matches {pattern} (from {Path.cwd()}).")
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [Path(name) for name in found]


def _check(time: Any, dt: Any, rows: Any, decimal: Any, resample: Any) -> None:
    if time is None and dt is None:
        raise SettingError("The sample time is unknown: name a `time` column, or give `dt`.")
    if dt is not None and not isinstance(dt, str):
        checks.positive("dt", dt)
    if resample is not None:
        checks.positive("resample", resample)
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if rows is not None and not (
        isinstance(rows, list | tuple) and len(rows) == 2
        and all(row is None or isinstance(row, int) for row in rows)
    ):  # fmt: skip
        raise SettingError(f"rows must be [first, end], not {rows!r}.")


def _listed(columns: Any) -> list[Column]:
    listed = (
        []
        if columns is None
        else list(columns)
        if np.ndim(columns) or isinstance(columns, range)
        else [columns]
    )
    for column in listed:
        if not isinstance(column, str | int | np.integer):
            raise SettingError(f"A column is a name or a position, not {column!r}.")
    return [str(column) if isinstance(column, str) else int(column) for column in listed]


def _signals(record: Record) -> list[Signal]:
    return [signal for group in record.groups for signal in group]


def _compare(records: list[Record]) -> list[str]:
    """Every file must mean the same by a column."""
    first, notices = records[0], []
    for record in records[1:]:
        if list(map(len, record.groups)) != list(map(len, first.groups)):
            raise DataError(
                f"Those names stand for other numbers of columns in {record.source} than in "
                f"{first.source}."
            )
        for a, b in zip(_signals(first), _signals(record), strict=True):
            units = (unit_of(a.name), unit_of(b.name))
            renamed = folded(bare(a.name)) != folded(bare(b.name))
            told = (
                f"The same column is {a.name!r} in {first.source} "
                f"but {b.name!r} in {record.source}."
            )
            if all(units) and units[0].replace(" ", "") != units[1].replace(" ", ""):
                raise DataError(f"{told} Convert one of them to the other's unit.")
            if renamed and (b.name in a.header or a.name in b.header):
                raise DataError(f"{told} Their order differs, so give the columns by name.")
            notices += [told] * (renamed or units[0] != units[1])
    return notices[:1]


def _as_logged(record: Record, request: Request, notices: list[str]) -> list[Stretch]:
    signals, n = _signals(record), len(record.groups[0])
    length, times = len(signals[0].values), signals[0].times
    lengths = [(one.name, len(one.values), i >= n) for i, one in enumerate(signals)]
    lengths += [] if times is None else [(str(request.time), len(times.seconds), False)]
    lengths += (
        [] if record.episode is None else [(str(request.episode), len(record.episode), False)]
    )
    for name, count, may_be_short in lengths:
        if count != length and not (may_be_short and count == length - 1):
            raise DataError(
                f"In {record.source}, {name!r} has {count} rows but {signals[0].name!r} has "
                f"{length}. "
                "Lengths must match, unless you give `resample`; inputs may have one row fewer."
            )
    values = np.transpose([np.append(one.values, np.nan)[:length] for one in signals])[request.rows]
    labels = (np.zeros(length) if record.episode is None else record.episode)[request.rows]
    numbers = 1 + np.arange(length)[request.rows]
    if len(values) < 2:
        no_steps = np.zeros(0, bool)
        return [Stretch(record.source, values, no_steps, no_steps, numbers, record.dt)]
    t = (
        np.arange(len(values), dtype=np.float64) * (record.dt or 0.0)
        if times is None
        else times.seconds[request.rows]
    )
    if np.sum(np.diff(t) < 0) > 2 * np.sum(np.diff(t) > 0) and np.sum(np.diff(t) < 0) > 1:
        t, values, labels, numbers = t[::-1], values[::-1], labels[::-1], numbers[::-1]
        notices.append(f"{record.source} has its newest row first, and is read from the bottom up.")
    same_run = labels[1:] == labels[:-1]
    t, clock = with_rest_first(t), Clock(record.dt or 0.0, same_run, [])
    if times is not None:
        clock = read_clock(t, same_run, record.source)
    if record.dt is not None and abs(clock.dt / record.dt - 1) > SAME_RATE:
        raise DataError(
            f"dt is {record.dt}, but the times in {record.source} step by {clock.dt:.4g}."
        )
    clock = clock._replace(dt=record.dt or clock.dt)
    if clock.polled:
        notices.append(
            f"The times in {record.source} are uneven, so its columns are brought to an even grid "
            f"of {clock.dt:.6g}. Give `resample` to choose another."
        )
        return list(_resampled(record, request, clock.dt))
    rows, told = bridged(t, Rows(values, same_run, clock.linked, numbers), n, clock, record.source)
    notices += clock.notices + told
    return [Stretch(record.source, *rows, clock.dt)]


def _resampled(record: Record, request: Request, dt: float) -> Iterator[Stretch]:
    """One for each episode, and for each time that the clock starts again."""
    signals, n = _signals(record), len(record.groups[0])
    timed: list[tuple[Array, Array]] = []
    for one in signals:
        t: Array = np.arange(len(one.values), dtype=float) * (record.dt or 0.0)
        if one.times is not None and signals[0].times is not None:
            t = one.times.seconds + float(one.times.origin - signals[0].times.origin)
        if len(t) - len(one.values) not in (0, 1):
            raise DataError(
                f"In {record.source}, {one.name!r} has {len(one.values)} rows but its time "
                f"has {len(t)}."
            )
        timed.append(
            (with_rest_first(t[: len(one.values)][request.rows]), one.values[request.rows])
        )
    t, parts = timed[0][0], [slice(None)]
    numbers = 1 + np.arange(len(signals[0].values))[request.rows]
    if all(one.times is signals[0].times for one in signals) and len(t) > 1:
        known = np.maximum.accumulate(np.where(np.isfinite(t), np.arange(len(t)), 0))
        steps = np.diff(t[known]) * (
            -1 if np.sum(np.diff(t) < 0) > 2 * np.sum(np.diff(t) > 0) else 1
        )
        ends = steps < -max(10 * np.median(np.abs(np.nan_to_num(steps))), dt) / 2
        if record.episode is not None:
            ends |= np.diff(record.episode[request.rows]) != 0
        edges = [0, *(np.flatnonzero(ends) + 1), None]
        parts = list(map(slice, edges, edges[1:]))
    for part in parts:
        pieces = [(t[part], values[part]) for t, values in timed]
        grid, values = resampled(pieces[:n], pieces[n:], dt, record.source)
        order = np.argsort(t[part], kind="stable")
        latest = order[np.searchsorted(t[part][order], grid + 1e-6 * dt) - 1]
        linked = np.ones(max(len(values) - 1, 0), bool)
        yield Stretch(record.source, values, linked, linked, numbers[part][latest], dt)


def _after_rest(stretch: Stretch, n: int, rest: Array) -> Stretch:
    """With a row before each episode: its first whole one, under the inputs `rest`."""
    if not len(stretch.values):
        return stretch
    episodes = np.r_[0, np.cumsum(~stretch.same_run)]
    whole = np.flatnonzero(np.isfinite(stretch.values).all(axis=1))
    first = whole[np.unique(episodes[whole], return_index=True)[1]]
    before = stretch.values[first]
    before[:, n : n + len(rest)] = rest
    return stretch._replace(
        values=np.insert(stretch.values, first, before, axis=0),
        same_run=np.insert(stretch.same_run, first, True),
        linked=np.insert(stretch.linked, first, True),
        numbers=np.insert(stretch.numbers, first, stretch.numbers[first]),
    )


def _sample_time(stretches: list[Stretch]) -> float:
    timed = sorted((one.dt, one.source) for one in stretches if one.dt)
    if not timed:
        raise DataError(f"Too little data: {stretches[0].source} has fewer than two rows.")
    if timed[-1][0] > (1 + SAME_RATE) * timed[0][0]:
        raise DataError(
            f"The sample times differ: {timed[0][0]:.4g} in {timed[0][1]}, and {timed[-1][0]:.4g} "
            f"in {timed[-1][1]}. Give `resample` one sample time for all."
        )
    return float(np.median([dt for dt, _ in timed]))


def _runs(stretch: Stretch, n: int, notices: list[str]) -> Iterator[tuple[Array, Array]]:
    """States and all else, over unbroken steps. A run's last row needs no input."""
    states, inputs = np.hsplit(stretch.values, [n])
    measured, driven = (np.asarray(np.isfinite(a).all(1)) for a in (states, inputs))
    linked = stretch.linked & measured[:-1] & measured[1:] & driven[:-1]
    breaks = np.flatnonzero(np.diff(np.r_[0, stretch.same_run & ~linked]) == 1)
    if len(breaks) and linked.any():
        often = " If its columns are logged at different times, give `resample`." * bool(
            linked.mean() < 0.6
        )
        notices.append(
            f"{stretch.source} is split at {len(breaks)} gap(s) or missing value(s), the first "
            f"after data row {stretch.numbers[breaks[0]]}.{often}"
        )
    for first, last in np.flatnonzero(np.diff(np.r_[0, linked, 0])).reshape(-1, 2):
        yield states[first : last + 1], inputs[first : last + driven[last]]


def _sparse(stretch: Stretch, names: list[str]) -> str:
    """The end of the message about a log with no usable step."""
    shares = np.isfinite(stretch.values).mean(axis=0) if len(stretch.values) else []
    if empty := [name for name, share in zip(names, shares, strict=False) if not share]:
        return f": {empty[0]!r} is empty."
    partly = [
        f"{name!r} is filled on {share:.0%} of the rows"
        for name, share in zip(names, shares, strict=False)
        if share < 0.9
    ]
    return (
        f": {' and '.join(partly)}. Give `resample` a sample time to align them." if partly else "."
    )
