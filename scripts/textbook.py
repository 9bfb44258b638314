"""The baseline for a step response: two lags and a dead time, fitted by prediction error."""

from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from koopilot.checks import Array

ORDER, PASSES = 8, 4  # of the autoregression that whitens the residual, and of fitting both in turn


def step_response(y: Array, u: Array, at_rest: bool, steps: int) -> Array:
    """To a unit step. Unless the log begins `at_rest`, its first state is fitted too."""
    t, whitener = np.arange(len(y)), np.ones(1)

    def response(shape: Array, u: Array) -> Array:
        x = np.interp(np.arange(len(u)) - abs(shape[2]) - 1, np.arange(len(u)), u - u[0])
        for pole in np.exp(-np.exp(-shape[:2].clip(-3, 12))):
            x = lfilter([1 - pole], [1, -pole], x)
        return x

    def fitted(shape: Array) -> tuple[Array, Array]:
        """The gain, the level and the first state; and the residual."""
        fading = np.exp(-np.outer(np.exp(-shape[: 0 if at_rest else 2].clip(-3, 12)), t))
        table = np.column_stack([response(shape, u), np.ones(len(y)), *fading, y])
        white = lfilter(whitener, [1], table, axis=0)
        weights = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        return weights, y - table[:, :-1] @ weights

    def errors(shape: Array) -> Array:
        return lfilter(whitener, [1], fitted(shape)[1])

    lags, dead_times = np.log([3, 10, 30, 100, 1000]), np.geomspace(0.5, len(y) / 3, 12)
    grid = [np.array([lag, lag - 1, late]) for lag, late in product(lags, dead_times)]
    for _ in range(PASSES):
        starts = sorted(grid, key=lambda shape: np.sum(errors(shape) ** 2))[:3]
        best = min(
            (least_squares(errors, start, max_nfev=40) for start in starts),
            key=lambda fit: fit.cost,
        ).x
        weights, residual = fitted(best)
        past = np.lib.stride_tricks.sliding_window_view(residual, ORDER + 1)[:, ::-1]
        whitener, grid = np.r_[1, -np.linalg.lstsq(past[:, 1:], past[:, 0])[0]], [best, *grid]
    return weights[0] * response(best, np.r_[0, np.ones(steps + 1)])[1:]
