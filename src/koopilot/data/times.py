"""A column of time stamps as seconds: numbers in any unit, dates, clock times and durations."""

import re
import unicodedata
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.cells import MISSING, NUMBER, to_numbers
from koopilot.data.table import unit_of
from koopilot.errors import DataError

SECONDS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "days": Fraction(86400),
}
SPELLINGS = {
    "ns": "ns|nsecs?|nanos|nanosec(ond)?s?", "us": "[uμ]s|[uμ]secs?|micros|microsec(ond)?s?",
    "ms": "ms|msecs?|millis|millisec(ond)?s?", "s": "s|secs?|seconds?", "min": "mins?|minutes?",
    "h": "h|hrs?|hours?", "days": "d|days?",
}  # fmt: skip
EPOCH = (6e8, 4.2e9)  # seconds since 1970, from 1989 to 2103
SERIAL_DATES = (25_000, 75_000)  # Excel's days since 1900


class Times(NamedTuple):
    """A stamp is origin + seconds. Apart, they keep the nanoseconds of a date."""

    origin: Fraction
    seconds: Array
    notice: str = ""
    guessed: bool = False  # the unit


def unit_named(word: str) -> str | None:
    word = unicodedata.normalize("NFKC", word).strip().lower()
    return next((unit for unit, forms in SPELLINGS.items() if re.fullmatch(forms, word)), None)


def check_unit(time_unit: object) -> str:
    unit = unit_named(time_unit) if isinstance(time_unit, str) else None
    checks.choice("time_unit", unit or time_unit, SECONDS)
    return str(unit)


def to_seconds(
    cells: pd.Series,
    names: list[str],
    where: str,
    decimal: str | None,
    unit: str | None,
    dt: float | None,
) -> Times:
    """`names` may hold the unit: the column's own, then what the user called it."""
    if cells.dtype.kind in "mM":
        return _since_first(cells, cells.index)
    filled = cells.dropna()
    if cells.dtype.kind not in "biuf":
        filled = filled.astype("string").str.strip()
        filled = filled[~filled.str.lower().isin(MISSING)]
        if (
            len(filled)
            and not NUMBER.fullmatch(filled.iloc[0])
            and re.search(r"\d[:/-]\w|\d.*[a-zHMS]$", filled.iloc[0])
        ):
            return _from_text(filled, cells.index, where)
        if len(filled) and re.fullmatch(r"\d{1,2}\.\d{1,2}\.\d{4}", filled.iloc[0]):
            return _from_text(filled, cells.index, where)
    origin, ticks = _ticks(cells, filled, where, decimal)
    notice, named = "", next(filter(None, map(_unit_in, names)), None)
    if unit and named and unit != named:
        notice = (
            f"{where} names the unit {named}, but `time_unit` says {unit}, and that is used. If "
            "the name is right, leave it out: the sample time and any firmware go by it."
        )
    unit = unit or named
    if guessed := unit is None:
        unit, reason = _guess(float(origin), ticks, names[0], dt)
        notice = (
            f"{where} names no unit, and is taken to be in {unit}{reason}. If not, give "
            "`time_unit`." * bool(reason)
        )
    factor = SECONDS[str(unit)]
    return Times(origin * factor, ticks * factor.numerator / factor.denominator, notice, guessed)


def _ticks(
    cells: pd.Series, filled: pd.Series, where: str, decimal: str | None
) -> tuple[Fraction, Array]:
    """Whole numbers are subtracted as such, since a float holds too few digits."""
    if len(filled) and (
        cells.dtype.kind in "iu"
        or (cells.dtype.kind not in "bf" and filled.str.fullmatch(r"\d{1,19}").all())
    ):
        whole = (
            filled.astype(object).map(int)
            if cells.dtype.kind not in "iu"
            else filled.astype("int64")
        )
        first = int(whole.iloc[0])
        return Fraction(first), (whole - first).astype(float).reindex(cells.index).to_numpy()
    values = to_numbers(cells, where, decimal)
    values = np.where(np.isfinite(values), values, np.nan)
    start = float(next(iter(values[np.isfinite(values)]), 0.0))
    return Fraction(start), values - start


def _unit_in(name: str) -> str | None:
    """From "t (ms)", "t/ms", "time_ms", "TimeUS", "millis" and the like."""
    suffix = re.search(r"(?:^|[\s_/.,-]|(?i:time|stamp)|[a-z](?=[A-Z]))([^\W\d_]+)$", name)
    camel = re.search(r"(?:(?i:time|stamp)|[a-z](?=[A-Z]))([^\W\d_]{2,})$", name)
    words = [unit_of(name), *(found[1] for found in (suffix, camel) if found)]
    return next(filter(None, map(unit_named, words)), None)


