"""A file becomes tables: one for each sheet or run in it."""

import zipfile
from pathlib import Path

from koopilot.data.formats import arrays, documents, text, workbook
from koopilot.data.table import Table, Wanted
from koopilot.errors import DataError, KoopilotError, SettingError

MOST_BYTES = 2e9  # of a file, or of what a compressed one holds
FOREIGN = {  # how files begin that are not read
    b"\x89HDF": "an HDF5 file",
    b"TDSm": "a LabVIEW TDMS file",
    b"MDF  ": "an MDF file",
    b"ULog\x01": "a PX4 ULog",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "an MCAP recording",
    b"SQLite format": "an SQLite database",
    b"ARROW1": "a Feather file",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"<?xml": "XML",
    b"\x80\x04\x95": "a pickle, which could run code",
    b"\x80\x05\x95": "a pickle, which could run code",
}


def read_tables(
    path: Path,
    wanted: Wanted | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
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
        if suffix in documents.SUFFIXES:
            return documents.read(path, wanted, encoding)
        _refuse_if_foreign(path)
        return [text.read(path, wanted, encoding, decimal)]
    except KoopilotError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {path}: {error}") from error


def _refuse_if_foreign(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(16)
    for mark, kind in FOREIGN.items():
        if start.startswith(mark):
            raise DataError(f"{path} is {kind}, and is not read. Save its signals as CSV.")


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
