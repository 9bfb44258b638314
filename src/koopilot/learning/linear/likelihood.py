"""How probable one output's readings are under a transfer function and a disturbance.

With δ = q - 1 as the discrete derivative, and each input delayed by its dead time,

    F(δ) x = Σ B(q) u + load + bias,        y = x + drift + noise.

The noise is white, the load and the drift are first-order autoregressions, and the bias is a
constant of each run. A Kalman filter turns the readings into independent innovations, which gives
the exact likelihood, in open and in closed loop and for an unstable F too. The innovations are
linear in B, so B is solved for by least squares (Harvey 1989, section 3.4).
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.learning.compiling import compiled


@dataclass(frozen=True, eq=False)
class Channel:
    """One output and all inputs, standardised, with the runs end to end."""

    y: Array  # NaN where a reading is withheld
    u: Array
    first: Index  # for each row, the first of its run
    characteristic_time: float  # the samples in which the output moves by a standard deviation
    noise: float  # roughly; it only sets the scale of the priors

    @cached_property
    def count(self) -> int:
        return int(np.isfinite(self.y).sum())

    @cached_property
    def ages(self) -> Index:
        """The rows since each one's run began."""
        return np.arange(len(self.y)) - self.first

    @cached_property
    def longest(self) -> int:
        return int(self.ages.max())

    @cached_property
    def moves(self) -> Array:
        """The inputs, less the values with which their run began."""
        return self.u - self.u[self.first]

    @cached_property
    def travel(self) -> float:
        """How many times the inputs cross their range. Without inputs, there is no end to it."""
        crossings = np.abs(np.diff(self.u, axis=0)).sum(axis=0) / (np.ptp(self.u, axis=0) + 1e-300)
        return max(float(crossings.sum()), 1.0) if self.u.size else np.inf

    def delayed(self, i: int, samples: float) -> Array:
        """Input i's moves so much later. A fraction lies between the two nearest samples."""
        whole, fraction = divmod(min(samples, self.longest), 1)
        rows, moves = np.arange(-int(whole), len(self.y) - int(whole)), self.moves[:, i]
        newer, older = (moves[np.maximum(rows - age, self.first)] for age in (0, 1))
        return newer + fraction * (older - newer)


class Colour(NamedTuple):
    """An autoregression of first order. Its step is in units of the sensor's noise."""

    step: float
    pole: float


class Innovations(NamedTuple):
    errors: Array  # scaled so that the least sum of squares is the greatest likelihood
    numerators: Array  # (inputs, terms): B on the input and its backward differences
    covariance: Array  # of those, given everything else
    noise: float  # the deviation of the white noise

    @property
    def deviance(self) -> float:
        """-2 log likelihood, up to a constant."""
        return len(self.errors) * float(np.log(np.mean(self.errors**2) + 1e-300))


