"""Where the search for a transfer function begins: rough poles, and the dead times that suit them.

Both sides of F(δ) y = B u are filtered by (a / (δ + a))^order, the state-variable filter. That
makes the equation a regression, which is cheap to solve for every dead time at once.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from koopilot.checks import Array, Index
from koopilot.learning.linear.likelihood import Channel
from koopilot.learning.linear.transfer import CALM, LATEST, Form, Transfer

PACES = (1 / 27, 1 / 9, 1 / 3, 1)  # the filter's time constants, in characteristic times
SHAPES = ((1, 0), (2, 0), (2, 1))  # poles and zeros
TWO_MODES = (4, 3)  # a second resonance, which a search by one pole at a time can miss
ROWS = 1500  # in a regression
SPACING = 1.03  # between the longer dead times that are tried


def starts(channel: Channel) -> Iterator[Transfer]:
    longest = LATEST[True] * channel.longest
    grid = np.unique((SPACING ** np.arange(np.log(longest + 1) / np.log(SPACING))).astype(int)) - 1
    # A few bumps leave so many terms open, and the search would spend them on a drift.
    shapes = (*SHAPES, TWO_MODES) if channel.travel >= sum(TWO_MODES) else SHAPES
    for pace in sorted({max(share * channel.characteristic_time, 1.0) for share in PACES}):
        for order, zeros in shapes:
            roots, dead_times = _regressed(channel, 1 / pace, order, zeros, grid)
            rising = roots[(roots.imag == 0) & (roots.real > 0)][:1]
            options = [(Form(order, zeros), -np.abs(roots.real) + 1j * roots.imag)]
            if len(rising):
                lags = -np.abs(roots[roots != rising[0]])
                options.append((Form(len(lags), zeros, unstable=True), np.r_[lags, rising]))
            for form, roots in options:
                for at_rest in (True, False):
                    form = form._replace(at_rest=at_rest)
                    yield Transfer.with_lags(channel, form, roots, dead_times, CALM)


def _regressed(
    channel: Channel, rate: float, order: int, zeros: int, grid: Index
) -> tuple[np.ndarray, Array]:
    """F's roots in s, and the dead times."""
    y, first, inputs = channel.y, channel.first, channel.u.shape[1]
    edges = np.unique(first)[1:]
    signals = [np.c_[y - y[first], channel.moves]]
    for _ in range(order):
        runs = np.split(signals[-1], edges)
        signals.append(np.vstack([lfilter([0, rate], [1, rate - 1], run, axis=0) for run in runs]))
    rows = np.unique(np.linspace(0, len(y) - 1, ROWS).astype(int))
    age = rows - first[rows]
    fading = (1 - rate) ** age  # what a start away from rest leaves behind
    known = [signal[rows, 0] for signal in signals[1:]]
    known += [np.ones(len(rows)), y[first[rows]], *channel.u[first[rows]].T]
    known += [age**power * fading for power in range(order)]

    def drives(i: int, dead_times: Index) -> Array:
        """(dead times, rows, terms)"""
        then = np.maximum(rows - dead_times[:, None], first[rows])
        return np.stack([signals[order - k][then, 1 + i] for k in range(zeros + 1)], axis=-1)

    def regressors(leaving: int | None) -> Array:
        others = [drives(i, found[[i]])[0] for i in range(inputs) if i != leaving]
        return np.column_stack([*known, *others])

    found, target = np.zeros(inputs, int), signals[0][rows, 0]
    for i in list(range(inputs)) * min(inputs, 2):
        directions, strengths, _ = np.linalg.svd(regressors(i), full_matrices=False)
        basis = directions[:, strengths > 1e-9 * strengths[0]]
        left, tried = target - basis @ (basis.T @ target), drives(i, grid)
        shared, cross = basis.T @ tried, left @ tried
        gram = tried.mT @ tried * (1 + 1e-9 * np.eye(zeros + 1)) - shared.mT @ shared
        weights = np.linalg.solve(gram + 1e-12 * np.eye(zeros + 1), cross[..., None])[..., 0]
        found[i] = grid[np.sum(weights * cross, axis=1).argmax()]

    weights = np.linalg.lstsq(regressors(None), target)[0][:order]
    poles = 1 - rate + rate * np.roots(np.r_[1, -weights]).astype(complex)
    poles = np.where((poles.imag == 0) & (poles.real < 0.01), 0.01, poles)
    return np.log(poles), found + (order - 1.0 - zeros)
