"""Text tables as people save them: any delimiter, decimal mark, encoding, title or comments."""

import codecs
import csv
import mmap
import re
from bisect import bisect
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from koopilot.data.cells import NUMBER, is_value
from koopilot.data.formats.layout import Grid, from_grid
from koopilot.data.table import Table, Wanted
from koopilot.errors import DataError

HEAD = 2**17  # bytes; a longer file is first tried with PyArrow
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
DIGIT = re.compile(r"\d")
SPACED_DECIMALS = re.compile(r"[-+\d]+(,[-+\deE]+)?(\s+[-+\d]+(,[-+\deE]+)?)+")  # "1,5 2,5"
STAMPED = re.compile(r"(\d\d:\d\d:\d\d[.,]\d+) -> ?(.*)")  # by the Arduino IDE's serial monitor
LABELLED = re.compile(r">?([^\W\d][\w.()\[\]/%°]*)\s*[:=]\s*([^\s,;]+)[\s,;]*")  # "name:value"
WORD = re.compile(
    r'"[^"]*"|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} \d{1,2}:\d\d\S*(?: [AP]M)?'
    r"|(?:[#%]\s*)?\S+(?:\s+[(\[][^)\]]*[)\]])?"
)


def read(path: Path, wanted: Wanted | None, encoding: str | None, decimal: str | None) -> Table:
    large = path.stat().st_size > HEAD
    if wanted and large and (table := _quickly(path, wanted, encoding, decimal)):
        return table
    lines, notices = _without_labview(lines_of(path.read_bytes(), path, encoding)), list[str]()
    stamps = [STAMPED.fullmatch(line) for line in lines] if " -> " in "".join(lines[:50]) else []
    if stamps := stamps if 2 * sum(map(bool, stamps)) > sum(map(bool, lines)) else []:
        lines = [found[2] if found else line for found, line in zip(stamps, lines, strict=True)]
    grid, header = _labelled(lines, str(path), notices)
    grid = grid or _split(lines, _delimiter(lines), path, notices)
    table = from_grid(grid, str(path))
    if header:
        table = replace(table, names=(header + table.names[len(header) :])[: len(table.names)])
    if stamps:
        index = table.cells(0).index
        clock = pd.Series(
            [found[1] if (found := stamps[line - 1]) else "" for line in index], index, object
        )
        name = "stamp" if table.has("time") else "time"
        names = [name, *(str(i + 1) if own == str(i) else own for i, own in enumerate(table.names))]
        table = replace(table, names=names, columns=[clock, *table.columns], aliases=[])
    return replace(table, notices=notices + table.notices)


def _quickly(path: Path, wanted: Wanted, encoding: str | None, decimal: str | None) -> Table | None:
    """Only the wanted columns, if the file proves to be a plain table all the way down.

    Its top is read in the usual way. The first column is always read, to catch a row of summaries.
    """
    import pyarrow as pa
    from pyarrow import csv as arrow

    with path.open("rb") as file:
        head = file.read(HEAD).rpartition(b"\n")[0]
    try:
        lines = lines_of(head, path, encoding)
        if b"\0" in head or " -> " in lines[-1] or not (delimiter := _delimiter(lines)):
            return None
        grid = _split(lines, delimiter, path, [])
        top = from_grid(grid, str(path))
        positions, first = sorted({0, *wanted(top)}), top.cells(0).index[0]
        if top.notices or not all(
            top.cells(i).map(lambda cell: not cell or is_value(cell)).all() for i in positions
        ):
            return None
        kinds = {f"f{i}": _arrow_type(top.cells(i), decimal, pa) for i in positions}
        found = arrow.read_csv(
            path,
            arrow.ReadOptions(skip_rows=first - 1, autogenerate_column_names=True),
            arrow.ParseOptions(delimiter=delimiter),
            arrow.ConvertOptions(
                column_types=kinds, include_columns=list(kinds), strings_can_be_null=True
            ),
        ).to_pandas()
    except (DataError, pa.ArrowException):
        return None
    lead = found["f0"]
    texts = lead.dtype.kind not in "if" and not lead.str.match(r"[-+.\d]").all()
    if texts or lead.isna().any() or _lines_were_joined(path, first - 1, len(found)):
        return None
    found.index += first
    return replace(top, columns=[found.get(f"f{i}") for i in range(len(top.names))])


def _arrow_type(cells: pd.Series, decimal: str | None, pa: Any) -> Any:
    """Stamps in nanoseconds need more digits than a float has. Arrow knows only decimal points."""
    filled = cells[cells != ""]
    if filled.str.fullmatch(r"\d{16,19}").all() and len(filled):
        return pa.int64()
    plain = decimal != "," and filled.str.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?").all()
    return pa.float64() if plain else pa.string()


