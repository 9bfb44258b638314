"""The columns that a user asked for, from one table or from the files of one folder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.checks import Array
from koopilot.data import tags
from koopilot.data.cells import to_numbers, unlisted, without_words
from koopilot.data.formats import read_tables
from koopilot.data.suspects import without_markers
from koopilot.data.table import Column, Table, bare, unit_of
from koopilot.data.times import Times, to_seconds
from koopilot.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Request:
    """`groups` holds the states, the inputs, the disturbances and the excitation."""

    groups: list[list[Column]]
    time: Column | None
    dt: float | str | None
    episode: Column | None
    rows: slice
    decimal: str | None
    encoding: str | None
    time_unit: str | None
    sheet: str | int | None
    resampling: bool

    @property
    def columns(self) -> list[Column]:
        extras = (self.time, self.episode, self.dt if isinstance(self.dt, str) else None)
        return [c for group in self.groups for c in group] + [c for c in extras if c is not None]


@dataclass(frozen=True)
class Signal:
    name: str
    values: Array
    times: Times | None  # of its own table
    header: list[str]  # of that table


@dataclass(frozen=True)
class Record:
    """Row by row, gaps and all."""

    source: str
    groups: list[list[Signal]]
    episode: np.ndarray | None
    dt: float | None
    notices: list[str]


def read_records(paths: list[Path], request: Request) -> Iterator[Record]:
    files = {path: _tables(path, request) for path in paths if not path.is_dir()}
    tables = [table for found in files.values() for table in found]
    signals = [column for group in request.groups for column in group]
    if request.resampling and len(tables) > 1 and not any(all(map(t.has, signals)) for t in tables):
        # Each file has some of the signals, on a clock of its own.
        yield _Reader(request, tables).record(" and ".join(table.source for table in tables))
        return
    for path in paths:
        if path.is_dir():
            yield _Reader(request, [], path).record(str(path))
        for table in files.get(path, []):
            yield _Reader(request, [table]).record(table.source)


def _tables(path: Path, request: Request) -> list[Table]:
    def wanted(table: Table) -> list[int]:
        return [i for column in request.columns for i, _ in table.find(column)]

    try:
        tables = read_tables(path, wanted, request.encoding, request.sheet, request.decimal)
    except DataError:  # the names may be tags, or be in another file
        tables = read_tables(path, None, request.encoding, request.sheet)[:1]
    return [tags.widened(table, request.columns, request.time) for table in tables]


class _Reader:
    def __init__(self, request: Request, tables: list[Table], folder: Path | None = None) -> None:
        self.request, self.tables, self.folder = request, tables, folder
        self.notices = [notice for table in tables for notice in table.notices]
        self._file = cache(self._read_file)
        self._clocks: dict[int, Times | None] = {}

    def record(self, source: str) -> Record:
        request, episode, dt = self.request, None, self.request.dt
        groups = [
            [one for column in group for one in self._signals(column)] for group in request.groups
        ]
        if request.episode is not None:
            episode = pd.factorize(self._cells(request.episode).replace("", None).ffill())[0]
        if isinstance(dt, str):
            where = f"{source}, column {dt!r}"
            dt = float(to_numbers(self._cells(dt)[:1], where, request.decimal)[0])
            checks.positive(f"dt, the first cell of {where},", dt)
        return Record(source, groups, episode, dt, self.notices)

    def _signals(self, column: Column) -> Iterator[Signal]:
        table, inner, prefix = self._locate(column)
        for position, name in table.find(inner):
            name = f"{prefix or 'column '}{name}" if prefix or name.isdigit() else name
            cells = table.cells(position)
            parts = unlisted(cells, f"{table.source}, column {name!r}") or [cells]
            unit = f" ({unit_of(name)})" * bool(unit_of(name))
            for i, part in enumerate(parts):
                yield self._signal(table, f"{bare(name)}[{i}]{unit}" if parts[1:] else name, part)

    def _signal(self, table: Table, name: str, cells: pd.Series) -> Signal:
        where = f"{table.source}, column {name!r}"
        cells, words = without_words(cells, where)
        values, notices = without_markers(to_numbers(cells, where, self.request.decimal), where)
        empty = len(values) > 1 and np.isnan(values).all()
        self.notices += words + notices + [f"{where} is empty."] * bool(empty)
        return Signal(name, values, self._times(table), table.names)

    def _times(self, table: Table) -> Times | None:
        """When resampling, a table's own column of that name. Otherwise the one that is named."""
        request = self.request
        if request.time is None:
            return None
        inner: Column = request.time
        if self.folder is not None and ":" in str(inner):
            named, inner, _ = self._locate(request.time)
            table = (
                table
                if request.resampling and isinstance(inner, str) and table.has(inner)
                else named
            )
        if id(table) not in self._clocks:
            position, name = table.find(inner)[0]
            dt = request.dt if not isinstance(request.dt, str) else None
            where = f"{table.source}, column {name!r}"
            names = [name, table.names[position], str(inner)]
            times = to_seconds(
                table.cells(position), names, where, request.decimal, request.time_unit, dt
            )
            self.notices += [times.notice] * bool(times.notice)
            self._clocks[id(table)] = times
        return self._clocks[id(table)]

    def _cells(self, column: Column) -> pd.Series:
        table, inner, _ = self._locate(column)
        return table.cells(table.find(inner)[0][0])

    def _locate(self, column: Column) -> tuple[Table, Column, str]:
        """The table, the column in it, and what goes before its name."""
        if self.folder is None:
            having = [table for table in self.tables if table.has(column)]
            if len(having) > 1:
                raise DataError(
                    f"Both {having[0].source} and {having[1].source} have {column!r}. Put each "
                    'run\'s files in a folder, and name columns with their file: "input.csv:u".'
                )
            return (having or self.tables)[0], column, ""
        name, colon, inner = str(column).partition(":")
        if not colon:
            raise DataError(
                f'{self.folder} is a folder. Use a glob such as "{self.folder}/*.csv", or '
                "name each "
                'column with its file, as in "input.csv:0".'
            )
        return self._file(name), int(inner) if inner.isdigit() else inner, f"{Path(name).stem} "

    def _read_file(self, name: str) -> Table:
        assert self.folder is not None
        tables = read_tables(self.folder / name, None, self.request.encoding)
        table = max(tables, key=lambda table: len(table.cells(0)))
        self.notices += table.notices + [f"Only {table.source} is read of that file."] * (
            len(tables) > 1
        )
        return replace(table, notices=[])
