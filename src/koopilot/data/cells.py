"""From the cells of a text table or a spreadsheet to numbers."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.errors import DataError

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>", "-", "--", "?"}
MISSING |= {"inf", "-inf", "+inf", "#div/0!", "#value!", "#num!", "#ref!"}
MISSING |= {"ovf", "overflow", "over", "ol", "err", "error", "bad", "invalid", "no data", "nodata"}
MISSING |= {"i/o timeout", "---", "----", "***", "****", "infinity", "-infinity", "nan(ind)"}
MISSING |= {"-nan(ind)", "1.#inf", "-1.#inf", "1.#qnan", "-1.#ind", "#null!", "#name?"}
NUMBER = re.compile(r"[-+−]?(\d([\d.,]|[' \u00a0\u202f]\d{3})*|[.,]\d+)([eE][-+−]?\d+)?")
STAMP = re.compile(
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?|\d+:\d\d(:\d\d)?([.,:]\d+)?( ?[AP]M)?"
    r"|\d+ days?,? \d+:\d\d:\d\d(\.\d+)?|P(\d+D)?T[\d.HMS]+|\d+(\.\d+)? ?(sec|[mµun]?s|min)"
)


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or STAMP.fullmatch(cell))


def unlisted(cells: pd.Series, where: str) -> list[pd.Series]:
    """A column for each place, if the cells hold lists such as "[0.5, -1]". Otherwise none."""
    if cells.dtype.kind in "biufmM" or not str(next(filter(None, cells.dropna()), "")).startswith(
        "["
    ):
        return []
    text = cells.astype("string").fillna("").str.strip("[] ")
    entries = text.str.split(r"\s*,\s*|\s+", regex=True)
    sizes = entries[text != ""].str.len()
    if not len(sizes):
        return []
    if len(other := sizes.index[sizes != sizes.iloc[0]]):
        raise DataError(
            f"{where}, line {other[0]}: a list of {sizes[other[0]]}, where the first has "
            f"{sizes.iloc[0]} entries."
        )
    return [entries.str.get(i).fillna("").astype(object) for i in range(sizes.iloc[0])]


def without_words(cells: pd.Series, where: str) -> tuple[pd.Series, list[str]]:
    """In a column of numbers, a status such as "Sensor Fault" stands for a missing reading."""
    if cells.dtype.kind in "biufmM":
        return cells, []
    text = cells.astype("string").fillna("").str.strip()
    known = text.str.lower().isin(MISSING | {"true", "false"})
    words = text.str.fullmatch(r"\D+") & ~known
    if not 0 < words.sum() < (~known).sum() / 2:
        return cells, []
    line = text.index[words][0]
    first = f"first line {line}, {text[line]!r}"
    return cells.mask(words, ""), [f"{where}: {words.sum()} word(s) count as missing, {first}."]


def to_numbers(cells: pd.Series, where: str, decimal: str | None) -> Array:
    """Missing cells become NaN. The index of `cells` holds line numbers, for messages."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
    if cells.dtype.kind in "mM":
        raise DataError(f"{where} holds times, not numbers. Name it as `time`.")
    if decimal != "," and cells.dtype == object:
        with suppress(ValueError, TypeError):  # plain numbers need none of what follows
            if not any("_" in cell for cell in cells):
                return np.array([float(cell or "nan") for cell in cells])
    text = cells.astype("string").fillna("").str.strip().str.replace("−", "-")
    text = text.mask(text.str.lower().isin(MISSING), "nan")
    text = text.replace({r"(?i)^true$": "1", r"(?i)^false$": "0"}, regex=True)
    commas = text[text.str.contains(",", regex=False)]
    if decimal is None and len(both := commas[commas.str.contains(".", regex=False)]):
        decimal = max(".,", key=both.iloc[0].rfind)
    if decimal is None and len(commas):
        grouped = commas.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+").all()
        if grouped or text.str.contains(".", regex=False).any():
            raise DataError(
                f"{where}, line {commas.index[0]}: in {commas.iloc[0]!r} the comma may be a "
                "decimal mark or a thousands separator. Give decimal=',' or decimal='.'."
            )
        decimal = ","
    if decimal is not None:
        other = "." if decimal == "," else ","
        thousands = rf"(?<=\d)[{other}' \u00a0\u202f](?=\d{{3}}(?:\D|$))"
        text = text.map(lambda cell: re.sub(thousands, "", cell).replace(decimal, "."))
    try:
        return np.array([float(cell.replace("_", "?")) for cell in text])
    except ValueError:
        line = text.index[pd.to_numeric(text, errors="coerce").isna() & (text != "nan")][0]
        raise DataError(
            f"{where}, line {line}: {cells[line]!r} is not a number. Correct it or leave it empty."
        ) from None