def innovations(
    channel: Channel,
    denominator: Array,
    unit: float,
    dead_times: Array,
    terms: int,
    colours: tuple[Colour, Colour],
    at_rest: bool,
) -> Innovations:
    """
    denominator: F's coefficients after the leading 1.
    unit: a load that moves the output by about its standard deviation.
    colours: of the load, in that unit, and of the drift.
    at_rest: whether each run begins at rest under its first input. If not, its first state and the
        inputs before it are unknown, to about the data's standard deviation.
    """
    order, (load, drift) = len(denominator), colours
    drives = [
        drive
        for i, dead_time in enumerate(dead_times)
        for drive in _differences(channel, channel.delayed(i, dead_time), terms)
    ]
    count, age = len(drives), channel.ages
    if not at_rest:
        drives += [unit * np.clip(dead_time - age, 0, 1) for dead_time in dead_times]

    level = np.r_[1, denominator, 0, 0]  # the rest at y = 1, as [x, bias, load, drift]
    prior = np.outer(level, level)
    if not at_rest:
        rate = max(
            np.max(np.abs(denominator) ** (1 / np.arange(1, order + 1))),
            1 / channel.characteristic_time,
        )
        prior += np.diag(np.r_[rate ** np.arange(order), unit, 0, 0] ** 2)
    whitened, scales = _filter(
        channel.y,
        np.array(drives).reshape(-1, len(age)),
        channel.first,
        denominator,
        np.array([comb(order - 1, k) for k in range(order)], float),
        np.array([load.pole, drift.pole]),
        np.array([unit * load.step, drift.step]) ** 2,
        prior / channel.noise**2,
    )
    y, regressors = whitened[0], -whitened[1:]
    gram = regressors @ regressors.T
    shrinking = channel.noise**2 * (np.arange(len(gram)) >= count)
    size = np.sqrt(gram.diagonal() + shrinking + 1e-300)
    balanced = (gram + np.diag(shrinking)) / size / size[:, None] + 1e-13 * np.eye(len(gram))
    inverse = np.linalg.inv(balanced) / size / size[:, None]
    weights = inverse @ (regressors @ y)
    errors = y - weights @ regressors
    noise = float(np.sqrt(np.mean(errors**2)))
    return Innovations(
        errors * np.exp(-np.mean(np.log(scales))),
        weights[:count].reshape(-1, terms),
        noise**2 * inverse[:count, :count],
        noise,
    )


def _differences(channel: Channel, signal: Array, terms: int) -> list[Array]:
    found = [signal]
    for _ in range(terms - 1):
        found.append(found[-1] - found[-1][np.maximum(np.arange(len(signal)) - 1, channel.first)])
    return found


@compiled
def _filter(
    y: Array,
    drives: Array,
    first: Index,
    denominator: Array,
    entry: Array,
    poles: Array,
    variances: Array,
    prior: Array,
) -> tuple[Array, Array]:
    """Innovations of unit variance: of y with no input, then of zero readings under each drive.

    Also the scales that gave them that. The state is [x in observer form, bias, load, drift].
    """
    order, size, columns = len(denominator), len(denominator) + 3, 1 + len(drives)
    whitened, scales, count = np.empty((columns, len(y))), np.empty(len(y)), 0
    # Columns 0 to size - 1 hold the covariance, and the others a state for each signal.
    width = size + columns
    table, errors = np.zeros((size, width)), np.zeros(width)
    for k in range(len(y)):
        if first[k] == k:
            for i in range(size):
                for j in range(width):
                    table[i, j] = prior[i, j] if j < size else 0.0
        if y[k] == y[k]:
            variance = 1 + table[0, 0] + 2 * table[0, size - 1] + table[size - 1, size - 1]
            scale = 1 / np.sqrt(variance)
            for j in range(width):
                errors[j] = -(table[0, j] + table[size - 1, j]) * scale
            errors[size] += y[k] * scale
            for i in range(size):
                gain = -errors[i]
                for j in range(width):
                    table[i, j] += gain * errors[j]
            for j in range(columns):
                whitened[j, count] = errors[size + j]
            scales[count], count = scale, count + 1

        for j in range(width):  # A times the table
            x = table[0, j]
            for i in range(order):
                table[i, j] += table[i + 1, j] - denominator[i] * x
            table[order - 1, j] += table[order + 1, j]
            table[size - 2, j] *= poles[0]
            table[size - 1, j] *= poles[1]
        for j in range(size):  # the covariance times A'
            x = table[j, 0]
            for i in range(order):
                table[j, i] += table[j, i + 1] - denominator[i] * x
            table[j, order - 1] += table[j, order + 1]
            table[j, size - 2] *= poles[0]
            table[j, size - 1] *= poles[1]
            for i in range(j):  # rounding must not make it lopsided
                table[i, j] = table[j, i]
        table[size - 2, size - 2] += variances[0]
        table[size - 1, size - 1] += variances[1]
        for j in range(columns - 1):
            for i in range(order):
                table[i, size + 1 + j] += entry[i] * drives[j, k]
    return whitened[:, :count], scales[:count]
