"""One file, in any supported format, as a table of named columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.data.cells import MISSING, is_value
from koopilot.data.text import Grid, read_grid
from koopilot.errors import DataError, KoopilotError

Column = str | int


def read_table(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Columns without a header are named by position. The index holds line numbers."""
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm"):
            return _from_grid(_sheet(path), path)
        if suffix in (".parquet", ".pq"):
            table = pd.read_parquet(path)
            table = table.reset_index(
                drop=isinstance(table.index, pd.RangeIndex) and not table.index.name
            )
        elif suffix == ".mat":
            from scipy.io import loadmat

            table = _from_arrays(loadmat(path, simplify_cells=True))
        elif suffix == ".npz":
            with np.load(path, allow_pickle=False) as arrays:
                table = _from_arrays(dict(arrays))
        elif suffix == ".xls":
            raise DataError(f"{path} is in the old Excel format. Save it as xlsx or CSV.")
        else:
            return _from_grid(read_grid(path, encoding), path)
    except KoopilotError:
        raise
    except NotImplementedError as error:
        raise DataError(f"{path} is a MATLAB 7.3 file. Save it with save(..., '-v7').") from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {path}: {error}") from error
    return table.rename(columns=str).set_axis(range(1, len(table) + 1))


def positions(table: pd.DataFrame, column: Column, path: Path) -> list[int]:
    """Where a column is: by position, by name, or by name without case, spacing and unit.

    The name of a matrix in a MAT or NPZ file stands for all its columns.
    """
    names = list(table.columns)
    if not isinstance(column, str):
        if not -len(names) <= column < len(names):
            raise DataError(f"{path} has {len(names)} columns, counted from 0: no {column}.")
        return [column % len(names)]
    if matrix := [
        i for i, name in enumerate(names) if re.fullmatch(re.escape(column) + r"\.\d+", name)
    ]:
        return matrix
    for form in (str, _folded, _without_unit):
        found = [i for i, name in enumerate(names) if form(name) == form(column)]
        if len(found) > 1:
            raise DataError(f"In {path}, columns {found} all match {column!r}. Give a position.")
        if found:
            return found
    raise DataError(f"{path} has no column {column!r}. {checks.suggest(column, names)}")


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]$", "", _folded(name))


def _sheet(path: Path) -> Grid:
    """The workbook's longest sheet, as text."""
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    longest = max(sheets.values(), key=len)
    return [[str(cell).strip() for cell in row] for row in longest.to_numpy()]


def _from_grid(grid: Grid, path: Path) -> pd.DataFrame:
    """Find the header and the data among titles, comments and empty rows."""
    rows = {line: _trimmed(row) for line, row in enumerate(grid, 1) if any(row)}
    commented = {line for line, row in rows.items() if _is_comment(row[0])}
    valued = [
        line for line, row in rows.items() if line not in commented and any(map(is_value, row))
    ]
    if not valued:
        raise DataError(f"{path} holds no rows of numbers.")
    width = Counter(len(rows[line]) for line in valued).most_common(1)[0][0]
    usual = Counter(_texts(rows[line]) for line in valued[:200]).most_common(1)[0][0]
    first = next(
        line for line in valued if _texts(rows[line]) <= usual and len(grid[line - 1]) >= width
    )
    wide = [line for line, row in rows.items() if line < first and len(row) >= width]
    worded = [line for line in wide if not any(map(is_value, rows[line]))]
    if worded:  # rows between a header of words and the clean data are data too, however dirty
        first = min([first, *(line for line in wide if line > worded[-1] and line in valued)])
    above = [rows[line] for line in wide if line < first]
    if len(above) > 1 and _is_units(above[-1]):
        above.pop()
    header = [re.sub(r"^(#|%|//)\s*", "", name) for name in above[-1]] if above else []
    data = {line: row for line, row in rows.items() if line >= first and line not in commented}
    if header:  # a header that comes again starts a new run, as a missing row does
        data = {line: [] if row == above[-1] else row for line, row in data.items()}
    for line, row in data.items():
        if len(row) > max(width, len(header or data[first])):
            raise DataError(
                f"{path}, line {line}: {len(row)} cells, where the table has "
                f"{max(width, len(header))} columns. Is the delimiter also the decimal mark?"
            )
    width = max(len(header), *map(len, data.values()))
    names = [name or str(i) for i, name in enumerate(header + [""] * (width - len(header)))]
    cells = [row + [""] * (width - len(row)) for row in data.values()]
    return pd.DataFrame(cells, index=list(data), columns=names, dtype=object)


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "%", "//")) and cell.lower() not in MISSING


def _texts(row: list[str]) -> int:
    return sum(not is_value(cell) and cell.lower() not in MISSING for cell in row)


def _is_units(row: list[str]) -> bool:
    known = r"[(\[].*[)\]]|s|sec|ms|min|%|°C|degC|rad|deg|m/s|rad/s|mV|rpm|-"
    return sum(bool(re.fullmatch(known, cell)) for cell in row) >= len(row) / 2


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(i for i, cell in enumerate(row) if cell) + 1]


def _from_arrays(arrays: dict[str, Any]) -> pd.DataFrame:
    columns = dict(_columns("", arrays))
    lengths = [len(values) for values in columns.values()]
    table = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    table.attrs["lengths"] = lengths
    return table


def _columns(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A struct's fields are `name.field`, and a matrix's columns `name.0`, `name.1`..."""
    if isinstance(value, dict):
        for key, field in value.items():
            if not key.startswith("__"):
                yield from _columns(f"{name}.{key}" if name else key, field)
    elif (array := np.asarray(value).squeeze()).dtype.kind in "biufmM" and array.ndim < 3:
        if array.ndim < 2:
            yield name, np.atleast_1d(array)
        else:
            for i, column in enumerate(array.T if len(array) >= array.shape[1] else array):
                yield f"{name}.{i}", column
