"""What a network does beyond its data: it goes on as a stable linear model, past some bounds.

The predictor is then that model plus a bounded term, so no bounded input can drive a run away. But
between the data and the bounds a network may make up a steady state, which catches any run that
comes near. No held-out data show that, so the bounds are tried on the model itself.
"""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning.assembly import STARTS
from koopilot.learning.linearisation import TIME_CONSTANTS
from koopilot.learning.projection import project
from koopilot.model.frame import Frame
from koopilot.model.lifting import ExtrapolationBounds, Lifting

LEEWAYS = (1 / 2, 1 / 4, 1 / 8, 0)  # from the data to the bounds, as shares of the data's range


def bounded(change: Lifting, frame: Frame, visited: Array, radius: float) -> Lifting:
    """x+ - x with the widest bounds that catch the fewest runs.

    `visited` has rows [s, v] from all over the data, and `radius` is the linear model's spectral
    radius. If that is infinite, no run is expected back.
    """
    low, high = visited.min(axis=0), visited.max(axis=0)
    span, beyond = high - low, _stable_slopes(change, frame, visited, radius)
    anywhere = np.random.default_rng(0).uniform(-LEEWAYS[0], 1 + LEEWAYS[0], (STARTS, len(low)))
    starts = (low + anywhere * span)[:, : frame.m]
    steps = round(TIME_CONSTANTS / (1 - radius)) if radius < 1 else 0
    caught = {}
    for leeway in LEEWAYS:
        sides = np.minimum(low - leeway * span, 0), np.maximum(high + leeway * span, 0)
        one = replace(change, bounds=ExtrapolationBounds(*sides, np.zeros(len(low), bool), beyond))
        caught[one] = _caught(one, frame, visited, starts, steps)
        if not caught[one]:
            break
    return min(caught, key=caught.__getitem__)


def _caught(change: Lifting, frame: Frame, visited: Array, s: Array, steps: int) -> int:
    """How many runs from these states, at the mean input, do not end among the data's outputs."""
    v, y = np.tile(visited[:, frame.m :].mean(axis=0), (len(s), 1)), visited[:, : frame.n]
    for _ in range(steps):
        s = frame.shift(s, s[:, : frame.order] + change(np.hstack([s, v])), v)
    back = (s[:, : frame.n] >= y.min(axis=0)) & (s[:, : frame.n] <= y.max(axis=0))
    return int(np.sum(~back.all(axis=1)))


def _stable_slopes(change: Lifting, frame: Frame, visited: Array, radius: float) -> Array:
    """Of the linear model that fits the network best on the data, shrunk until it is stable."""
    centred, A = visited - visited.mean(axis=0), frame.shift_matrix()[:, : frame.m]
    slopes = project(centred, change(visited), centred, 1e-9 * np.eye(visited.shape[1])).T
    stay, shrinking = A[: frame.order].copy(), 1e-4
    A[: frame.order] += slopes[: frame.m].T
    while np.abs(np.linalg.eigvals(A)).max() > (1 + radius) / 2:
        A[: frame.order], shrinking = (1 - shrinking) * A[: frame.order], 1.5 * shrinking
    slopes[: frame.m] = (A[: frame.order] - stay).T
    return slopes
