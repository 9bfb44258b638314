"""Rows on an even grid, with every gap bridged in which the plant cannot really have moved."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.data.clock import Clock

STILL = 0.1  # of an output's standard deviation: a change that interpolation may stand in for
NOISIEST = 0.3  # of the same: more change from one row to the next is not put down to noise
UNUSUAL = 4  # times the change that is allowed on average, which no single gap may pass
USUAL_GAP = 3.5  # intervals: for so long, an input that changed is taken to have changed late
ROWS = 100_000  # that the plant's pace is taken from


class Rows(NamedTuple):
    values: Array  # [outputs, inputs]
    same_run: np.ndarray  # for each row but the last
    linked: np.ndarray  # whether the next row is its successor
    numbers: Index  # of the file's row that each comes from


class Pace(NamedTuple):
    rows: int  # over which the outputs hardly move
    change: Array  # what counts as hardly, for each


def pace(outputs: Array) -> Pace:
    """Of rows that may hold NaN."""
    y = np.ma.masked_invalid(outputs[:ROWS])

    def squared_change(lag: int) -> Array:
        return np.ma.filled(((y[lag:] - y[:-lag]) ** 2).mean(axis=0), np.inf)

    std, rows = np.ma.filled(y.std(axis=0), 0), 0
    allowed = (STILL * std) ** 2 + np.minimum(squared_change(1), (NOISIEST * std) ** 2)
    while 2 * (lag := rows + 1 + rows // 8) < len(y) and (squared_change(lag) <= allowed).all():
        rows = lag
    return Pace(rows, np.sqrt(allowed))


def bridged(t: Array, rows: Rows, n: int, clock: Clock, source: str) -> tuple[Rows, list[str]]:
    """A lost or incomplete row is filled in: the n outputs interpolated, the inputs held.

    The readings keep their values, and move to the nearest point of the grid.
    """
    values, same_run, linked, numbers = rows
    whole = np.flatnonzero(np.isfinite(values).all(axis=1) & np.isfinite(t))
    before, after = whole[:-1], whole[1:]

    def spanned(flags: np.ndarray) -> np.ndarray:
        """Whether any step from a whole row to the next has the flag."""
        return np.diff(np.r_[0, np.cumsum(flags)][whole]) > 0

    jumps = spanned(~linked)
    gaps = np.flatnonzero((jumps | (after - before > 1)) & ~spanned(~same_run))
    if not len(gaps):
        return rows, []
    before, after, still = before[gaps], after[gaps], pace(values[:, :n])
    lengths = np.where(jumps[gaps], (t[after] - t[before]) / clock.dt, after - before)
    moved = np.abs(values[after] - values[before])
    short = (lengths >= 0) & (np.maximum(lengths, 2) < still.rows + 0.5)
    short &= (moved[:, :n] <= UNUSUAL * still.change).all(axis=1)
    short &= (lengths < USUAL_GAP) | ~moved[:, n:].any(axis=1)
    if not short.any():
        return rows, []
    before, after, lengths = before[short], after[short], lengths[short]

    # Each gap is rounded so that the errors do not add up. One of no length drops the earlier row.
    steps = np.diff(np.round(np.r_[0, np.cumsum(lengths)])).astype(int)
    copies, linked = np.ones(len(values), int), linked.copy()
    for first, end, count in zip(before, after, steps, strict=True):
        copies[first:end], copies[first], linked[first:end] = 0, count, True
    filled, place = np.repeat(values, copies, axis=0), np.cumsum(copies) - copies
    for first, end, count in zip(before, after, steps, strict=True):
        line = np.linspace(values[first, :n], values[end, :n], count, endpoint=False)
        filled[place[first] : place[first] + count, :n] = line
    notice = (
        f"{source} has {len(steps)} gap(s) or missing value(s), of up to "
        f"{lengths.max() * clock.dt:.3g}, in which the plant can hardly have moved. They are "
        f"bridged on an even grid of {clock.dt:.6g}."
    )
    same_run, linked = (np.repeat(flags, copies[:-1]) for flags in (same_run, linked))
    return Rows(filled, same_run, linked, numbers.repeat(copies)), [notice]
