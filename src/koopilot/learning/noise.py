"""Measuring the sensors' noise on the training record.

A high-order difference all but removes a smooth signal and keeps white noise, so it bounds the
noise from above. It is taken of the readings and of what a model misses of them, and the lower
bound counts. Noise is there all the time, so a record with stretches free of it is clean. A
sensor that reads in whole counts has at least their rounding error.
"""

import math

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import SOME_ROWS, Samples
from koopilot.data.trajectories import Trajectories
from koopilot.learning.assembly import with_findings
from koopilot.model.model import Model

ORDER = 6
FEWEST_LEVELS = 4
CLEAN = 3e-4  # of the standard deviation: a lower estimate is the method's floor, not the sensor's
NORMAL_QUANTILES = {0.05: 0.0627, 0.5: 0.6745}  # of |x| for a standard normal x


def sensor_noise(samples: Samples, residuals: Array | None = None) -> Array:
    """Each sensor's deviation, on a standardised record.

    `residuals` (runs, steps, n) are a model's free-run errors on it, NaN past a run's end.
    """
    y, order = samples.readings, min(ORDER, samples.longest)
    last = samples.draw(SOME_ROWS, np.random.default_rng(0), order - 1) + 1
    signals = [y[last[:, None] + np.arange(-order, 1)]]
    steps = 0 if residuals is None else np.isfinite(residuals).all(axis=2).sum(axis=1).max()
    if residuals is not None and steps > 1:  # the errors of short runs allow a lower order only
        stretches = np.lib.stride_tricks.sliding_window_view(
            residuals, min(order + 1, steps), axis=1
        )
        stretches = stretches.reshape(-1, *stretches.shape[2:]).mT
        stretches = stretches[np.isfinite(stretches).all(axis=(1, 2))][:SOME_ROWS]
        if len(stretches) > 10:
            signals.append(stretches)
    quiet, typical = np.min([_bounds(signal) for signal in signals], axis=0)
    counts = np.array([_count(column) for column in y[last].T])
    noise = np.where((quiet < CLEAN) & (counts == 0), 0, typical)
    # A reading that mostly stands still errs by whole counts now and then, which a median misses.
    coarse = (counts > 0) & (_stands_still(signals[0]).mean(axis=0) > 1 / 2)
    flickers = [np.mean(np.minimum(_sizes(signal), 3 * counts) ** 2, axis=0) for signal in signals]
    noise = np.where(coarse, np.sqrt(np.min(flickers, axis=0)), noise)
    noise = np.maximum(noise, counts / np.sqrt(12))
    return np.where(noise > CLEAN, noise, 0)


def with_resolutions(model: Model, data: Trajectories) -> Model:
    """The count of each sensor that is coarser than its noise goes into `training.choices`."""
    if model.noise is None:
        return model
    counts = enumerate(map(_count, max(data.states, key=len)[:SOME_ROWS].T))
    coarse = {f"resolution_{i}": count for i, count in counts if count > model.noise[i] > 0}
    return with_findings(model, coarse) if coarse else model


def _count(readings: Array) -> float:
    """The step between a sensor's levels, or zero if it has none.

    Interpolation adds readings between the levels, but those seldom repeat. A clean ramp has even
    steps too, but never reads the same twice and never skips one.
    """
    levels, repeats = np.unique(readings, return_counts=True)
    for fewest in (1, max(len(readings) // 100, 2) + 1, 2):
        gaps = np.diff(levels[repeats >= fewest])
        if len(gaps) >= FEWEST_LEVELS:
            multiples = gaps / gaps.min()
            whole = np.mean(np.abs(multiples - np.round(multiples)) < 0.05) > 0.9
            ramp = repeats.max() == 1 and multiples.max() < 1.5
            if whole and not ramp:
                return float(gaps.min())
    return 0.0


def _sizes(signal: Array) -> Array:
    """Of the differences, scaled so that white noise keeps its deviation."""
    order = signal.shape[1] - 1
    return np.abs(np.diff(signal, order, axis=1)[:, 0]) / math.sqrt(math.comb(2 * order, order))


def _stands_still(signal: Array) -> np.ndarray:
    """At a limit or within one count; or on a straight line, as between two polled readings."""
    steps = np.diff(signal, axis=1)
    straight = np.abs(np.diff(steps, axis=1)) < 1e-3 * np.abs(np.diff(steps, axis=1)).max(
        axis=1, keepdims=True, initial=0
    )
    return (steps == 0).any(axis=1) | straight.any(axis=1)


def _bounds(signal: Array) -> Array:
    """For each sensor, the bound from its quietest stretches and from a typical one."""
    sizes, stuck = _sizes(signal), _stands_still(signal)
    sizes = np.where(stuck & ~stuck.all(axis=0), np.nan, sizes)
    return np.array([np.nanquantile(sizes, q, axis=0) / x for q, x in NORMAL_QUANTILES.items()])
