"""Single outliers, which no model should learn."""

import numpy as np
from scipy.ndimage import median_filter

from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories

OUTLYING = 5.0  # times the change between samples that nine in ten stay below


def without_outliers(data: Trajectories, feedthrough: bool) -> tuple[Trajectories, list[str]]:
    """Each reading far from the median of its neighbours is interpolated from the others.

    A median follows steps and ramps. A jolt of an input explains a jolt of an output, so readings
    just after one are left alone. One in the same sample is a controller's answer to the reading.
    """
    usual_x, usual_u = _usual_changes(data.states), _usual_changes(data.inputs)
    states, counts = [], np.zeros(data.n, int)
    for x, u in zip(data.states, data.inputs, strict=True):
        outlying = np.zeros(x.shape, bool)
        if len(x) >= 5 and (np.abs(np.diff(x, axis=0)) > OUTLYING * usual_x).any():
            median = _median(x)
            outlying = (np.abs(x - median) > OUTLYING * usual_x) & ~_fast(x, median)
            jolts = (np.abs(u - _median(u)) > OUTLYING * usual_u + 0.5 * np.ptp(u, axis=0)).any(
                axis=1
            )
            jolted = np.convolve(jolts, [feedthrough, 1, 1, 1])[: len(x)] > 0
            outlying &= ~jolted[:, None]
            x, rows = x.copy(), np.arange(len(x))
            for column, bad in zip(x.T, outlying.T, strict=True):
                column[bad] = np.interp(rows[bad], rows[~bad], column[~bad])
        states.append(x)
        counts += outlying.sum(axis=0)
    found = [f"{k} in {name!r}" for k, name in zip(counts, data.state_names, strict=True) if k]
    if not found:
        return data, []
    notice = f"Outliers were replaced by interpolation: {', '.join(found)}."
    return data.changed(states=states), [notice]


def _median(signal: Array) -> Array:
    return median_filter(signal, (5, 1), mode="nearest")


def _fast(x: Array, median: Array) -> np.ndarray:
    """Where the signal itself moves quickly, so that its peaks stand out from their median."""
    pace = median_filter(np.abs(np.diff(x, axis=0, prepend=x[:1])), (9, 1), mode="nearest")
    return np.abs(x - median) < OUTLYING * pace


def _usual_changes(runs: list[Array]) -> Array:
    """For each column. A coarse sensor that seldom changes is judged by its smallest change."""
    changes = np.abs(np.concatenate([np.diff(run, axis=0) for run in runs]))
    if not changes.size:
        return np.full(changes.shape[1], np.inf)
    smallest = np.where(changes > 0, changes, np.inf).min(axis=0)
    return np.maximum(np.quantile(changes, 0.9, axis=0), smallest)
