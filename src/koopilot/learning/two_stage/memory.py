"""What a model remembers of the past: nothing, delays, or hidden states behind a dead time.

Hidden states come from predictor-based subspace identification. A long linear regression predicts
the next reading from the past. Its weights give the projection of the future outputs, along the
future inputs and innovations, onto that past; the strongest directions of this oblique projection
are the states. Unlike the open-loop forms, it holds for a log taken in closed loop.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d

from koopilot.checks import Array, Index
from koopilot.data.samples import Samples
from koopilot.learning.noise import sensor_noise
from koopilot.model.frame import Frame

DEPTH, LONGEST_DEAD_TIME = 40, 100  # in strides
WORTH = 4  # the χ² that a lag must be worth to be kept: two standard deviations
READINGS_PER_WEIGHT = 10  # the fewest for which a size is tried
ROWS = 12_000  # in one regression
SAMPLES_PER_SWING = 15  # a log that takes far more to move by its spread is oversampled


class Timing(NamedTuple):
    """When an input acts, and how closely the past is read."""

    dead_times: tuple[int, ...]  # counted from the feedthrough, if there is one
    feedthrough: bool = False
    stride: int = 1


@dataclass(frozen=True, eq=False)
class Memory:
    """A record in standardised units, as a network with this memory is trained on it."""

    frame: Frame  # unitless
    samples: Samples  # the inputs are delayed already
    timing: Timing
    known_from: Index  # for each row, the first of its run whose state is known
    recent: bool = False  # whether `recent` made it


def given(samples: Samples, frame: Frame) -> Memory:
    """The readings as the state, with the user's delays."""
    return Memory(frame, samples, Timing(()), np.zeros(len(samples.x), int))


def recent(samples: Samples, frame: Frame, delays: int) -> Memory:
    """A few earlier readings as the state, to be trained over short windows.

    On a short record that no model explains well, a long free run holds few independent errors.
    Restarting from the readings gives many, and fits no starts.
    """
    memory = given(samples.with_delays(delays), replace(frame, delays=delays))
    return replace(memory, recent=True)


def swing(samples: Samples) -> int:
    """The samples that the quickest output takes to move by its spread."""
    y, lag = samples.readings, 1
    while 2 * lag < samples.longest:
        rows = samples.draw(ROWS, np.random.default_rng(0), lag)
        if (np.mean((y[rows] - y[rows - lag]) ** 2, axis=0) > 1).any():
            break
        lag += 1 + lag // 4
    return lag