def _guess(origin: float, ticks: Array, name: str, dt: float | None) -> tuple[str, str]:
    """The unit, and why, if that is worth telling."""
    steps = np.abs(np.diff(ticks[np.isfinite(ticks)]))
    if not (steps > 0).any():
        return "s", ""
    step, whole = float(np.median(steps[steps > 0])), not np.any(steps % 1)
    for unit, factor in SECONDS.items() if dt else ():
        if abs(step * factor / dt - 1) < 0.05:  # type: ignore[operator]
            return unit, ", which agrees with dt" * (unit != "s")
    for unit in ("ms", "us", "ns"):
        if EPOCH[0] < origin * SECONDS[unit] < EPOCH[1]:
            return unit, " since 1970, by its size"
    if (
        whole
        and step >= 500
        and "timestamp" in name.lower()
        and not (EPOCH[0] < origin < EPOCH[1] and step % 60 == 0)
    ):
        return "us", ", as PX4 writes it"
    if SERIAL_DATES[0] < origin < SERIAL_DATES[1] and step < 0.5:
        in_seconds, in_days = (abs(x / float(f"{x:.2g}") - 1) for x in (step, step * 86400))
        if in_seconds > 1e-3 > min(in_days, abs(step * 86400 / max(round(step * 86400), 1) - 1)):
            return "days", ", as Excel's dates"
        return "s", ", though it could be Excel's dates, in days"
    doubtful = whole and step >= 10 and not EPOCH[0] < origin < EPOCH[1] and not dt
    return "s", f", so that a sample lasts {step:g} s" * doubtful


def _from_text(text: pd.Series, index: pd.Index, where: str) -> Times:
    text = text.str.replace(
        r"(\d:\d\d:\d\d)[,:](\d)|(:\d\d),(\d)",
        lambda m: f"{m[1] or m[3]}.{m[2] or m[4]}",
        regex=True,
    )
    if text.str.fullmatch(r"\d+:\d\d").all():
        raise DataError(
            f"{where}, line {text.index[0]}: {text.iloc[0]!r} may be hours and minutes, or "
            "minutes and seconds. Write h:mm:ss, or leave out `time` and give dt."
        )
    hourly = text.str.fullmatch(r"\d+:\d\d\.\d+").all()  # with a fraction it can only be mm:ss
    text = "0:" + text if hourly else text
    clock = text.str.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?").all()
    days = text.str.match(r"\d+ days?\b").any()  # as Python prints a long duration
    duration = clock or days or not re.match(r"\d+[-/.]\w+[-/.]|\d+:", text.iloc[0])
    readings = []
    for dayfirst in (False,) if duration or re.match(r"\d{4}", text.iloc[0]) else (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = _durations(text) if duration else _dates(text, dayfirst)
        if times.isna().any():
            line = times.index[times.isna()][0]
            raise DataError(f"{where}, line {line}: {text[line]!r} is not a time.")
        if re.match(r"\d+:", text.iloc[0]) and not days:  # past midnight, or past the hour
            turn = pd.Timedelta(hours=1 if hourly else 24)
            times = times + turn * (
                (times.diff() < -turn / 2).cumsum() - (times.diff() > 0.9 * turn).cumsum()
            )
        readings.append(_since_first(times, index))
    # Only differences matter, and the wrong order of day and month makes midnight last a month.
    return min(readings, key=lambda times: float(np.nansum(np.abs(np.diff(times.seconds)))))


def _durations(text: pd.Series) -> pd.Series:
    return pd.to_timedelta(text.str.replace(",", ""), errors="coerce")


def _dates(text: pd.Series, dayfirst: bool) -> pd.Series:
    form = (
        "ISO8601"
        if text.str.match(r"\d{4}-\d\d-\d\d").all() and not text.str.contains("M").any()
        else "mixed"
    )
    times = pd.to_datetime(text, format=form, dayfirst=dayfirst, utc=True, errors="coerce")
    if times.isna().any():
        return pd.to_datetime(text, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce")
    return times


def _since_first(times: pd.Series, index: pd.Index) -> Times:
    if times.isna().all():
        return Times(Fraction(0), np.full(len(index), np.nan))
    first = times.dropna().iloc[0]
    seconds = (times - first).dt.total_seconds().reindex(index).to_numpy(float, na_value=np.nan)
    return Times(Fraction(first.value, 10**9), seconds)
