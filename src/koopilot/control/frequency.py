"""A linear loop in the frequency domain: is it stable, how near is it to instability, how good.

The plant is y = G (v + load), and any linear controller can be written D v = F r - N y. Then with
M = D + N G,

    T = M⁻¹ N G  and  S = I - T    are the sensitivities at the plant's inputs,
    y = G S load + G M⁻¹ F r,      v = -M⁻¹ N noise.

Arrays are (rows, columns, ..., frequencies), so that many controllers are judged at once.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from koopilot.checks import Array, Index

Complex = NDArray[Any]
# All is evaluated on a circle this much larger than the unit one. Integrators are then finite, and
# the harmless pole at 1 that a spare input leaves counts as stable.
SHIFT = 1e-5
SLOWEST = 3e-4  # radians a sample; below it a few frequencies suffice
LONGEST = 30_000  # samples of a time response


class Band:
    """Frequencies from 0 to π, evenly spaced in their logarithm, with more at sharp resonances.

    neutral: an oscillation that grows by less than this in a radian counts as stable.
    """

    def __init__(self, poles: Any = (), per_decade: int = 32, neutral: float = 0.0) -> None:
        rates = np.log(np.asarray(poles, complex)[np.imag(poles) > 0])
        sharp = rates[np.abs(rates.real) < 0.1 * rates.imag]
        peaks = sharp.imag + np.outer([-2, -1, 0, 1, 2], np.abs(sharp.real) + SHIFT)
        low, usual = (
            np.geomspace(SHIFT / 4, SLOWEST, 12),
            np.geomspace(SLOWEST, np.pi, 4 * per_decade),
        )
        self.omega = np.unique(np.r_[0, low[:-1], usual, peaks.ravel()].clip(0, np.pi).round(12))
        self.z = np.exp(SHIFT + (neutral + 1j) * self.omega)
        self.difference = 1 - 1 / self.z

    def response(self, A: Array, B: Array) -> tuple[Complex, Complex]:
        """(zI - A)⁻¹ B, and the characteristic function det(I - A/z)."""
        solver = Resolvent(self, A)
        return solver(B), solver.characteristic

    def stable(self, characteristic: Complex) -> np.ndarray:
        """Nyquist's test: each pole outside the circle turns that function by half a turn."""
        turns = np.angle(characteristic[..., 1:] * characteristic[..., :-1].conj())
        return np.abs(turns.sum(axis=-1)) < np.pi / 2

    def rms(self, response: Complex) -> Array:
        """Of each row's output, under unit white noise at each column (Parseval's theorem)."""
        power = (response.real**2 + response.imag**2).sum(axis=1)
        return np.sqrt(np.trapezoid(power, self.omega) / np.pi)

    def area(self, response: Complex) -> Array:
        """Σ |y_k| after a unit step, from k = 1 on, summed over rows and columns."""
        return np.abs((response / self.difference).real @ self._to_time).sum(axis=(0, 1, -1))

    @cached_property
    def _to_time(self) -> Array:
        """y_k = (2/π) ∫ Re Y cos(ωk) dω, for a Y that is straight between the frequencies.

        Each column is for one k, and is weighted by the samples that it stands for.
        """
        k = np.unique(np.geomspace(1, LONGEST, 90).round())
        by_slope = np.diff(np.cos(np.outer(self.omega, k)), axis=0) / np.diff(self.omega)[:, None]
        by_value = -np.diff(by_slope, axis=0, prepend=0, append=0)
        return 2 / np.pi * by_value / k**2 * np.gradient(k)


class Resolvent:
    """B -> (zI - A)⁻¹ B at every frequency, by back-substitution on A's Schur form."""

    def __init__(self, band: Band, A: Array) -> None:
        self.triangle, self.basis = scipy.linalg.schur(A, "complex")
        self.gaps = band.z - self.triangle.diagonal()[:, None]
        self.characteristic = np.prod(self.gaps / band.z, axis=0)

    def __call__(self, B: Array) -> Complex:
        """B is (m, ...), and the result (m, ..., frequencies)."""
        size = len(B)
        sides = self.basis.conj().T @ B.reshape(size, -1)
        x = np.empty((size, sides.shape[1], self.gaps.shape[1]), complex)
        flat = x.reshape(size, -1)
        for i in reversed(range(size)):
            known = self.triangle[i, i + 1 :].dot(flat[i + 1 :]).reshape(x.shape[1:])
            x[i] = (sides[i, :, None] + known) / self.gaps[i]
        return (self.basis @ flat).reshape(*B.shape, -1)


