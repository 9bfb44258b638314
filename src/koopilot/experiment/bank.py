"""Rough models of a plant that is being tested, all kept up to date in every sample.

From each input to each output the plant is taken to be one of a fixed bank of shapes,

    y = q⁻¹⁻ᵈ (b₀ + b₁ (1 - q⁻¹)) / (1 + a₁ q⁻¹ + a₂ q⁻²) u + a disturbance,

and the disturbance to be what one of a few whitening filters removes. Only b₀ and b₁ are unknown,
so least squares on the whitened signals takes a few running sums for each candidate. That gives no
model to control by, but enough to tell whether the plant answers, and where it is heading.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from koopilot.checks import Array

DEAD_TIMES = np.unique(np.r_[0, np.geomspace(1, 270, 19).round()]).astype(int)
# Each filter is two sections (1 - q⁻¹) / (1 - pole q⁻¹), of which a pole at 1 leaves one. The first
# two suit a level that wanders, and the others a slope that does.
WHITENING = np.array([[0.985, 1], [0.8, 1], [0.94, 0.94], [0.75, 0.75]])
# A zero may lead by so many samples. It may first push the wrong way for so many of the shape's
# lags, once the test has lasted so many.
LEAD, ZERO, SEEN = 2.0, 1.3, 4.0
EXPLAINED = 0.7  # of the slow part. A model that explains less of it is following a drift
RUNNER_UP = 0.5  # of the likeliest model's evidence
REFIT = 3  # samples between two choices of the best shape
BACKFIT = 1000  # samples. By then the inputs are told apart, and summing anew would grow slow


@cache
def shapes() -> Array:
    """Rows [a₁, a₂]. Neighbours differ by less than a forecast's margin allows for."""
    poles: list[tuple[complex, complex]] = [(1, 1)]
    for lag in np.geomspace(1.5, 1500, 16).tolist():
        poles += [(np.exp(-1 / lag), np.exp(-ratio / lag)) for ratio in (1, 4, 1e3)]
    poles += [(1, np.exp(-1 / lag)) for lag in np.geomspace(0.5, 100, 9)]
    for damping, count in ((0.12, 24), (0.3, 18), (0.6, 12)):
        rate = -damping + 1j * np.sqrt(1 - damping**2)
        poles += [(z, z.conjugate()) for z in np.exp(rate / np.geomspace(0.7, 60, count))]
    return np.array([[-(a + b), a * b] for a, b in poles]).real


@cache
def lags() -> Array:
    """Each shape's slowest time constant."""
    return np.array([-1 / np.log(min(np.abs(np.roots([1, *a])).max(), 1 - 1e-9)) for a in shapes()])


class RoughModel(NamedTuple):
    b: Array
    a: Array
    dead_time: int

    @property
    def oscillates(self) -> bool:
        return bool(self.a[0] ** 2 < 4 * self.a[1] - 1e-9)

    @property
    def slowest(self) -> float:
        """Its largest real pole, or zero."""
        a1, a2 = self.a
        return 0.0 if self.oscillates else float(-a1 / 2 + np.sqrt(abs(a1**2 / 4 - a2)))

    def response(self, u: Array) -> Array:
        """From rest, a row for each of u."""
        y = lfilter([0, self.b.sum(), -self.b[1]], [1, *self.a], u)
        return np.concatenate([np.zeros(self.dead_time), y])[: len(u)]


NO_ANSWER = RoughModel(np.zeros(2), np.zeros(2), 0)


class Fit(NamedTuple):
    """The likeliest model follows the quick part of a response best. Beside it stand the one that
    follows the slow part best, and one with half the dead time, which a dead band can mimic.
    """

    models: tuple[RoughModel, ...]
    evidence: float  # twice the log of its likelihood over that of no answer at all
    uncertainty: float  # the standard error of the answer's size, as a share


class Whitener:
    """Passes a vector through all the filters."""

    def __init__(self, size: int) -> None:
        self.levels = np.zeros((2, len(WHITENING), size))

    def __call__(self, x: Array) -> Array:
        for level, poles in zip(self.levels, WHITENING.T, strict=True):
            x = x - level
            level += (1 - poles[:, None]) * x
        return x


