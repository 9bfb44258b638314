"""A task's `reference` as the user wrote it, turned into a row for each sample.

It is a list of corners [time, values...], a file of such rows, or a function of the time.
"""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.reference import MOST_ROWS
from koopilot.data.cells import to_numbers
from koopilot.data.formats import read_tables
from koopilot.data.table import Table, bare, unit_of
from koopilot.data.times import SECONDS, unit_named
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.pipeline.user_files import load_function, names_function
from koopilot.tasks.closed_loop import ControlTask

log = logging.getLogger(__name__)


def rows(task: ControlTask[Any], data: Trajectories, seconds: float | None) -> Array:
    """`seconds` are those in the data's unit of time, if that is known."""
    given = task.reference
    names = [data.state_names[i] for i in checks.positions("track", task.track, data.n)]
    if task.duration is not None:
        checks.positive("task.duration", task.duration)
    if names_function(given):
        if not (duration := task.duration or (task.steps or 0) * data.dt):
            raise SettingError("A reference that is a function needs control.duration.")
        return _sampled(load_function(given), _times(duration, data.dt, task.repeat), names)
    corners = (
        _read(Path(given), names, seconds) if isinstance(given, str) else _listed(given, names)
    )
    t, values = corners[:, 0], corners[:, 1:]
    if t[0] < 0 or (np.diff(t) < 0).any():
        raise SettingError("The times of a reference count from 0, and must not go back.")
    times = _times(task.duration or t[-1], data.dt, task.repeat)
    # Two corners at one time are a jump. Rounding must not decide which of them a sample gets.
    t = np.where(
        np.abs(t / data.dt - np.round(t / data.dt)) < 1e-6, np.round(t / data.dt) * data.dt, t
    )
    return np.column_stack([np.interp(times, t, column) for column in values.T])


def _times(duration: float, dt: float, repeat: bool) -> Array:
    """The end of a reference that repeats is its beginning."""
    if duration / dt > MOST_ROWS:
        raise SettingError(
            f"The reference lasts {duration:g}, which is over {MOST_ROWS:,} samples of {dt:g}. Are "
            "its times in the data's unit?"
        )
    return np.arange(max(round(duration / dt) + (not repeat), 1), dtype=np.float64) * dt


def _sampled(function: Any, times: Array, names: list[str]) -> Array:
    try:
        return np.array([np.array(function(t), float).reshape(len(names)) for t in times.tolist()])
    except Exception as error:
        raise SettingError(
            f"The reference's function must take a time, and return a number for each of {names}. "
            f"It failed with {type(error).__name__}: {error}"
        ) from error


def _listed(given: Any, names: list[str]) -> Array:
    form = f"Each corner of a reference is [time, {', '.join(map(bare, names))}]"
    try:
        corners = np.array([np.hstack(corner) for corner in given], float)
    except (TypeError, ValueError):
        corners = np.zeros(0)
    if corners.shape[1:] != (1 + len(names),) or not np.isfinite(corners).all():
        raise SettingError(f"{form}, in finite numbers. That is not so in {given!r}.")
    return corners


def _read(path: Path, names: list[str], seconds: float | None) -> Array:
    """The columns go by the tracked states' names, or by order. The first other is the time."""
    if not path.is_file():
        raise SettingError(f"There is no reference file {path}.")
    table = read_tables(path)[0]
    for notice in table.notices:
        log.warning(notice)
    places = _columns(table, names)
    corners = np.column_stack([to_numbers(table.cells(i), table.source, None) for i in places])
    if not len(corners) or not np.isfinite(corners).all():
        raise DataError(f"{path} must have a number in every cell of its times and its reference.")
    for i, name in zip(places[1:], names, strict=True):
        if len({unit_of(name), unit_of(table.names[i])} - {""}) > 1:
            raise DataError(f"{path} has {table.names[i]!r}, where the plant has {name!r}.")
    if seconds and (unit := unit_named(unit_of(table.names[places[0]]))):
        corners[:, 0] *= float(SECONDS[unit]) / seconds
    return corners


def _columns(table: Table, names: list[str]) -> list[int]:
    if len(table.names) > len(names) and all(table.has(bare(name)) for name in names):
        named = [table.find(bare(name))[0][0] for name in names]
        return [min(set(range(len(table.names))) - set(named)), *named]
    if len(table.names) != 1 + len(names):
        raise DataError(
            f"{table.source} must have the time in its first column, and a column for each of "
            f"{names}. It has {table.names[:20]}."
        )
    return list(range(len(table.names)))