def timings(samples: Samples, frame: Frame) -> list[Timing]:
    """The plausible ones: at the log's own rate, and at a slower one if it is oversampled."""
    found = []
    for stride in sorted({1, max(swing(samples) // SAMPLES_PER_SWING, 1)}):
        found.append(Timing(_dead_times(samples, frame, stride), False, stride))
    dead_times, none = found[0].dead_times, (0,) * frame.p
    if any(dead_times):  # a weak input can seem late
        found.append(Timing(none))
    if not frame.feedthrough and min(dead_times, default=2) <= 1:
        found.append(Timing(tuple(d + 1 if d > 1 else 0 for d in dead_times), True))
    return found


def neighbours(timing: Timing) -> list[Timing]:
    """A soft onset blurs a dead time, so the ones a stride either side are worth trying too."""
    shifted = [
        timing._replace(dead_times=tuple(max(d + step, 0) if d else 0 for d in timing.dead_times))
        for step in (-timing.stride, timing.stride)
    ]
    return [other for other in shifted if other != timing]


class Past:
    """The record's past, compressed: it gives a memory of any order up to `most`."""

    def __init__(self, samples: Samples, frame: Frame, timing: Timing) -> None:
        self.frame, self.timing = frame, timing
        self.samples = replace(samples, u=_delayed(samples, timing))
        self.depth = _depth(samples, frame, timing.stride, DEPTH)
        lengths = np.diff(np.r_[samples.spans[:, 0], len(samples.x)], prepend=0)
        self.first = np.repeat(np.r_[0, samples.spans[:, 0]], lengths)
        self.dead = min(max(timing.dead_times, default=0), samples.longest // 2)
        by_data = int(np.sqrt(len(samples) * frame.n / READINGS_PER_WEIGHT)) - frame.n
        self.most = max(min(self.depth * frame.n, by_data, 60), min(2, self.depth * frame.n))

    def memory(self, hidden: int) -> Memory:
        frame, samples, past = replace(self.frame, hidden=hidden), self.samples, self.dead
        if hidden:
            states = self._states[:, : frame.order]
            samples, past = replace(samples, x=states, y=samples.x), self._reach
        return Memory(frame, samples, self.timing, self.first + past)

    @property
    def _reach(self) -> int:
        return self.depth * self.timing.stride

    @cached_property
    def _states(self) -> Array:
        """[filtered readings, hidden states], the latter of unit spread and the strongest first."""
        samples, stride, depth, n = self.samples, self.timing.stride, self.depth, self.frame.n
        signals = _thinned(samples, self.frame, stride)
        rows = samples.draw(ROWS, np.random.default_rng(0), self._reach)
        past = _lagged(signals, rows - stride, stride, depth)
        weights, innovation = _regress(past, signals[rows, :n])
        blocks = weights.reshape(depth, signals.shape[1], n)

        # What the past up to now adds to the prediction j strides on. The present input is future.
        ahead: list[Array] = []
        for j in range(depth):
            direct = np.concatenate([blocks[j:], 0 * blocks[:j]])
            direct[0, n:] = 0
            ahead.append(direct + sum(ahead[j - 1 - i] @ blocks[i, :n] for i in range(j)))
        future = np.concatenate(ahead, axis=-1).reshape(-1, depth * n)

        every = np.arange(len(signals))
        expected = _filtered(signals, every - stride, stride, weights)
        # A Kalman filter's output: the less of an innovation is noise, the more of it is taken up.
        noise = np.minimum(sensor_noise(samples) ** 2 / stride / innovation**2, 1)
        y = signals[:, :n] - noise * (signals[:, :n] - expected)
        angles = [i for i, *_ in self.frame.turns]
        known = np.c_[np.delete(y, angles, axis=1), np.ones(len(y))]
        projected = _lagged(signals, rows, stride, depth) @ future
        shared = np.linalg.lstsq(known[rows], projected)[0]
        _, strengths, directions = np.linalg.svd(projected - known[rows] @ shared, False)
        basis = (directions.T * np.sqrt(len(rows)) / (strengths + 1e-9 * strengths[0]))[
            :, : self.most
        ]
        hidden = (
            _filtered(signals, every, stride, future @ basis) - known[:, :-1] @ shared[:-1] @ basis
        )
        y[:, angles] = samples.x[:, angles]
        return np.c_[y, hidden]


def _delayed(samples: Samples, timing: Timing) -> Array:
    """Each input as it acts. Before and after a run it is taken to be held."""
    u = samples.u.copy()
    for first, end in samples.spans:
        for i, dead_time in enumerate(timing.dead_times):
            rows = np.arange(first, end + 1) - dead_time + timing.feedthrough
            u[first : end + 1, i] = samples.u[rows.clip(first, end - 1), i]
    return u


def _thinned(samples: Samples, frame: Frame, stride: int) -> Array:
    """[y, u] averaged over a stride. A wrapped angle gives its speed, the same on every turn."""
    y, u = samples.x.copy(), samples.u.copy()
    angles = [i for i, *_ in frame.turns]
    for first, end in samples.spans if stride > 1 or angles else ():
        run = slice(first, end + 1)
        y[run, angles] = np.diff(y[run, angles], axis=0, prepend=y[[first]][:, angles])
        y[run] = uniform_filter1d(y[run], stride, axis=0, mode="nearest")
        u[run] = uniform_filter1d(u[run], stride, axis=0, mode="nearest", origin=-(stride // 2))
    y[:, angles] /= y[:, angles].std(axis=0)
    return np.c_[y, u]


def _depth(samples: Samples, frame: Frame, stride: int, most: int) -> int:
    """As many lags as the length of the runs and the amount of data allow."""
    by_data = len(samples) // stride // (10 * (frame.n + frame.p))
    return max(min(most, samples.longest // (5 * stride), by_data), 1)


def _lagged(signals: Array, rows: Index, stride: int, depth: int) -> Array:
    """The signals at each row and at the depth - 1 strides before it, side by side."""
    return signals[(rows[:, None] - stride * np.arange(depth)).clip(0)].reshape(len(rows), -1)


def _filtered(signals: Array, rows: Index, stride: int, weights: Array) -> Array:
    """`_lagged(...) @ weights`, without holding every lag of a long record at once."""
    blocks = weights.reshape(-1, signals.shape[1], weights.shape[1])
    return np.asarray(sum(signals[(rows - stride * j).clip(0)] @ b for j, b in enumerate(blocks)))


def _regress(past: Array, y: Array) -> tuple[Array, Array]:
    """Least-squares weights, and each output's RMS innovation."""
    past, y = past - past.mean(axis=0), y - y.mean(axis=0)
    gram = past.T @ past / len(past) + 1e-11 * np.eye(past.shape[1])
    weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), past.T @ y / len(past))
    return weights, np.sqrt(np.mean((y - past @ weights) ** 2, axis=0)) + 1e-9


def _dead_times(samples: Samples, frame: Frame, stride: int) -> tuple[int, ...]:
    """For each input, how many of its latest samples the regression is better off without.

    An input that seems to do nothing at all gets no dead time.
    """
    n, signals = frame.n, _thinned(samples, frame, stride)
    depth, reach = (
        _depth(samples, frame, stride, most) for most in (DEPTH // 2, LONGEST_DEAD_TIME)
    )
    rows = samples.draw(ROWS, np.random.default_rng(0), reach * stride)
    count, found = min(len(rows), len(samples) // stride), []
    lags = _lagged(signals, rows - stride, stride, reach).reshape(len(rows), reach, -1)
    for i in range(n, n + frame.p):
        others = np.delete(lags[..., n:], i - n, axis=2).reshape(len(rows), -1)
        fixed = np.c_[np.ones(len(rows)), lags[:, :depth, :n].reshape(len(rows), -1), others]
        table = np.c_[fixed, lags[:, ::-1, i], signals[rows, :n]]
        triangle = np.linalg.cholesky(
            table.T @ table / len(rows) + 1e-11 * np.eye(table.shape[1])
        ).T
        # With the input's latest lags last, the residual without them is a tail of the triangle.
        left = np.cumsum(triangle[::-1, -n:] ** 2, axis=0)[n - 1 : n + reach]
        criterion = count * np.log(left).sum(axis=1) - n * WORTH * np.arange(reach + 1)
        best = int(criterion.argmin())
        found.append(stride * best if best < reach else 0)
    return tuple(found)
