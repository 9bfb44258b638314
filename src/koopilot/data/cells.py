"""From the cells of a text table or a spreadsheet to numbers and times."""

import re
import warnings

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.errors import DataError

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>", "-", "--", "?"}
MISSING |= {"inf", "-inf", "+inf", "#div/0!", "#value!", "#num!", "#ref!"}
NUMBER = re.compile(r"[-+−]?(\d([\d.,]|[' \u00a0\u202f]\d{3})*|[.,]\d+)([eE][-+−]?\d+)?")
STAMP = re.compile(
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?([.,]\d+)?( ?[AP]M)?"
)


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or STAMP.fullmatch(cell))


def to_numbers(cells: pd.Series, where: str, decimal: str | None) -> Array:
    """Missing cells become NaN. The index of `cells` holds line numbers, for messages."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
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
        return np.array([float(cell) for cell in text])
    except ValueError:
        line = text.index[pd.to_numeric(text, errors="coerce").isna() & (text != "nan")][0]
        raise DataError(
            f"{where}, line {line}: {cells[line]!r} is not a number. Mend it or leave it empty."
        ) from None


def to_seconds(cells: pd.Series, where: str, decimal: str | None) -> Array:
    """Numbers as they are, and date-times or clock times as seconds."""
    if cells.dtype.kind in "mM":
        return (cells - cells.min()).dt.total_seconds().to_numpy(float, na_value=np.nan)
    text = cells.astype("string").fillna("").str.strip()
    filled = text[~text.str.lower().isin(MISSING)]
    if (
        cells.dtype.kind in "biuf"
        or not len(filled)
        or not re.search(r":|\d[-/]\w", filled.iloc[0])
    ):
        return to_numbers(cells, where, decimal)
    filled = filled.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if filled.str.fullmatch(r"\d+:\d\d(\.\d+)?").all():
        raise DataError(
            f"{where}, line {filled.index[0]}: {filled.iloc[0]!r} may be hours and minutes, or "
            "minutes and seconds. Write h:mm:ss, or leave out `time` and give dt."
        )
    clock = filled.str.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?").all()
    readings = []
    for dayfirst in (False,) if clock or re.match(r"\d{4}", filled.iloc[0]) else (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = (
                pd.to_timedelta(filled)
                if clock
                else pd.to_datetime(
                    filled, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce"
                )
            )
        if times.isna().any():
            line = times.index[times.isna()][0]
            raise DataError(f"{where}, line {line}: {cells[line]!r} is not a time.")
        seconds = (times - times.iloc[0]).dt.total_seconds()
        if clock:
            seconds += 86400 * (seconds.diff() < -43200).cumsum()  # past midnight
        readings.append(seconds.reindex(cells.index).to_numpy(float, na_value=np.nan))
    # Only differences matter, and the wrong order of day and month makes midnight last a month.
    return min(readings, key=lambda seconds: float(np.nansum(np.abs(np.diff(seconds)))))