class Process(NamedTuple):
    """The plant."""

    G: Complex  # (n, p, frequencies)
    characteristic: Complex

    @classmethod
    def of(cls, band: Band, A: Array, B: Array, n: int) -> "Process":
        response, characteristic = band.response(A, B)
        return cls(response[:n], characteristic)


class Feedback(NamedTuple):
    """Controllers. `characteristic` is that of whatever poles D and N have."""

    D: Complex  # (p, p, ..., frequencies)
    N: Complex  # (p, n, ..., frequencies)
    F: Complex  # (p, tracked, ..., frequencies)
    characteristic: Any = 1.0


class ClosedLoop:
    """Each figure has one entry for each controller."""

    def __init__(self, band: Band, process: Process, feedback: Feedback) -> None:
        self.band, self.feedback = band, feedback
        self.G = process.G.reshape(*process.G.shape[:2], *[1] * (feedback.N.ndim - 3), -1)
        NG = product(feedback.N, self.G)
        self.inverse, determinant = inverted(feedback.D + NG)
        self.T = product(self.inverse, NG)
        self.stable = band.stable(determinant * feedback.characteristic * process.characteristic)

    @cached_property
    def loops(self) -> Complex:
        """T as a change at one input meets it, and as the same change at all inputs does."""
        own = np.einsum("ii...->i...", self.T)
        return own if len(own) == 1 else np.concatenate([own, eigenvalues(self.T)])

    @cached_property
    def _sizes(self) -> Array:
        return np.abs(self.loops).max(axis=0)

    @cached_property
    def peak(self) -> Array:
        """The largest of |S| and |T|. The gain may change by a factor of peak / (peak - 1)."""
        return np.maximum(np.abs(1 - self.loops).max(axis=0), self._sizes).max(axis=-1)

    def delay_risk(self, delay: float) -> Array:
        """Below 1, the loop bears any change of its delay up to this (the small-gain theorem)."""
        change = 2 * np.sin(np.minimum(self.band.omega * delay, np.pi) / 2)
        return (self._sizes * change).max(axis=-1)

    def chatter(self, noise: Array, spans: Array) -> Array:
        """The worst input's RMS change in a sample, as a share of its span."""
        moves = product(self.inverse, self.feedback.N) * self.band.difference
        return (self.band.rms(_columns(moves, noise)).T / spans).T.max(axis=0)

    def load_error(self, track: Index, loads: Array) -> Array:
        """Σ |y| after a step of each load."""
        S = product(self.inverse, self.feedback.D)
        return self.band.area(_columns(product(self.G[track], S), loads))

    def offset_error(self, track: Index, sensors: Index) -> Array:
        """Σ |y| after a unit step in the reading of each of these sensors."""
        inputs = product(self.inverse, self.feedback.N[:, sensors])
        return self.band.area(product(self.G[track], inputs))

    def set_point_error(self, track: Index) -> Array:
        """Σ |r - y| after a unit step of each set point."""
        followed = product(self.G[track], self._steering)
        return len(track) + self.band.area((np.eye(len(track)) - followed.T).T)

    def kick(self, spans: Array) -> Array:
        """The root of the sum of an input's squared moves after those steps, over its span."""
        return (self.band.rms(self._steering).T / spans).T.max(axis=0)

    @cached_property
    def _steering(self) -> Complex:
        return product(self.inverse, self.feedback.F)


def product(a: Any, b: Any) -> Complex:
    total = a[:, 0, None] * b[0]
    for k in range(1, len(b)):
        total = total + a[:, k, None] * b[k]
    return total


def inverted(M: Complex) -> tuple[Complex, Complex]:
    """The inverse and the determinant. LAPACK is slow on many tiny matrices."""
    if len(M) == 1:
        return 1 / M, M[0, 0]
    if len(M) == 2:
        (a, b), (c, d) = M
        determinant = a * d - b * c
        return np.array([[d, -b], [-c, a]]) / determinant, determinant
    return np.linalg.inv(M.T).T, np.linalg.det(M.T).T


def eigenvalues(M: Complex) -> Complex:
    if len(M) == 2:
        (a, b), (c, d) = M
        half_gap = np.sqrt(((a - d) / 2) ** 2 + b * c)
        return (a + d) / 2 + np.array([half_gap, -half_gap])
    return np.linalg.eigvals(np.nan_to_num(M.T)).T


def _columns(response: Complex, factors: Array) -> Complex:
    return response * factors.reshape(-1, *[1] * (response.ndim - 2))
