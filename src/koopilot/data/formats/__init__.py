"""A file becomes tables: one for each sheet or run in it."""

import zipfile
from pathlib import Path

from koopilot.data.formats import arrays, text, workbook
from koopilot.data.table import Table, Wanted
from koopilot.errors import DataError, KoopilotError, SettingError

MOST_BYTES = 2e9  # of a file, or of what a compressed one holds


def read_tables(
    path: Path,
    wanted: Wanted | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> list[Table]:
    """With `wanted`, a format may read only those columns, and only the parts that have them."""
    suffix = path.suffix.lower()
    if sheet is not None and suffix not in workbook.SUFFIXES:
        raise SettingError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    try:
        _refuse_if_huge(path, workbook.MOST_BYTES if suffix in workbook.SUFFIXES else MOST_BYTES)
        if suffix in workbook.SUFFIXES:
            return workbook.read(path, wanted, sheet)
        if suffix in arrays.SUFFIXES:
            return arrays.read(path, wanted)
        return [text.read(path, wanted, encoding)]
    except KoopilotError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {path}: {error}") from error


def _refuse_if_huge(path: Path, limit: float) -> None:
    size = path.stat().st_size
    if size <= limit and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
    if size > limit:
        raise DataError(
            f"{path} holds {size / 1e6:,.0f} MB, and at most {limit / 1e6:,.0f} MB of this kind of "
            "file are read. Split it into several files, or save only the columns that you need."
        )
