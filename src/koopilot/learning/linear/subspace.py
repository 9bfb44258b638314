"""Hidden states of any order, shared by all outputs: predictor-based subspace identification.

A long linear regression predicts the next reading from the past. Its weights give the projection of
the future outputs, along the future inputs and innovations, onto that past; the strongest
directions of this oblique projection are the states (Chiuso 2007). Unlike the open-loop forms, it
holds for a log taken in closed loop.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d

from koopilot.checks import Array, Index
from koopilot.learning.preparation import ROWS, Record
from koopilot.learning.structure import Fold, Structure, Tap, tapped

DEPTH = 40  # in strides
READINGS_PER_WEIGHT = 10  # the fewest for which a size is tried
OVERSAMPLED = 15  # a log that takes far more to move by its standard deviation is oversampled


def strides(record: Record) -> list[int]:
    """The log's own rate and, if it is oversampled, a slower one that averages out noise."""
    if not record.noise.any():
        return [1]
    return sorted({1, max(int(record.characteristic_times.min()) // OVERSAMPLED, 1)})


class Past:
    """The record's past, compressed: it gives a model structure of any order below `most`."""

    def __init__(self, record: Record, taps: tuple[Tap, ...], stride: int) -> None:
        self.record, self.taps, self.stride = record, taps, stride
        samples, n = record.rounded, record.frame.n
        self.samples = replace(samples, u=tapped(samples, taps))
        self.angles = [i for i, *_ in record.frame.turns]
        by_data = len(samples) // (stride * READINGS_PER_WEIGHT * (n + len(taps)))
        self.depth = max(min(DEPTH, samples.longest // (5 * stride), by_data), 1)
        by_data = int(np.sqrt(len(samples) * n / READINGS_PER_WEIGHT)) - n
        self.most = max(min(self.depth * n, by_data, 60), min(2, self.depth * n))
        self._states = cache(self._states_without)

    def structure(self, hidden: int, fold: Fold | None = None) -> Structure:
        if not hidden:
            return Structure(self.samples, self.taps)

        def states(fold: Fold | None) -> Array:
            return self._states(fold)[:, : self.record.frame.n + hidden]

        samples = replace(self.samples, x=states(fold), y=self.samples.x)
        return Structure(samples, self.taps, self.depth * self.stride, states=states)

    def _states_without(self, fold: Fold | None) -> Array:
        """[filtered readings, hidden states], the latter of unit variance and strongest first."""
        n, signals, every = self.record.frame.n, self._signals, np.arange(len(self.samples.x))
        seen = self.samples if fold is None else self.samples.split(*fold)[0]
        settled = seen.after(self.samples, self.depth * self.stride)
        rows = settled.draw(ROWS, np.random.default_rng(0))
        weights, innovation = _regress(self._lagged(rows, 1), signals[rows, :n])

        # A Kalman filter's output: the less of an innovation is noise, the more of it is taken up.
        noise = np.minimum(self.record.noise**2 / self.stride / innovation**2, 1)
        y = signals[:, :n] - noise * (signals[:, :n] - self._filtered(every, 1, weights))

        # The hidden states are what the forecasts hold beyond those readings.
        forecaster = self._forecaster(weights)
        known = np.c_[np.delete(y, self.angles, axis=1), np.ones(len(y))]
        forecasts = self._lagged(rows, 0) @ forecaster
        shared = np.linalg.lstsq(known[rows], forecasts)[0]
        _, strengths, directions = np.linalg.svd(forecasts - known[rows] @ shared, False)
        basis = directions.T * np.sqrt(len(rows)) / (strengths + 1e-9 * (strengths[0] or 1))
        basis = basis[:, : self.most]
        hidden = self._filtered(every, 0, forecaster @ basis) - known[:, :-1] @ shared[:-1] @ basis
        y[:, self.angles] = self.samples.x[:, self.angles]
        return np.c_[y, hidden]

    def _forecaster(self, weights: Array) -> Array:
        """From the past up to now, to what it adds to the readings 1, 2, ... strides on.

        The regression gives y_{k+j} from the samples before it. Those up to k enter directly, and
        through the forecasts of y_{k+1} to y_{k+j-1}. The input at k counts as future.
        """
        n = weights.shape[1]
        blocks, ahead = weights.reshape(self.depth, -1, n), list[Array]()
        for j in range(self.depth):
            direct = np.concatenate([blocks[j:], 0 * blocks[:j]])
            direct[0, n:] = 0
            ahead.append(direct + sum(ahead[j - 1 - i] @ blocks[i, :n] for i in range(j)))
        return np.concatenate(ahead, axis=-1).reshape(-1, self.depth * n)

    @cached_property
    def _signals(self) -> Array:
        """[y, u] averaged over a stride. A wrapped angle gives its speed, which has no turns."""
        y, u, stride, angles = (
            self.samples.x.copy(),
            self.samples.u.copy(),
            self.stride,
            self.angles,
        )
        for first, end in self.samples.spans if stride > 1 or angles else ():
            run = slice(first, end + 1)
            y[run, angles] = np.diff(y[run, angles], axis=0, prepend=y[[first]][:, angles])
            y[run] = uniform_filter1d(y[run], stride, axis=0, mode="nearest")
            u[run] = uniform_filter1d(u[run], stride, axis=0, mode="nearest", origin=-(stride // 2))
        y[:, angles] /= y[:, angles].std(axis=0)
        return np.c_[y, u]

    def _earlier(self, rows: Index, strides: int) -> Array:
        """The signals so long before, or at the start of their run."""
        first = self.samples.run_edges[0][rows]
        return self._signals[np.maximum(rows - self.stride * strides, first)]

    def _lagged(self, rows: Index, newest: int) -> Array:
        return np.hstack([self._earlier(rows, newest + j) for j in range(self.depth)])

    def _filtered(self, rows: Index, newest: int, weights: Array) -> Array:
        """`_lagged(...) @ weights`, without holding every lag of a long record at once."""
        blocks = weights.reshape(self.depth, -1, weights.shape[1])
        return np.asarray(sum(self._earlier(rows, newest + j) @ b for j, b in enumerate(blocks)))


def _regress(past: Array, y: Array) -> tuple[Array, Array]:
    """Least-squares weights, and each output's RMS innovation."""
    past, y = past - past.mean(axis=0), y - y.mean(axis=0)
    gram = past.T @ past / len(past) + 1e-11 * np.eye(past.shape[1])
    weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), past.T @ y / len(past))
    return weights, np.sqrt(np.mean((y - past @ weights) ** 2, axis=0)) + 1e-9
