"""Standard process models, after Åström and Hägglund's test batch, and Wood and Berry's column.

Each gets one noisy bump test. The best PID for it is found here, on the true plant, with none of
Koopilot's code. The input's range is -1 to 1.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.optimize
import scipy.signal

import koopilot as kp
from koopilot.checks import Array

NOISE = 0.01  # of the bump's effect
BUMP = 1.0  # half of the input's range
PEAK = 1.6  # of the best PID's sensitivity and of its complement
OMEGA = np.geomspace(1e-4, np.pi, 600)


class Standard:
    """numerator(s) exp(-delay s) / Π factors(s), sampled about ten times in its apparent delay."""

    def __init__(
        self, name: str, factors: Sequence[Sequence[float]], delay: float = 0, numerator: Any = (1,)
    ) -> None:
        self.name, self.numerator = name, np.array(numerator, float)
        product: Any = reduce(np.convolve, factors, np.ones(1))
        self.denominator = np.trim_zeros(product, "f")
        poles = np.abs(np.roots(self.denominator))
        self.integrating = bool(poles.min() == 0)
        lags = np.sort(1 / poles[poles > 0])
        quick = lags if self.integrating else lags[:-1]
        apparent = (
            delay + quick[:-1].sum() + quick[-1:].sum() / 2 + np.abs(self.numerator[:-1]).sum()
        )
        whole = delay + lags.sum()
        self.dt = max(apparent / 10, whole / 200)  # a log of a few thousand rows at most
        self.late = round(delay / self.dt)
        self.hold = int((5 * whole + 10 * apparent * self.integrating) / self.dt)

    @cached_property
    def sampled(self) -> tuple[Array, Array, Array]:
        """(A, B, C), with the inputs on their way as the last states."""
        continuous = scipy.signal.tf2ss(self.numerator, self.denominator)
        A, B, C, *_ = scipy.signal.cont2discrete(continuous, self.dt)
        size, late = len(A), self.late
        both = np.eye(size + late, size + late + 1, 1)
        both[:size] = np.c_[A, B, np.zeros((size, late))]
        return both[:, :-1], both[:, -1:], np.c_[C, np.zeros((1, late))]

    def run(self, law: Any, steps: int, load: float = 0.0) -> Array:
        """The output under law(k, output), from rest at zero."""
        A, B, C = self.sampled
        x, y = np.zeros(len(A)), np.zeros(steps)
        for k in range(steps):
            y[k] = C[0] @ x
            x = A @ x + B[:, 0] * (law(k, y[k]) + load)
        return y

    def log(self, seed: int) -> tuple[kp.Trajectories, float]:
        """Rest, a step and a step back, with the noise's deviation."""
        u = np.repeat([0, BUMP, 0], [20, self.hold // (1 + 2 * self.integrating), self.hold])
        y = self.run(lambda k, y: u[k], len(u))
        noise = NOISE * np.ptp(y)
        readings = y + noise * np.random.default_rng(seed).normal(size=len(y))
        return kp.Trajectories(readings, u, self.dt), noise

    def response(self, z: Any) -> Any:
        A, B, C = self.sampled
        size = len(A) - self.late
        push = A[:size, size : size + 1] if self.late else B
        states = np.linalg.solve(z[:, None, None] * np.eye(size) - A[:size, :size], push + 0j)
        return states[..., 0] @ C[0, :size] * z**-self.late

    def best_pid_error(self, noise: float, chatter: float) -> float:
        """Σ |y| after a unit load, of the best filtered PID within PEAK and this chatter."""
        size = 2 ** int(np.log2(8 * self.hold) + 1)
        circle = np.exp(4 / size + 2j * np.pi * np.fft.rfftfreq(size))  # damped, against aliasing
        z, undamped = np.exp(1j * OMEGA), np.exp(4 * np.arange(size // 2) / size)
        on_z, on_circle = self.response(z), self.response(circle)

        def pid(logs: Array, z: Any) -> Any:
            kp, ti, td, lag = np.exp(logs)[..., None]
            d = 1 - 1 / z
            return kp * (1 + 1 / (ti * d) + td * d / (1 + lag * d)) / (1 + lag * d)

        def cost(logs: Array) -> Array:
            S = 1 / (1 + pid(logs, z) * on_z)
            peak = np.maximum(np.abs(S), np.abs(1 - S)).max(axis=-1)
            turned = np.unwrap(np.angle(S))
            unstable = np.abs(turned[:, -1]) > 1  # S leads by a quarter turn for each integrator
            unstable |= np.abs(turned[:, 0] - np.pi / 2 * (1 + self.integrating)) > 2
            moves = np.trapezoid(np.abs(pid(logs, z) * S * (1 - 1 / z)) ** 2, OMEGA) / np.pi
            load = on_circle / (1 + pid(logs, circle) * on_circle) / (1 - 1 / circle)
            error = np.abs(np.fft.irfft(load)[:, : size // 2] * undamped).sum(axis=-1)
            excess = np.maximum(peak / PEAK, 1) * np.maximum(
                noise * np.sqrt(moves) / 2 / chatter, 1
            )
            return np.log(error) + 50 * np.log(excess) + 100 * unstable

        ultimate = int(np.argmax(np.unwrap(np.angle(on_z)) < -0.95 * np.pi))
        gain, period = 1 / abs(on_z[ultimate]), 2 * np.pi / OMEGA[ultimate]
        bounds = np.log(
            [
                [gain / 1e3, gain],
                [period / 20, 50 * period],
                [period / 300, 10 * period],
                [1e-3, 5 * period],
            ]
        )
        search = scipy.optimize.differential_evolution(
            cost, bounds, popsize=10, maxiter=120, atol=2e-3, tol=0, rng=0, polish=False,
            vectorized=True, updating="deferred",
        )  # fmt: skip
        return float(np.exp(search.fun))


def batch() -> Iterator[Standard]:
    for T in (0.02, 0.2, 1, 4, 20, 100, 500):
        yield Standard(f"delay and a lag of {T}", [[T, 1]], 1)
        yield Standard(f"delay and two lags of {T}", [[T, 1]] * 2, 1)
    for T in (0.005, 0.05, 0.5, 2, 10):
        yield Standard(f"a lag and two of {T}", [[1, 1], [T, 1], [T, 1]])
    for n in (3, 4, 6, 8):
        yield Standard(f"{n} equal lags", [[1, 1]] * n)
    for a in (0.1, 0.3, 0.6, 0.9):
        yield Standard(f"four lags in the ratio {a}", [[a**k, 1] for k in range(4)])
    for L in (0.01, 0.1, 0.5, 1):
        yield Standard(f"integrator, delay {L}", [[1, 0], [1 - L, 1]], L)
        for T in (1, 10):
            yield Standard(f"lag {T}, delay {L}", [[T, 1], [1 - L, 1]], L, [T])
    for a in (0.1, 0.4, 0.7, 1.1):
        yield Standard(f"inverse response {a}", [[1, 1]] * 3, 0, [-a, 1])
    for T in (0.1, 0.4, 0.7, 1):
        yield Standard(f"resonance {T}", [[1, 1], [T**2, 1.4 * T, 1]])


class WoodBerry:
    """Two compositions by the reflux and the steam, sampled each minute."""

    GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
    POLES = np.exp(-1 / np.array([[16.7, 21], [10.9, 14.4]]))
    DELAYS = np.array([[1, 3], [7, 3]])
    NOISE = 0.02

    def run(
        self, law: Any, steps: int, load: Any = 0.0, seed: int = 0
    ) -> tuple[Array, Array, Array]:
        """True outputs, readings and inputs under law(k, reading)."""
        x, past, rows = np.zeros((2, 2)), np.zeros((8, 2)), []
        for k, error in enumerate(np.random.default_rng(seed).normal(0, self.NOISE, (steps, 2))):
            y = x.sum(axis=1)
            rows.append((y, y + error, u := law(k, y + error)))
            past = np.vstack([u + load, past[:-1]])
            x = self.POLES * x + (1 - self.POLES) * self.GAINS * past[self.DELAYS, [0, 1]]
        true, readings, inputs = map(np.array, zip(*rows, strict=True))
        return true, readings, inputs

    def log(self) -> kp.Trajectories:
        """A bump in each input."""
        u = 0.2 * np.repeat([[0, 0], [1, 0], [0, 0], [0, 1], [0, 0]], [20, 100, 100, 100, 100], 0)
        _, y, u = self.run(lambda k, y: u[k], len(u))
        return kp.Trajectories(y, u, 1.0)