class Bank:
    """Signals are measured from rest. `floor` is the least noise to expect of each output.

    z is a shape's delayed response to the whitened input, and d its change in a sample. Their sums
    have the axes (dead time, input, filter, shape).
    """

    def __init__(self, n: int, p: int, floor: Array) -> None:
        size = p, len(WHITENING), len(shapes())
        self.floor, self.count = floor, 0
        self.whiten_y, self.whiten_u = Whitener(n), Whitener(p)
        self.targets = np.zeros((BACKFIT if p > 1 else 0, n, len(WHITENING)))  # the first ones
        self.ring = np.zeros((len(self.targets) + DEAD_TIMES[-1] + 1, *size))
        self.z = np.zeros((len(DEAD_TIMES), *size))
        self.zz, self.zd, self.dd = np.zeros((3, *self.z.shape))
        self.zy, self.dy = np.zeros((2, n, *self.z.shape))
        self.yy = np.zeros((n, *size[:2]))
        self.chosen = np.zeros((n, p, 2), int)  # each pair's dead time and shape
        self.fits = [[Fit((NO_ANSWER,) * 3, 0.0, np.inf)] * p for _ in range(n)]

    def update(self, u: Array, y: Array) -> None:
        """With the reading y, and the input u that acted until it was taken."""
        (a1, a2), k, ring = shapes().T, self.count, self.ring
        earlier = a1 * ring[(k - 1) % len(ring)] + a2 * ring[(k - 2) % len(ring)]
        ring[k % len(ring)], self.count = self.whiten_u(u).T[..., None] - earlier, k + 1
        z = ring[(k - DEAD_TIMES) % len(ring)]
        d, self.z = z - self.z, z
        self.zz += z * z
        self.zd += z * d
        self.dd += d * d
        for i, target in enumerate(self.whiten_y(y).T):
            if k < len(self.targets):
                # One input at a time: fitted all at once, they would chase each other's errors.
                self.targets[k, i], j = target, k % len(u)
                self._backfit(i, j)
                self.fits[i][j] = self._fit(i, j)
                if k + 1 == len(self.targets):  # from here on, all sums must be up to date
                    for other in range(len(u)):
                        self._backfit(i, other)
            else:
                self._add(i, target, z, d)
                if k % REFIT == 0:
                    self.fits[i] = [self._fit(i, j) for j in range(len(u))]

    def _add(self, i: int, target: Array, z: Array, d: Array) -> None:
        """One more sample, in all the sums of an output."""
        parts = [
            fit.models[0].b @ [z[late, j, :, shape], d[late, j, :, shape]]
            for j, (fit, (late, shape)) in enumerate(zip(self.fits[i], self.chosen[i], strict=True))
        ]
        unexplained = target - np.sum(parts, axis=0) + parts  # by the other inputs
        self.zy[i] += z * unexplained[..., None]
        self.dy[i] += d * unexplained[..., None]
        self.yy[i] += unexplained**2 + self.floor[i] ** 2

    def _backfit(self, i: int, j: int) -> None:
        """Sums one pair up again, with the other inputs' present models in place of earlier ones.

        Otherwise an early mistake about one input would stay in the others' sums for good.
        """
        times, left = np.arange(self.count), self.targets[: self.count, i].copy()
        for other, (fit, (late, shape)) in enumerate(
            zip(self.fits[i], self.chosen[i], strict=True)
        ):
            if other != j:
                z = self.ring[times - DEAD_TIMES[late], other, :, shape]
                b0, b1 = fit.models[0].b
                left -= b0 * z + b1 * np.diff(z, axis=0, prepend=0)
        self.yy[i, j] = np.sum(left**2 + self.floor[i] ** 2, axis=0)
        padded = np.pad(left.T, ((0, 0), (0, DEAD_TIMES[-1] + 1)))
        shifted = padded[:, np.r_[DEAD_TIMES, DEAD_TIMES + 1][:, None] + times]
        sums = np.array([one @ self.ring[: self.count, j, f] for f, one in enumerate(shifted)])
        now, before = np.split(sums.swapaxes(0, 1), 2)
        self.zy[i, :, j], self.dy[i, :, j] = now, now - before

    def _fit(self, i: int, j: int) -> Fit:
        zz, zd, dd, zy, dy = (
            one[:, j] for one in (self.zz, self.zd, self.dd, self.zy[i], self.dy[i])
        )
        determinant, yy = 1.000001 * zz * dd - zd * zd + 1e-300, self.yy[i, j]
        b0, b1 = (dd * zy - zd * dy) / determinant, (zz * dy - zd * zy) / determinant
        # A slow zero would let a drift reverse the sign of the long-run answer.
        slowest = np.where(lags() < self.count / SEEN, ZERO * lags(), 0) + LEAD
        plausible = (b1 * b0 <= LEAD * b0 * b0) & (b1 * b0 >= -slowest * b0 * b0)
        b0, b1 = np.where(plausible, b0, zy / (zz + 1e-300)), b1 * plausible
        left = yy[:, None] - b0 * zy - b1 * dy

        def model(late: int, whitening: int, shape: int) -> RoughModel:
            b = np.array([b0[late, whitening, shape], b1[late, whitening, shape]])
            return RoughModel(b, shapes()[shape], DEAD_TIMES[late])

        def best(among: Array) -> tuple[int, ...]:
            return tuple(map(int, np.unravel_index(among.argmin(), among.shape)))

        likeliest, steady = best(left), best(left[:, :1])
        prompt = best(left[DEAD_TIMES[likeliest[0]] >= 2 * DEAD_TIMES])
        evidence, promptly = (
            self.count * np.log(yy.min() / left[one]) for one in (likeliest, prompt)
        )
        steady = steady if left[steady] < (1 - EXPLAINED) * yy[0] else likeliest
        prompt = prompt if promptly > RUNNER_UP * evidence else likeliest
        self.chosen[i, j], least = likeliest[::2], left.item(likeliest)
        uncertainty = np.sqrt(least / self.count / max(yy[likeliest[1]] - least, 1e-300))
        return Fit(tuple(model(*one) for one in (likeliest, steady, prompt)), evidence, uncertainty)
