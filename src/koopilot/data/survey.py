"""A first look at a log: its columns, its clock, and a guess at each column's role."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from koopilot.checks import Array
from koopilot.data import suspects, tags
from koopilot.data.cells import to_numbers
from koopilot.data.clock import read_clock, with_rest_first
from koopilot.data.formats import read_tables
from koopilot.data.gaps import Rows, bridged
from koopilot.data.table import Column, Table, bare, unit_of
from koopilot.data.times import to_seconds
from koopilot.errors import DataError

CLOCKS = re.compile(r"(?i)time|stamp|date|zeit|^t$|^t[_/]|^millis|^micros|^x[-_](axis|value)$|^sec")
COMMANDS = re.compile(
    r"(?i)^u\d*$|^u_|input|cmd|command|pwm|duty|throttle|valve|pump|heater|torque|force|power"
)
SET_POINTS = re.compile(r"(?i)set.?point|^ref|^sp$|^r$|target")


@dataclass(frozen=True)
class Channel:
    key: Column  # how to ask for it: by name, or by position if that is all it has
    name: str
    values: Array | None  # None for text
    role: str = "unused"  # or time, state, input, excitation

    @property
    def unit(self) -> str:
        return unit_of(self.name)


@dataclass(frozen=True)
class Survey:
    source: str
    channels: list[Channel]
    seconds: Array | None
    dt: float | None
    gaps: int
    resample: float | None  # a sample time, if the columns need aligning
    notices: list[str]

    def keys(self, role: str) -> list[Column]:
        return [channel.key for channel in self.channels if channel.role == role]


def survey(
    path: Path, sheet: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> Survey:
    tables = read_tables(path, None, encoding, sheet)
    table = max(tables, key=lambda table: len(table.cells(0)))
    notices = [notice for one in tables for notice in one.notices]
    if long := tags.tag_columns(table):
        with suppress(DataError):
            wide = tags.pivoted(table, long[0], None)
            if len(table.names) <= 4 and len(wide.cells(0)) < 0.7 * len(table.cells(0)):
                table, notices = wide, wide.notices
    values = [_numbers(table, i, decimal, notices) for i in range(len(table.names))]
    clock = _clock_column(table, values)
    seconds = dt = resample = None
    gaps, roles = 0, _roles(table.names, values, clock)
    if clock is not None:
        where = f"{table.source}, column {table.names[clock]!r}"
        times = to_seconds(table.cells(clock), [table.names[clock]], where, decimal, None, None)
        seconds, notices = times.seconds, notices + [times.notice] * bool(times.notice)
        rising = seconds[::-1] if np.sum(np.diff(seconds) < 0) > len(seconds) / 2 else seconds
        try:
            dt, gaps, told = _timing(with_rest_first(rising), values, roles, table.source)
            notices += told
        except DataError as error:
            notices.append(str(error))
        used = [
            x
            for x, role in zip(values, roles, strict=True)
            if x is not None and role in ("state", "input")
        ]
        filled = [seconds[np.isfinite(x)] for x in used if len(x) == len(seconds)]
        if filled and (dt is None or min(map(len, filled)) < 0.8 * len(seconds)):
            steps = [np.nanmedian(np.diff(np.unique(t))) for t in filled if len(np.unique(t)) > 2]
            resample = float(f"{max(steps):.3g}") if steps else None
    channels = [
        Channel(name if table.names.count(name) == 1 and not name.isdigit() else i, name, x, role)
        for i, (name, x, role) in enumerate(zip(table.names, values, roles, strict=True))
    ]
    return Survey(table.source, channels, seconds, dt, gaps, resample, notices)


def _timing(
    t: Array, values: list[Array | None], roles: list[str], source: str
) -> tuple[float, int, list[str]]:
    """The sample time, the jumps in time at which `read_log` would split the log, and notices."""
    same_run = np.ones(len(t) - 1, bool)
    clock = read_clock(t, same_run, source)
    if clock.polled:
        return clock.dt, 0, [f"The times are uneven, and will be brought to a grid of {clock.dt}."]
    states, inputs = (
        [
            x
            for x, own in zip(values, roles, strict=True)
            if own == role and x is not None and len(x) == len(t)
        ]
        for role in ("state", "input")
    )
    rows, told = Rows(np.transpose(states + inputs), same_run, clock.linked), list[str]()
    if states:
        rows, told = bridged(t, rows, len(states), clock, source)
    return clock.dt, int((~rows.linked).sum()), clock.notices + told


def _numbers(table: Table, position: int, decimal: str | None, notices: list[str]) -> Array | None:
    name, cells = table.names[position], table.cells(position)
    where = f"{table.source}, column {name!r}"
    try:
        values, told = suspects.without_markers(to_numbers(cells, where, decimal), where)
    except DataError as error:
        mostly_numbers = cells.astype(str).str.fullmatch(r"[-+\d.,eE ]+").mean() > 0.5
        notices += [str(error)] * bool(mostly_numbers and not CLOCKS.search(name))
        return None
    known = values[np.isfinite(values)]
    notices += told + (suspects.wrapping([known[:, None]], [name]) if len(known) > 2 else [])
    return values


def _clock_column(table: Table, values: list[Array | None]) -> int | None:
    """One that is named like a clock or holds stamps; failing that, one that rises evenly."""
    for i, name in enumerate(table.names):
        stamps = (
            values[i] is None and table.cells(i).astype(str).str.match(r"\d+[-:/]\w").mean() > 0.9
        )
        if (
            len(table.cells(i)) > 2
            and (stamps or CLOCKS.search(bare(name)))
            and table.cells(i).nunique() > 2
        ):
            return i
    for i, x in enumerate(values):
        steps = np.diff(x) if x is not None and len(x) > 2 else np.zeros(1)
        if np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) > 0.95:
            return i
    return None


def _roles(names: list[str], values: list[Array | None], clock: int | None) -> list[str]:
    """An input is named like one or, if none is, is the column that most often stands still."""
    roles, stillness = ["unused"] * len(names), {}
    longest = max((np.isfinite(x).sum() for x in values if x is not None), default=0)
    for i, (name, x) in enumerate(zip(names, values, strict=True)):
        known = np.zeros(0) if x is None else x[np.isfinite(x)]
        steps = np.diff(known)
        if i == clock:
            roles[i] = "time"
        elif (
            len(known) > max(2, longest / 100) and np.ptp(steps) > 1e-9 * np.abs(steps).max()
        ):  # not a counter
            stem = bare(name).rpartition(".")[2] if not name[-1].isdigit() else bare(name)
            roles[i] = (
                "excitation"
                if SET_POINTS.search(stem)
                else "input"
                if COMMANDS.search(stem)
                else "state"
            )
            stillness[i] = np.mean(steps == 0)
    states = [i for i in stillness if roles[i] == "state"]
    if "input" not in roles and len(states) > 1:
        roles[max(states, key=lambda i: stillness[i])] = "input"
    if not states and stillness:
        roles[min(stillness, key=lambda i: stillness[i])] = "state"
    return roles
