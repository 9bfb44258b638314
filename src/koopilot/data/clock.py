"""The sample time behind a column of stamps, and which rows follow each other without a gap."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from koopilot.checks import Array
from koopilot.errors import DataError

PATIENCE = 8  # samples within which late stamps must have caught up
SAME_RATE = 0.05
ON_GRID = 0.2  # of an interval
POLLED_GAP = 2.5  # times the interval that nine in ten stay below: any longer one is a gap


class Clock(NamedTuple):
    dt: float
    linked: np.ndarray  # for each row but the last, whether the next one is its successor
    notices: list[str]
    polled: bool = False  # whether the stamps keep to no grid; dt is then their mean interval


def read_clock(t: Array, same_run: np.ndarray, source: str) -> Clock:
    """Neighbours make up for a late or rounded stamp; after a real gap the offset stays."""
    gaps = np.where(same_run, np.diff(t), np.nan)
    known = gaps[gaps >= 0]
    uneven = DataError(
        f"The times in {source} do not rise evenly. Give `resample` a sample time or, if "
        "the samples "
        "are even and only the clock is not, leave out `time` and give `dt`."
    )
    if not (known > 0).any():
        raise uneven
    typical = float(np.median(known[known > 0]))
    linked = _linked(t, gaps, typical, 0.0)
    # Where the clock's tick is near the sample time or above it, no single step shows the rate.
    if (~linked[gaps >= 0]).sum() > 2:
        usual = known[known < 2.5 * np.quantile(known[known > 0], 0.5)]
        tick = float(known[known > 0].min()) if (known == 0).mean() > 0.1 else 0.0
        coarse = _linked(t, gaps, float(usual.mean()), tick)
        if 10 * (~coarse[gaps >= 0]).sum() <= (~linked[gaps >= 0]).sum():
            linked = coarse
    notices = _change_of_rate(gaps, linked, source)
    if not notices and _polled(gaps, linked):
        usual = known[known <= POLLED_GAP * np.quantile(known, 0.9)]
        return Clock(float(f"{usual.mean():.2g}"), linked, [], polled=True)
    if linked.sum() < 0.6 * np.isfinite(gaps).sum() or not gaps[linked].sum() > 0:
        raise DataError(notices[0]) if notices else uneven
    dt = float(gaps[linked].mean())
    if odd := int(
        np.sum(np.abs(gaps[linked] - dt) > 0.35 * dt)
        * (np.abs(gaps[linked] - typical) >= 0.499 * typical).any()
    ):
        dt = _slope(t, linked)
        notices.append(
            f"{source}: {odd} time stamp(s) look late or rounded, and no sample seems to be "
            "missing "
            f"there. The sample time is taken to be {dt:.6g}; give `dt` if you know it."
        )
    return Clock(float(f"{dt:.9g}"), linked, notices)


def _polled(gaps: Array, linked: np.ndarray) -> bool:
    """Whether time runs on, but many intervals are not whole numbers of the usual one."""
    rising = gaps[gaps > 0]
    multiples = rising / np.median(rising)
    odd = np.abs(multiples - np.maximum(np.round(multiples), 1)) > ON_GRID
    forward = np.mean(gaps[np.isfinite(gaps)] >= 0) > 0.95
    return bool(
        forward and odd.mean() > 0.1 and (~linked[gaps > 0]).sum() > max(2, len(rising) / 50)
    )


def with_rest_first(t: Array) -> Array:
    """A logger may write the rest, and then the step, under one stamp. That row goes before it."""
    steps = np.diff(t)
    if len(t) < 4 or steps[0] != 0 or np.mean(steps > 0) < 0.9:
        return t
    return np.r_[t[0] - np.median(steps[steps > 0]), t[1:]]


def _linked(t: Array, gaps: Array, dt: float, tick: float) -> np.ndarray:
    linked = (np.abs(gaps - dt) < 0.499 * dt) | ((gaps >= 0) & (gaps < 1.5 * tick))
    doubtful = (gaps >= 0) & ~linked
    reach = max(PATIENCE, 2 * int(tick / dt) + 2)
    edges = np.r_[0, np.flatnonzero(~(gaps >= 0)) + 1, len(t)]
    for stretch in np.unique(np.searchsorted(edges, np.flatnonzero(doubtful), "right")):
        first, end = edges[stretch - 1], edges[stretch]
        offset = t[first:end] - dt * np.arange(end - first)
        ahead, behind = (
            minimum_filter1d(side, reach, mode="nearest", origin=-(reach // 2))
            for side in (offset, offset[::-1])
        )
        shift = np.abs(ahead[1:] - behind[::-1][:-1])
        linked[first : end - 1] |= shift < (1.01 * tick or dt / 2)
    return linked


def _slope(t: Array, linked: np.ndarray) -> float:
    """Of the stamps against their row, within stretches.

    It averages out what the ends would not.
    """
    stretch = np.r_[0, np.cumsum(~linked)]
    count, rows, stamps = np.bincount(stretch), np.arange(len(t), dtype=float), np.nan_to_num(t)
    rows, stamps = (x - (np.bincount(stretch, x) / count)[stretch] for x in (rows, stamps))
    return float(rows @ stamps / (rows @ rows))


def _change_of_rate(gaps: Array, linked: np.ndarray, source: str) -> list[str]:
    """Refuses two rates that would pass for one, and tells of a stretch at another rate."""

    def told(before: float, after: float, row: int) -> str:
        return (
            f"In {source} the sample time changes from {before:.4g} to {after:.4g} at data row "
            f"{row + 1}. Choose one part with `rows`, or give `resample` a sample time."
        )

    rows, steps = np.flatnonzero(linked), gaps[linked]
    if len(steps) >= 10:
        drift = np.cumsum(steps - steps.mean())[4:-5]
        k = int(np.abs(drift).argmax()) + 5
        before, after = steps[:k], steps[k:]
        change = abs(after.mean() - before.mean())
        chance = np.sqrt(before.var() / k + after.var() / len(after))
        if (
            change > max(SAME_RATE * steps.mean(), 6 * chance)
            and np.abs(drift).max() > steps.mean() / 2
        ):
            raise DataError(told(before.mean(), after.mean(), rows[k]))
    for first, end in np.flatnonzero(np.diff(np.r_[0, ~linked & (gaps > 0), 0])).reshape(-1, 2):
        other = gaps[first:end]
        if len(other) >= 5 and np.ptp(other) < 0.2 * other.mean() and len(steps):
            own, usual = other.mean(), steps.mean()
            return [told(usual, own, first) if first else told(own, usual, end)]
    return []
