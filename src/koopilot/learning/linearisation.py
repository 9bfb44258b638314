"""A model near its equilibrium: its integrators, gains and settling times."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.model.characteristics import SETTLED

POINTS = 1024  # of a step response
TIME_CONSTANTS = 12  # in a response that is followed to its end
MOST_INTEGRATORS = 12  # those of a rigid body in space
SLIGHT = 0.1  # of a response: a leak or an integrator that changes it by less is taken for none


class Linearisation(NamedTuple):
    """s+ = A s + B v, in standardised units, for one output: entry `row`."""

    A: Array
    B: Array  # a column for each input
    row: int
    poles_at_1: int
    integrators: np.ndarray  # how many of those lie between each input and this output
    dead_times: Array  # in samples, as they are reported
    ages: Array  # the samples by which each input reaches B
    least_rate: float = 1e-9  # a mode that dies out more slowly is taken not to

    @property
    def rate(self) -> float:
        """At which its slowest mode dies out, integrators aside. Negative if one grows."""
        poles = np.linalg.eigvals(self.A)
        poles = poles[np.argsort(np.abs(poles - 1))[self.poles_at_1 :]]
        return -float(np.log(np.abs(poles).max(initial=0.5)))

    def response(self, stride: int) -> Array:
        """To a unit step in each input, every `stride` samples and without the dead time."""
        size, inputs = self.B.shape
        held = np.block([[self.A, self.B], [np.zeros((inputs, size)), np.eye(inputs)]])
        return _powers(np.eye(size + inputs)[self.row], held, stride)[:, size:]

    def figures(self) -> Array:
        """Rows of gains, settling times and dead times, with times in samples.

        Behind k integrators they are those of the step response's k-th difference.
        """
        chain, (A, B, C) = self._separated()
        change, rate = A - np.eye(len(A)), self.rate
        lasting = np.linalg.lstsq(change, B, rcond=1e-15)[0]
        gains = np.vstack([-C @ lasting, *chain])[self.integrators, np.arange(B.shape[1])]
        if rate < self.least_rate:
            return np.array([gains, np.full(len(gains), np.inf), self.dead_times])
        stride = int(np.ceil(TIME_CONSTANTS / rate / POINTS))
        decay, settling = _powers(C, A, stride), []
        for k, column, gain in zip(self.integrators, lasting.T, gains, strict=True):
            transient = decay @ np.linalg.matrix_power(change, k) @ column
            settling.append(stride * _last_outside(np.abs(transient / gain)))
        return np.array([gains, settling + self.ages, self.dead_times])

    def with_integrators(self, steps: int, most: int = MOST_INTEGRATORS) -> "Linearisation":
        """Those that a run of so many steps cannot tell from exact ones.

        Poles that are all at 1 move far apart at the least error, so it is the coefficients of
        their polynomial that must be small.
        """
        poles = np.linalg.eigvals(self.A) - 1
        poles, count = np.r_[poles[np.argsort(np.abs(poles))], np.inf], 0
        ramps = np.cumprod(steps / np.arange(1, min(len(self.A), most) + 1))
        for k in range(1, len(ramps) + 1):
            apart = abs(poles[k]) > 2 * abs(poles[k - 1])
            if apart and (np.abs(np.poly(poles[:k])[1:]) * ramps[:k] < SLIGHT).all():
                count = k
        found = self._replace(poles_at_1=count, least_rate=SLIGHT / steps)
        parts = np.reshape(found._separated()[0], (count, self.B.shape[1])).T * ramps[:count]
        shown = np.abs(parts) > SLIGHT * np.abs(self.response(1)[: steps + 1]).max()
        return found._replace(integrators=(shown * np.arange(1, count + 1)).max(axis=1, initial=0))

    def _separated(self) -> tuple[list[Array], tuple[Array, Array, Array]]:
        """The transfer function's coefficients of 1/δ, 1/δ², ..., and (A, B, C) of the rest."""
        k, distances = self.poles_at_1, np.sort(np.abs(np.linalg.eigvals(self.A) - 1))
        if not k:
            return [], (self.A, self.B, np.eye(len(self.A))[self.row])
        edge = np.r_[distances, np.inf][k - 1 : k + 1].mean()
        T, Z, _ = scipy.linalg.schur(self.A, sort=lambda re, im: np.hypot(re - 1, im) < edge)
        X = T[:k, k:] * 0
        if X.size:
            X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        B, C, N = Z.T @ self.B, Z[self.row], T[:k, :k] - np.eye(k)
        chain = [C[:k] @ np.linalg.matrix_power(N, j) @ (B[:k] - X @ B[k:]) for j in range(k)]
        return chain, (T[k:, k:], B[k:], C[:k] @ X + C[k:])


def _powers(row: Array, A: Array, stride: int) -> Array:
    """The row times A to the powers 0, stride, 2 stride, ..."""
    leap, rows = np.linalg.matrix_power(A, stride), row[None]
    while len(rows) < POINTS:
        rows, leap = np.vstack([rows, rows @ leap]), leap @ leap
    return rows


def _last_outside(excess: Array) -> float:
    """Where it last comes down through the band's edge."""
    outside = np.flatnonzero(~(excess <= SETTLED))
    if not len(outside) or outside[-1] == len(excess) - 1:
        return np.inf if len(outside) else 0.0
    k = outside[-1]
    return float(k + (excess[k] - SETTLED) / (excess[k] - excess[k + 1]))
