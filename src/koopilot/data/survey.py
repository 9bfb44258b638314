"""A first look at a log: its columns, its clock, and a guess at each column's role."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from koopilot.checks import Array
from koopilot.data import suspects, tags
from koopilot.data.cells import to_numbers, without_words
from koopilot.data.clock import read_clock, with_rest_first
from koopilot.data.feedback import RunningPID, running_pid
from koopilot.data.formats import read_tables
from koopilot.data.gaps import Rows, bridged
from koopilot.data.roles import Guess, aligned, guess_roles
from koopilot.data.table import Column, Table, bare, unit_of
from koopilot.data.times import to_seconds
from koopilot.errors import DataError

CLOCKS = re.compile(r"(?i)time|stamp|date|zeit|^t$|^t[_/]|^millis|^micros|^x[-_](axis|value)$|^sec")


@dataclass(frozen=True)
class Channel:
    key: Column  # how to ask for it: by name, or by position if that is all it has
    name: str
    values: Array | None  # None for text
    guess: Guess

    @property
    def role(self) -> str:
        return self.guess.role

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

    @property
    def tracked(self) -> list[int]:
        """The columns that follow a set point, or else the one that an input moves most plainly."""
        states = [i for i, one in enumerate(self.channels) if one.role == "state"]
        followed = [i for i in states if self.set_point_of(i) is not None]
        return followed or sorted(states, key=lambda i: -round(self.channels[i].guess.driven))[:1]

    def set_point_of(self, state: int) -> int | None:
        return next((i for i, one in enumerate(self.channels) if one.guess.of == state), None)

    def feedback(self) -> tuple[Channel, Channel, RunningPID] | None:
        """The input and the output of a PID that seems to have been running."""
        columns = {i: one.values for i, one in enumerate(self.channels) if one.values is not None}
        inputs = [i for i, one in enumerate(self.channels) if one.role == "input"]
        for i, j in product(inputs, self.tracked):
            k = self.set_point_of(j)
            signals = aligned({one: columns[one] for one in (i, j, k) if one is not None}, None)
            pid = running_pid(signals[i], signals[j], None if k is None else signals[k])
            if pid is not None or (k is not None and len(inputs) == 1):
                return self.channels[i], self.channels[j], pid or RunningPID()
        return None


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
    gaps, forward = 0, 1
    if clock is not None:
        where = f"{table.source}, column {table.names[clock]!r}"
        times = to_seconds(table.cells(clock), [table.names[clock]], where, decimal, None, None)
        seconds, notices = times.seconds, notices + [times.notice] * bool(times.notice)
        forward = -1 if np.sum(np.diff(seconds) < 0) > len(seconds) / 2 else 1
    values = [None if x is None else x[::forward] for x in values]
    guesses = _guesses(table.names, {i: x for i, x in enumerate(values) if x is not None}, clock)
    roles = [guess.role for guess in guesses.values()]
    if seconds is not None:
        seconds = seconds[::forward]
        try:
            dt, gaps, told = _timing(with_rest_first(seconds), values, roles, table.source)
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
        Channel(
            name if table.names.count(name) == 1 and not name.isdigit() else i, name, x, guesses[i]
        )
        for i, (name, x) in enumerate(zip(table.names, values, strict=True))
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
    rows = Rows(np.transpose(states + inputs), same_run, clock.linked, np.arange(len(t)))
    told = list[str]()
    if states:
        rows, told = bridged(t, rows, len(states), clock, source)
    return clock.dt, int((~rows.linked).sum()), clock.notices + told


def _numbers(table: Table, position: int, decimal: str | None, notices: list[str]) -> Array | None:
    name, cells = table.names[position], table.cells(position)
    where = f"{table.source}, column {name!r}"
    try:
        cells, words = without_words(cells, where)
        values, told = suspects.without_markers(to_numbers(cells, where, decimal), where)
    except DataError as error:
        mostly_numbers = cells.astype(str).str.fullmatch(r"[-+\d.,eE ]+").mean() > 0.5
        notices += [str(error)] * bool(mostly_numbers and not CLOCKS.search(name))
        return None
    known = values[np.isfinite(values)]
    notices += (
        words + told + (suspects.wrapping([known[:, None]], [name]) if len(known) > 2 else [])
    )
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
    counts: dict[int, bool] = {}  # whether it may be a mere row number
    for i, x in enumerate(values):
        steps = np.diff(x) if x is not None and len(x) > 2 else np.zeros(1)
        if np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) > 0.95:
            counts[i] = bool(np.all(steps == 1)) and not unit_of(table.names[i])
    return min(counts, key=counts.__getitem__, default=None)


def _guesses(names: list[str], columns: dict[int, Array], clock: int | None) -> dict[int, Guess]:
    """Of every column, given those of numbers. One that is all but empty, or counts, is unused."""
    found = dict.fromkeys(range(len(names)), Guess("unused"))
    known = {i: x[np.isfinite(x)] for i, x in columns.items() if i != clock}
    longest, signals = max(map(len, known.values()), default=0), {}
    for i, steps in ((i, np.diff(x)) for i, x in known.items()):
        if len(steps) >= max(2, longest / 100) and np.ptp(steps) >= 1e-9 * np.abs(steps).max():
            signals[i] = columns[i]
    return found | guess_roles(names, signals) | ({} if clock is None else {clock: Guess("time")})
