"""Signals logged at different or irregular times, on one even grid. A gap in one gives NaN.

A pause so short that the plant can hardly have moved, the time `still`, is no gap.
"""

import math

import numpy as np

from koopilot.checks import Array
from koopilot.data import angles
from koopilot.data.clock import POLLED_GAP
from koopilot.data.gaps import USUAL_GAP, pace
from koopilot.errors import DataError

Signal = tuple[Array, Array]  # times, values
MOST_ROWS = 5e7


def resampled(outputs: list[Signal], inputs: list[Signal], dt: float, source: str) -> Signal:
    """The grid, and columns [outputs, inputs] over the time that all of them cover."""
    outputs, inputs = ([_in_order(signal) for signal in group] for group in (outputs, inputs))
    if any(len(t) < 2 for t, _ in outputs) or any(not len(t) for t, _ in inputs):
        return np.zeros(0), np.zeros((0, len(outputs) + len(inputs)))
    first, last = max(t[0] for t, _ in outputs + inputs), min(t[-1] for t, _ in outputs)
    if last < first:
        raise DataError(f"In {source} the columns' times do not overlap. Do their clocks agree?")
    if (last - first) / dt > MOST_ROWS:
        raise DataError(
            f"{source} lasts {last - first:.4g}, which is too many steps of resample={dt}."
        )
    grid = first + dt * np.arange(math.floor((last - first) / dt + 1e-6) + 1)
    still = min(pace(y[:, None]).rows * float(np.median(np.diff(t))) for t, y in outputs)
    columns = [_followed(*one, grid, dt, still) for one in outputs]
    columns += [_held(*one, grid, dt, still) for one in inputs]
    return grid, np.transpose(columns)


def _in_order(signal: Signal) -> Signal:
    """Without missing values. Of two at the same time, the later row counts."""
    t, values = (part[np.isfinite(signal[0]) & np.isfinite(signal[1])][::-1] for part in signal)
    t, rows = np.unique(t, return_index=True)
    return t, values[rows]


def _longest_interval(t: Array, dt: float) -> float:
    """That is not a gap. An irregular log is allowed its own long intervals."""
    intervals = np.diff(t)
    usual = np.quantile(intervals, 0.9, method="lower")
    return float(max(USUAL_GAP * np.median(intervals), POLLED_GAP * usual, dt))


def _held(t: Array, values: Array, grid: Array, dt: float, still: float) -> Array:
    """An input that is logged only when it changes has no gaps."""
    rows = np.searchsorted(t, grid + 1e-6 * dt) - 1
    means = _means(t, values, grid, dt, rows)
    if (
        len(t) < 3
        or np.all(np.diff(values) != 0)
        and np.std(np.diff(t)) > 0.5 * np.mean(np.diff(t))
    ):
        return means
    age = grid - t[rows]
    lasts = np.append(np.diff(t), grid[-1] - t[-1])[rows]
    unchanged = np.append(np.diff(values) == 0, False)[rows]
    longest = np.maximum(_longest_interval(t, dt), still * unchanged)
    return np.where((lasts > longest) & (age >= np.median(np.diff(t)) - 1e-6 * dt), np.nan, means)


def _means(t: Array, values: Array, grid: Array, dt: float, rows: np.ndarray) -> Array:
    """Over each step, of an input that changes within it, as a relay does.

    One that is logged about once in a step keeps its values, which jitter would only blur.
    """
    ends = np.r_[grid, grid[-1] + dt]
    known = np.r_[t, max(t[-1], ends[-1]) + dt]
    areas = np.r_[0, np.cumsum((values - values[0]) * np.diff(known))]
    last, changes = (
        np.searchsorted(t, ends[1:] - 1e-6 * dt) - 1,
        np.cumsum(np.diff(values, prepend=values[0]) != 0),
    )
    switches = (changes[last] > changes[rows]) & (np.median(np.diff(known)) < 0.75 * dt)
    return np.where(switches, values[0] + np.diff(np.interp(ends, known, areas)) / dt, values[rows])


def _followed(t: Array, values: Array, grid: Array, dt: float, still: float) -> Array:
    """Interpolated, and first low-pass filtered if that thins it, so that nothing aliases."""
    from scipy.signal import resample_poly

    turns = angles.wrapped_angles([values[:, None]])
    values, column = angles.unwrapped(values[:, None], turns)[:, 0], np.full(len(grid), np.nan)
    ratio = int(dt / np.median(np.diff(t)) + 0.5)
    edges = np.r_[0, np.flatnonzero(np.diff(t) > max(_longest_interval(t, dt), still)) + 1, len(t)]
    for first, end in zip(edges, edges[1:], strict=False):
        a, b = np.searchsorted(grid, [t[first] - 1e-6 * dt, t[end - 1] + 1e-6 * dt])
        fine = (
            grid[a:b]
            if ratio < 2 or b - a < 2
            else np.linspace(grid[a], grid[b - 1], ratio * (b - a - 1) + 1)
        )
        column[a:b] = (filled := np.interp(fine, t[first:end], values[first:end]))[: b - a]
        if len(fine) > b - a:
            column[a:b] = resample_poly(
                filled, 1, ratio, window=("kaiser", 10.0), padtype="antireflect"
            )
    for _, lowest, period in turns:
        column = (column - lowest) % period + lowest
    return column
