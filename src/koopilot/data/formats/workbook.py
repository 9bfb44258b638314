"""Spreadsheets, through python-calamine. Each sheet that has the columns is a run."""

import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from koopilot import checks
from koopilot.data.formats.layout import from_grid
from koopilot.data.table import Table, Wanted, folded
from koopilot.errors import DataError

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
MOST_BYTES, MOST_CELLS = 5e8, 5e7


def read(path: Path, wanted: Wanted | None, sheet: str | int | None) -> list[Table]:
    from python_calamine import CalamineWorkbook

    _refuse_vast_sheets(path)
    with CalamineWorkbook.from_path(str(path)) as book:
        names = book.sheet_names
        if sheet is not None:
            if str(sheet) not in names and isinstance(sheet, int) and 0 <= sheet < len(names):
                sheet = names[sheet]
            checks.choice("sheet", str(sheet), names)
            names = [str(sheet)]
        rows = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    tables, faults = {}, []
    for name in sorted(names, key=lambda name: -len(rows[name])):
        try:
            grid = [[_text(cell) for cell in row] for row in rows[name]]
            table = from_grid(
                grid, f"{path}, sheet {name!r}" if len(names) > 1 else str(path), fixed=True
            )
            tables[name] = table, [folded(table.names[i]) for i in wanted(table)] if wanted else []
        except DataError as error:
            faults.append(error)
    if not tables and faults and wanted:
        return read(path, None, sheet)[:1]  # whoever looks for the columns will say what is amiss
    if not tables:
        raise faults[0] if faults else DataError(f"{path} has no sheets.")
    if not wanted:
        return [table for table, _ in tables.values()]
    longest = next(iter(tables.values()))[1]
    used = [name for name in names if name in tables and tables[name][1] == longest]
    first, *others = (tables[name][0] for name in used)
    notices = [f"The sheets {used} are read as separate runs."] * (len(used) > 1)
    if left := [name for name in names if name not in used and rows[name]]:
        notices.append(f"The sheets {left} are left out, as they lack those columns.")
    told = [f"{path}: {notice} Choose one with `sheet`." for notice in notices]
    return [replace(first, notices=first.notices + told), *others]


def _text(cell: object) -> str:
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15
    return str(int(cell) if whole else cell).strip()  # type: ignore[call-overload]


def _refuse_vast_sheets(path: Path) -> None:
    """A sheet is read as a full rectangle, however few of its cells are filled."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as file:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4000))
            width = sum((c - 64) * 26**k for k, c in enumerate(corner[1][::-1])) if corner else 0
            if corner and width * int(corner[2]) > MOST_CELLS:
                raise DataError(
                    f"A sheet of {path} reaches to "
                    f"{corner[1].decode()}{corner[2].decode()}, and at "
                    f"most {MOST_CELLS:,.0f} cells are read. Delete what is unused, or save as CSV."
                )
