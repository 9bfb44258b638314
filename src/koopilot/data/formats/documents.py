"""JSON and JSON lines: records, rows or columns, as one table or as several named runs."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from koopilot.data.formats.text import lines_of
from koopilot.data.table import Table, Wanted
from koopilot.errors import DataError

SUFFIXES = (".json", ".jsonl", ".ndjson")


def read(path: Path, wanted: Wanted | None, encoding: str | None) -> list[Table]:
    lines = lines_of(path.read_bytes(), path, encoding)
    try:
        document, notices = json.loads("\n".join(lines)), list[str]()
    except json.JSONDecodeError as error:
        document, notices = _line_by_line(lines, path, error)
    tables = [_table(frame, f"{path}{place}", notices) for place, frame in _frames(document, "")]
    if not tables:
        raise DataError(f"{path} holds no list of records, of rows or of columns.")
    having = [table for table in tables if wanted is None or _has(table, wanted)]
    return having or tables[:1]


def _line_by_line(
    lines: list[str], path: Path, error: json.JSONDecodeError
) -> tuple[list[Any], list[str]]:
    """A line that is cut short leaves a blank sample, unless it is the last."""
    rows, broken = list[Any](), []
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                row = json.loads(line)
            except json.JSONDecodeError:
                row = None
            rows.append(row if isinstance(row, dict | list) else None)
            broken += [number] * (rows[-1] is None)
    if 2 * len(broken) >= len(rows):
        raise DataError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}).")
    blank = type(next(row for row in rows if row is not None))()
    told = [f"{path}: {len(broken)} line(s) are not JSON, first line {n}." for n in broken[:1]]
    return [blank if row is None else row for row in rows[: -1 if rows[-1] is None else None]], told


def _frames(value: Any, place: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table in the value, with the keys that lead to it."""
    if _all(value, dict) and not any(_holds_table(one) for one in value):
        yield place, pd.json_normalize(value)
    elif _all(value, list) and all(map(_is_column, value)):
        yield place, pd.DataFrame(value)
    elif isinstance(value, list):
        for k, entry in enumerate(value):
            yield from _frames(entry, f"{place}, run {k}")
    elif isinstance(value, dict):
        yield from _in_object(value, place)


def _in_object(value: dict[str, Any], place: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if _is_column(value.get("columns")) and _all(value.get("data"), list):  # pandas' "split"
        yield place, pd.DataFrame(value["data"], columns=value["columns"])
        return
    columns = {
        key: pd.Series(list(one.values()) if isinstance(one, dict) else one, dtype=object)
        for key, one in value.items()
        if one and (_is_column(one) or _is_numbered(one))
    }
    longest = max(map(len, columns.values()), default=0)
    if longest > 1:  # an input may lack its last row, and a shorter list is a setting
        yield place, pd.DataFrame({k: v for k, v in columns.items() if len(v) >= longest - 1})
    for key in value:
        if key not in columns:
            yield from _frames(value[key], f"{place}, {key!r}")


def _all(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(one, kind) for one in value)


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(one, dict | list) for one in value)


def _is_numbered(value: Any) -> bool:
    """A column as pandas writes it by default: by row number."""
    return (
        isinstance(value, dict) and all(map(str.isdigit, value)) and _is_column([*value.values()])
    )


def _holds_table(record: dict[str, Any]) -> bool:
    """Then it is a run, and not a sample."""
    lists = [one for one in record.values() if isinstance(one, list)]
    return (
        len(lists) > 1
        and all(len(one) > 8 for one in lists)
        or any(one and not _is_column(one) for one in lists)
    )


def _table(frame: pd.DataFrame, source: str, notices: list[str]) -> Table:
    """Cells become text, and are then read as those of any other table. A vector is `name.0`..."""
    columns: dict[str, pd.Series] = {}
    for name, cells in frame.set_axis(range(1, len(frame) + 1)).items():
        if cells.map(lambda cell: isinstance(cell, list)).any():
            entries = [cell if isinstance(cell, list) else [] for cell in cells]
            columns |= {f"{name}.{i}": one for i, one in pd.DataFrame(entries, cells.index).items()}
        else:
            columns[str(name)] = cells
    texts: list[pd.Series | None] = [
        cells if cells.dtype.kind in "biuf" else cells.fillna("").map(str).astype(object)
        for cells in (one.infer_objects() for one in columns.values())
    ]
    return Table(source, list(columns), texts, notices=notices)


def _has(table: Table, wanted: Wanted) -> bool:
    try:
        return bool(wanted(table))
    except DataError:
        return False
