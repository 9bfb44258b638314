"""Measuring the sensors' noise on the training record.

A high-order difference all but removes a smooth signal and keeps white noise, so it bounds the
noise from above. It is taken of the readings and of what a model misses of them, and the lower
bound counts. Noise is there all the time, so a record with stretches free of it is clean. A
sensor that reads in whole counts has at least their rounding error.
"""

import math

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples

ORDER = 6
ROWS = 3000
CLEAN = 3e-4  # of the spread; below this a bound shows the method's limits, and not the sensor
NORMAL_QUANTILES = {0.05: 0.0627, 0.5: 0.6745}  # of |x| for a standard normal x


def sensor_noise(samples: Samples, misses: Array | None = None) -> Array:
    """Each sensor's deviation, on a standardised record.

    `misses` (runs, steps, n) are a model's free-run errors on it, NaN past a run's end.
    """
    y, order = samples.readings, min(ORDER, samples.longest)
    last = samples.draw(ROWS, np.random.default_rng(0), order - 1) + 1
    signals = [y[last[:, None] + np.arange(-order, 1)]]
    if misses is not None and misses.shape[1] > order:
        stretches = np.lib.stride_tricks.sliding_window_view(misses, order + 1, axis=1)
        stretches = stretches.reshape(-1, *stretches.shape[2:]).mT
        stretches = stretches[np.isfinite(stretches).all(axis=(1, 2))][:ROWS]
        signals += [stretches] * (len(stretches) > 10)
    quiet, typical = np.min([_bounds(signal) for signal in signals], axis=0)
    gaps = [np.diff(np.unique(column)) for column in y[last].T]
    count = np.array([gap.min() if 0 < 2 * len(gap) < len(last) else 0 for gap in gaps])
    noise = np.maximum(np.where(quiet < CLEAN, 0, typical), count / np.sqrt(12))
    return np.where(noise > CLEAN, noise, 0)


def _bounds(signal: Array) -> Array:
    """For each sensor, the bound from its quietest stretches and from a typical one."""
    order = signal.shape[1] - 1
    sizes = np.abs(np.diff(signal, order, axis=1)[:, 0]) / math.sqrt(math.comb(2 * order, order))
    stuck = (np.diff(signal, axis=1) == 0).any(axis=1)  # at a limit, or within one count
    sizes = np.where(stuck & ~stuck.all(axis=0), np.nan, sizes)
    return np.array([np.nanquantile(sizes, q, axis=0) / x for q, x in NORMAL_QUANTILES.items()])
