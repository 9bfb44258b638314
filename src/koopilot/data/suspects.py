"""Values that are probably not what they seem."""

import numpy as np

from koopilot.checks import Array
from koopilot.data.angles import wrapped_angles

MARKERS = (-999, -999.25, -999.9, -9999, -9999.9, -99999, -999999, 9999, 99999, 999999, -32768,
           32767, 65535, 4294967295, -2147483648, 9.9e37, -9.9e37, 9.91e37)  # fmt: skip
FAR = 3  # ranges of the other values


def without_markers(values: Array, where: str) -> tuple[Array, list[str]]:
    """A logger's code for "no value" becomes NaN, if it lies far from all else in its column."""
    values = np.where(np.isfinite(values), values, np.nan)
    marked = np.isin(values, MARKERS)
    others = values[~marked & np.isfinite(values)] if marked.any() else np.zeros(0)
    if len(others) < 2 or not np.ptp(others):
        return values, []
    marked &= np.maximum(others.min() - values, values - others.max()) > FAR * np.ptp(others)
    if not marked.any():
        return values, []
    notice = (
        f"{where}: {values[marked][0]:g} is taken to mark a missing value, in {marked.sum()} "
        f"row(s) from data row {marked.argmax() + 1} on."
    )
    return np.where(marked, np.nan, values), [notice]


def wrapping(runs: list[Array], names: list[str]) -> list[str]:
    return [
        f"{names[i]!r} looks like an angle that wraps from {lowest + period:.4g} to {lowest:.4g}. "
        "The default learner allows for that; for another, unwrap it first."
        for i, lowest, period in wrapped_angles(runs)
    ]
