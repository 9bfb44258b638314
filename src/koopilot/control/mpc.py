"""Linear model predictive control on the lifted model."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Controller, Law
from koopilot.control.mpc_condensed import condense
from koopilot.control.mpc_osqp import OsqpBackend
from koopilot.control.mpc_problem import Backend, Problem, bounded
from koopilot.errors import InfeasibleError, SettingError
from koopilot.model.model import Model

log = logging.getLogger(__name__)


class MPC(Controller):
    """Minimises Σ |y_{k+1} - r_{k+1}|²_Q + |u_k - u_{k-1}|²_R over u_0 ... u_horizon.

    Inputs and their changes (du) never pass their bounds. State bounds are soft unless
    `soft=False`; after each step, `violation` is the largest planned excess, in standard
    deviations of the training data. With `offset_free`, the last one-step model error is assumed
    to persist; an `offset_gain` below 1 smooths it against sensor noise. With `backend="cvxpy"`,
    `constraints(x, u)` may return further cvxpy constraints on the planned states and inputs, each
    with horizon + 1 rows in the plant's units.
    """

    def __init__(
        self,
        model: Model,
        track: Sequence[int],
        horizon: int = 20,
        R: ArrayLike | None = None,
        *,
        Q: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        soft: bool = True,
        offset_free: bool = True,
        offset_gain: float = 1.0,
        backend: str = "osqp",
        constraints: Callable[[Any, Any], list[Any]] | None = None,
    ) -> None:
        super().__init__(model, u_min, u_max)
        frame, scale = model.frame, model.z_scale
        check_settings(horizon, soft, offset_free, offset_gain, backend)
        if constraints is not None and backend != "cvxpy":
            raise SettingError("Your own constraints need backend='cvxpy'.")
        self.track, self.horizon = arguments.tracked(track, frame.n), horizon
        y_scale = frame.x_scale[self.track]
        self.Q, self.R = arguments.weights(Q, R, y_scale, frame.u_scale)
        self.du_min, self.du_max = arguments.bounds("du", du_min, du_max, frame.p)
        self.x_min, self.x_max = arguments.bounds("x", x_min, x_max, frame.n)
        if np.any((self.du_min > 0) | (self.du_max < 0)):
            raise SettingError("du_min and du_max must allow the input to stay where it is.")
        self._constraints = constraints
        self._rate_limited = len(bounded((self.du_min, self.du_max))) > 0

        Q_scaled = self.Q * np.outer(y_scale, y_scale)
        R_scaled = self.R * np.outer(frame.u_scale, frame.u_scale)
        largest = max(Q_scaled.max(), R_scaled.max())
        u_low, u_high = (np.array([self.u_min, self.u_max]) - frame.u_eq) / frame.u_scale
        x_low, x_high = (np.array([self.x_min, self.x_max]) - frame.x_eq) / frame.x_scale
        self._problem = Problem(
            A=model.A * scale / scale[:, None],
            B=model.B * frame.u_scale / scale[:, None],
            C=np.eye(len(scale))[self.track],
            Q=Q_scaled / largest,
            R=R_scaled / largest,
            horizon=horizon,
            inputs=(u_low, u_high),
            changes=(self.du_min / frame.u_scale, self.du_max / frame.u_scale),
            states=(x_low, x_high),
            soft=soft,
            u_scale=frame.u_scale,
            u_eq=frame.u_eq,
        )
        self._backend = self._make_backend(backend)
        self._first_map, self._later_map = self._given_maps(offset_gain * offset_free)
        self._unconstrained, self.spectral_radius = _unconstrained_law(self._problem)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.violation = 0.0
        self._last_input = self._limit(self.model.frame.u_eq)
        self._map = self._first_map
        self._given: Array = np.append(np.zeros(len(self._map) - 1), 1.0)

    def step(self, x: ArrayLike, r: ArrayLike) -> Array:
        """The input to apply after measuring x. r is one set point, or horizon + 1 rows ahead."""
        return self._step(x, self._reference(r, self.horizon + 1))

    def fleet(self, count: int) -> Law:
        twins = [self._fresh() for _ in range(count)]
        return lambda s, r: np.array(
            [one._act(x, self.model.lifting.basis(x), r) for one, x in zip(twins, s, strict=True)]
        )

    def _act(self, s: Array, basis: Array, r: Array) -> Array:
        r = r if len(r) > len(self.track) else r[None].repeat(self.horizon + 1, axis=0).ravel()
        last = self._last_input
        given = self._map.dot(np.concatenate([s, basis, last, r, self._given]))
        u, self.violation = self._backend.solve(given) or self._no_plan(given)
        u = self._limit(u)
        if self._rate_limited:
            u = np.minimum(np.maximum(u, last + self.du_min), last + self.du_max)
        self._last_input, self._given, self._map = u, given, self._later_map
        return u.copy()

    def _given_maps(self, gain: float) -> tuple[Array, Array]:
        """What a back end is given, as a matrix on [s, basis, last input, r, the last given].

        Lifting, scaling and the disturbance estimate then take one product between them. The
        first matrix is for a step that has no earlier one to estimate a disturbance from.
        """
        frame, g, problem = self.model.frame, self.model.lifting, self._problem
        (size, p), ahead = problem.B.shape, np.tile(self.track, self.horizon + 1)
        sizes = [frame.m, len(g.V), p, len(ahead), size, p, size, len(ahead), 1]
        s, basis, u, r, z_before, _, d, _, one = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        z = np.vstack([s, g.V.T @ basis + g.L.T @ s + g.c[:, None] * one])
        z = z / self.model.z_scale[:, None]
        v = (u - frame.u_eq[:, None] * one) / frame.u_scale[:, None]
        r = (r - frame.x_eq[ahead, None] * one) / frame.x_scale[ahead, None]
        error = z - problem.A @ z_before - problem.B @ v
        d = d + gain * (error - d)
        return np.vstack([z, v, 0 * d, r, one]), np.vstack([z, v, d, r, one])

    def _no_plan(self, given: Array) -> tuple[Array, float]:
        has_state_bounds = len(bounded(self._problem.states)) > 0
        if self._constraints or (has_state_bounds and not self._problem.soft):
            self._map = self._first_map  # the plant moves on with an input that is not ours
            raise InfeasibleError(
                "The MPC problem is infeasible: no input within its limits meets the hard "
                "constraints from this state. Relax them, or use soft state bounds."
            )
        # Input bounds alone can always be met, but an unstable model that they cannot hold back
        # outgrows floating point over the horizon. Pushing at the limit is then the best there is.
        log.debug("The MPC plan diverges; applying the saturated unconstrained input.")
        u = self._problem.input(self._unconstrained @ given)
        return u, np.inf if has_state_bounds else 0.0

    def _make_backend(self, name: str) -> Backend:
        if name == "osqp":
            return OsqpBackend(self._problem)
        from koopilot.control.mpc_cvxpy import CvxpyBackend

        frame, rows = self.model.frame, np.ones((self.horizon + 1, 1))

        def extra(s: Any, v: Any) -> list[Any]:
            x = s @ np.diag(frame.x_scale) + rows * frame.x_eq
            u = v @ np.diag(frame.u_scale) + rows * frame.u_eq
            return list(self._constraints(x, u)) if self._constraints else []

        return CvxpyBackend(self._problem, extra)


def check_settings(
    horizon: int, soft: bool, offset_free: bool, offset_gain: float, backend: str
) -> None:
    checks.whole("horizon", horizon, 1)
    checks.flag("soft", soft)
    checks.flag("offset_free", offset_free)
    checks.positive("offset_gain", offset_gain)
    if offset_gain > 1:
        raise SettingError(f"offset_gain must be at most 1, not {offset_gain}.")
    checks.choice("backend", backend, ("osqp", "cvxpy"))


def _unconstrained_law(problem: Problem) -> tuple[Array, float]:
    """The first input as a matrix on what is given, and its loop's spectral radius."""
    (size, p), none = problem.B.shape, (np.zeros(0), np.zeros(0))
    law = condense(replace(problem, changes=none, states=none)).free[:p]
    closed = np.vstack([problem.B, np.eye(p)]) @ law[:, : size + p]
    closed[:size, :size] += problem.A
    return law, float(np.abs(np.linalg.eigvals(closed)).max())
