"""A plant given by its equations, simulated many runs at a time."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.systems.excitation import EXCITATIONS, steps

log = logging.getLogger(__name__)
Equations = Callable[[Array, Array], Any]
Policy = Callable[[Array, float, np.random.Generator], Any]
RUNAWAY = 1e3  # box widths from the equilibrium


class Plant:
    """dx/dt = f(x, u), or x+ = f(x, u) if `discrete`.

    Write f for one state and one input vector. If it uses only NumPy operations on x[i] and u[j]
    it is called once for a whole batch, which is faster. Runs start within x_eq ± `box` and are
    driven within u_eq ± `amplitude`; the lengths of these two set the plant's dimensions.
    """

    def __init__(
        self,
        f: Equations,
        dt: float,
        box: ArrayLike,
        amplitude: ArrayLike = (),
        *,
        equilibrium: tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
        discrete: bool = False,
        substeps: int = 5,
    ) -> None:
        checks.positive("dt", dt)
        checks.flag("discrete", discrete)
        checks.whole("substeps", substeps, 1)
        self.f, self.dt, self.discrete, self.substeps = f, dt, discrete, substeps
        self.box, self.amplitude = _widths("box", box), _widths("amplitude", amplitude)
        self.n, self.p = len(self.box), len(self.amplitude)
        self.x_eq, self.u_eq = checks.operating_point(equilibrium, self.n, self.p)
        self._field = self._batched()

    @property
    def equilibrium(self) -> tuple[Array, Array] | None:
        """(x_eq, u_eq), or None if the plant does not rest there."""
        moved = self.step(self.x_eq[None], self.u_eq[None])[0] - self.x_eq
        return (self.x_eq, self.u_eq) if np.all(np.abs(moved) < 1e-4 * self.box) else None

    def step(self, x: Array, u: Array) -> Array:
        """Hold each row of u for one sample, with the classical Runge-Kutta rule."""
        f, h = self._field, self.dt / self.substeps
        # NumPy is several times quicker on numbers than on arrays of one.
        x, u = (x[0].copy(), u[0].copy()) if len(x) == 1 else (x.T.copy(), u.T.copy())
        with np.errstate(all="ignore"):
            if self.discrete:
                return np.atleast_2d(f(x, u).T)
            for _ in range(self.substeps):
                k1 = f(x, u)
                k2 = f(x + h / 2 * k1, u)
                k3 = f(x + h / 2 * k2, u)
                k4 = f(x + h * k3, u)
                x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return np.atleast_2d(x.T)

    def starts(self, count: int, share: float, rng: np.random.Generator) -> Array:
        return self.x_eq + share * self.box * rng.uniform(-1, 1, (count, self.n))

    def respond(self, x0: Array, inputs: Array) -> Array:
        """States (runs, steps + 1, n) from starts (runs, n) under inputs (runs, steps, p)."""
        states = [x0]
        for u in inputs.swapaxes(0, 1):
            states.append(self.step(states[-1], u))
        return np.stack(states, axis=1)

    def simulate(
        self,
        runs: int = 600,
        length: int = 50,
        excitation: str | Policy = "steps",
        noise: float = 0.0,
        seed: int = 0,
        *,
        hold: float = 10,
        cage: ArrayLike | None = None,
    ) -> Trajectories:
        """Training data. `noise` is the sensors' standard deviation, as a share of each state's.

        excitation: a signal's name, or a function (x, t, rng) -> u that drives one run.
        hold: the mean number of samples between the steps of that excitation.
        cage: a run ends as a state gets this far from the equilibrium.
        """
        checks.positive("hold", hold)
        checks.whole("runs", runs, 1)
        checks.whole("length", length, 2)
        checks.positive("noise", noise, or_zero=True)
        rng = np.random.default_rng(seed)
        x0 = self.starts(runs, 1, rng)
        if callable(excitation):
            x, u = self._under(excitation, x0, length, rng)
        else:
            checks.choice("excitation", excitation, EXCITATIONS)
            signal = partial(steps, hold=hold) if excitation == "steps" else EXCITATIONS[excitation]
            u = self.u_eq + self.amplitude * signal((runs, length - 1, self.p), rng)
            x = self.respond(x0, u)
        far = (
            RUNAWAY * self.box
            if cage is None
            else checks.vector("cage", cage, self.n, infinite=True)
        )
        ends = self.rows_within(x, far)
        sound = np.arange(length) < ends[:, None]
        if not sound[:, 1].any():
            raise DataError("Every run diverges at its first step. Check f, or lower dt or box.")
        if cage is None and not sound.all():
            log.warning("%d of %d runs diverged and are cut short.", (~sound[:, -1]).sum(), runs)
        if noise:
            x = x + noise * x[sound].std(axis=0) * rng.normal(size=x.shape)
        states = [run[:end] for run, end in zip(x, ends, strict=True)]
        return Trajectories(
            states, [run[: end - 1] for run, end in zip(u, ends, strict=True)], self.dt
        )

    def rows_within(self, x: Array, cage: Array) -> np.ndarray:
        """For each of the runs x, how many rows come before it leaves the cage."""
        return np.logical_and.accumulate((np.abs(x - self.x_eq) < cage).all(-1), 1).sum(axis=1)

    def runs_away(self, length: int, boxes: float) -> bool:
        """Whether runs of this length under random steps pass so many boxes, and gather pace.

        A random walk grows by √2 in twice the time, and a steady ramp by 2.
        """
        rng, runs = np.random.default_rng(0), 100
        u = self.u_eq + self.amplitude * steps((runs, length, self.p), rng)
        distances = np.abs(self.respond(self.starts(runs, 1, rng), u) - self.x_eq) / self.box
        half, whole = np.median(np.fmin(distances[:, [length // 2, -1]], RUNAWAY).max(axis=-1), 0)
        return bool(whole > boxes and whole >= min(2 * half, RUNAWAY))

    def _under(
        self, policy: Policy, x0: Array, length: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """States and inputs, as for `respond`. The policy is held to the amplitude."""
        x, u = np.tile(x0[:, None], (1, length, 1)), np.tile(self.u_eq, (len(x0), length - 1, 1))
        for k in range(length - 1):
            for run in np.flatnonzero(np.isfinite(x[:, k]).all(axis=1)):
                try:
                    asked = policy(x[run, k].copy(), k * self.dt, rng)
                except Exception as error:
                    raise SettingError(
                        "The excitation must be a function (x, t, rng) -> u. It failed with "
                        f"{type(error).__name__}: {error}"
                    ) from error
                u[run, k] = checks.vector("The excitation's input", asked, self.p)
            u[:, k] = u[:, k].clip(self.u_eq - self.amplitude, self.u_eq + self.amplitude)
            x[:, k + 1] = self.step(x[:, k], u[:, k])
        return x, u

    def _batched(self) -> Callable[[Array, Array], Array]:
        """f on one state and input, or on columns: in one call if that gives the same answer."""

        def one(x: Array, u: Array) -> Array:
            try:
                return np.array(self.f(x, u), dtype=float).reshape(self.n)
            except OverflowError:  # the math module raises where NumPy returns infinity
                return np.full(self.n, np.nan)

        def singly(x: Array, u: Array) -> Array:
            if x.ndim == 1:
                return one(x, u) if np.isfinite(x).all() else x
            columns = zip(x.T.copy(), u.T.copy(), strict=True)
            return np.array([one(a, b) if np.isfinite(a).all() else a for a, b in columns]).T

        def together(x: Array, u: Array) -> Array:
            if x.ndim == 1:
                return one(x, u)
            result = np.empty(x.shape)
            for i, row in enumerate(self.f(x, u)):
                result[i] = row
            return result

        rng, count = np.random.default_rng(0), self.n + self.p + 5
        x = self.starts(count, 1, rng).T
        u = (self.u_eq + self.amplitude * rng.uniform(-1, 1, (count, self.p))).T
        with np.errstate(all="ignore"):
            try:
                expected = singly(x, u)
            except Exception as error:
                raise SettingError(
                    f"f(x, u) must take {self.n} states (the length of box) and {self.p} inputs "
                    f"(the length of amplitude) and return {self.n} numbers. It failed with "
                    f"{type(error).__name__}: {error}"
                ) from error
            try:
                same = np.allclose(together(x, u), expected, rtol=1e-9, atol=0, equal_nan=True)
            except Exception:  # written for scalars: an `if`, or the math module
                same = False
        return together if same else singly


def _widths(name: str, given: ArrayLike) -> Array:
    widths = np.atleast_1d(checks.numbers(name, given, SettingError))
    if widths.ndim != 1 or not np.all((widths > 0) & np.isfinite(widths)):
        raise SettingError(f"{name} must be a list of positive numbers, not {given!r}.")
    return widths.copy()