def _lines_were_joined(path: Path, skipped: int, rows: int) -> bool:
    """Arrow takes all that follows an open quote for one cell, and so finds too few rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header = content[:HEAD].splitlines(keepends=True)[:skipped]
        if content.find(b'"', sum(map(len, header))) < 0:
            return False
        newlines = sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(2**24), b""))
        ending = content[-HEAD:]
    return newlines - ending[len(ending.rstrip()) :].count(b"\n") + 1 != skipped + rows


def _without_labview(lines: list[str]) -> list[str]:
    """With its blocks of settings blanked, since they may hold more numbers than the table."""
    if not lines[0].startswith("LabVIEW Measurement"):
        return lines
    ends = [n for n, line in enumerate(lines) if line.startswith("***End_of_Header***")]
    kept = list(lines)
    for end in ends:
        starts = (n for n in range(end, 0, -1) if lines[n].startswith("Channels"))
        first = next(starts, 0)
        kept[first : end + 1] = [""] * (end + 1 - first)
    return kept


def lines_of(content: bytes, path: Path, encoding: str | None) -> list[str]:
    return re.split(r"\r*\n|\r", _decode(content, path, encoding).rstrip("\x1a"))


def _labelled(lines: list[str], source: str, notices: list[str]) -> tuple[Grid, list[str]]:
    """The values of "name:value" lines, and the names. A row ends when a name comes again."""

    def pairs(line: str) -> list[tuple[str, str]]:
        found = LABELLED.findall(line) if not LABELLED.sub("", line).strip() else []
        return found if any(NUMBER.fullmatch(value) for _, value in found) else []

    some = [line for line in lines[:: max(len(lines) // 500, 1)] if DIGIT.search(line)]
    if 2 * sum(bool(pairs(line)) for line in some) <= len(some):
        return [], []
    parsed = [pairs(line) for line in lines]
    counts = Counter(name for line in parsed for name, _ in line)
    names = [name for name, count in counts.items() if count > 1]
    whole = sum(len(line) > 1 for line in parsed) > sum(len(line) == 1 for line in parsed)
    grid, row = [[""] * len(names) for _ in lines], [""] * len(names)
    for number, line in enumerate(parsed):
        for k, (name, value) in enumerate(pair for pair in line if pair[0] in names):
            if (whole and not k) or not any(row) or row[names.index(name)]:
                row = grid[number]
            row[names.index(name)] = value
    if others := [
        n + 1
        for n, line in enumerate(parsed)
        if lines[n].strip() and not {name for name, _ in line} & set(names)
    ]:
        notices.append(
            f"{source}: {len(others)} line(s) hold no sample and are left out, first line "
            f"{others[0]}."
        )
    return grid, names


def _split(lines: list[str], delimiter: str | None, path: Path, notices: list[str]) -> Grid:
    if delimiter is None:
        return _by_white_space(lines, path, notices)
    try:
        return [
            [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
            if '"' in line
            else [cell.strip() for cell in line.split(delimiter)]
            for line in lines
        ]
    except csv.Error as error:
        raise DataError(f"{path} is not a readable table: {error}.") from error


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    head = content[:2000]
    guesses = [name for mark, name in MARKS if content.startswith(mark)][:1]
    if not guesses and head.count(0) > len(head) / 4:
        guesses = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    # Digits are the same in every code page, so a wrong guess can only garble a column's name.
    for name in [encoding] if encoding else guesses or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name).replace("\ufeff", "")
        except (UnicodeError, LookupError):
            continue
        # A serial port that opens or resets leaves a few NULs.
        if text.rstrip("\0").count("\0") <= 8 + len(text) / 100:
            return text.replace("\0", "")
    raise DataError(
        f"{path} is not text in a known encoding. Check its format, or give `encoding`."
    )


def _delimiter(lines: list[str]) -> str | None:
    """The first candidate that most data lines contain, or None for white space."""
    data = [line for line in lines[:2000] if DIGIT.search(line) and not line.startswith("#")]
    for candidate in ";\t|,":
        if sum(candidate in line for line in data) > len(data) / 2:
            spaced = sum(bool(SPACED_DECIMALS.fullmatch(line.strip())) for line in data)
            return None if candidate == "," and spaced > len(data) / 2 else candidate
    return None


def _by_white_space(lines: list[str], path: Path, notices: list[str]) -> Grid:
    """A blank cell leaves no trace but its place, so a short row is lined up with a full one."""
    grid = [line.split() if not re.search(r'["(\[#%:]', line) else _words(line) for line in lines]
    numeric = [n for n, row in enumerate(grid) if row and all(map(is_value, row))]
    widths = Counter(len(grid[n]) for n in numeric)
    width = max((size for size, count in widths.items() if count > len(numeric) / 5), default=0)
    full = [n for n in numeric if len(grid[n]) == width]
    short = [
        n for n in numeric if len(grid[n]) < width and (n > full[0] or len(grid[n]) > width / 2)
    ]
    for n in short:
        model = full[max(bisect(full, n) - 1, 0)]
        spans, row = [word.span() for word in WORD.finditer(lines[model])], [""] * width
        for word in WORD.finditer(lines[n]):
            under = [i for i, (a, b) in enumerate(spans) if a < word.end() and word.start() < b]
            if len(under) != 1 or row[under[0]]:
                row = ["nan"] * width
                break
            row[under[0]] = word[0]
        grid[n] = row
    if short:
        notices.append(
            f"{path}: {len(short)} line(s) have fewer than {width} cells, first line "
            f"{short[0] + 1}. "
            "Their cells are placed by their alignment, and where that is unclear, left out."
        )
    return grid


def _words(line: str) -> list[str]:
    """Split at white space, but not within quotes, a name and unit, or a date and time."""
    return [word.strip('"') for word in WORD.findall(line)]
