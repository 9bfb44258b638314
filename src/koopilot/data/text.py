"""Text tables as people save them: any delimiter, decimal mark, encoding, title or comments."""

import codecs
import csv
import re
from pathlib import Path

from koopilot.errors import DataError

Grid = list[list[str]]
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
DIGIT = re.compile(r"\d")
SPACED_DECIMALS = re.compile(r"[-+\d]+(,[-+\deE]+)?(\s+[-+\d]+(,[-+\deE]+)?)+")  # "1,5 2,5"


def read_grid(path: Path, encoding: str | None) -> Grid:
    """The cells of every line, so that row i is line i + 1."""
    lines = re.split(r"\r*\n|\r", _decode(path, encoding).rstrip("\x1a\0"))
    delimiter = _delimiter(lines)
    if delimiter is None:
        return [_words(line) for line in lines]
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


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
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
        if "\0" not in text.rstrip("\0"):
            return text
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


def _words(line: str) -> list[str]:
    """Split at white space, but keep quoted names whole and a unit with its name."""
    if line.isascii() and not re.search(r'["(\[#%]', line):
        return line.split()
    words = re.findall(r'"[^"]*"|(?:[#%]\s*)?\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    return [word.strip('"') for word in words]
