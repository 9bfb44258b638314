"""What MPC and NMPC share: their arguments, the design made from them, and their limits."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments, tuning
from koopilot.control.controller import OUT_OF_REACH, SMOOTHING, Controller, Memory
from koopilot.control.mpc import condensing
from koopilot.control.mpc.backends import SOLVERS, CondensedBackend
from koopilot.control.mpc.problem import Design, Plan, Problem, bounded
from koopilot.control.signals import Missing
from koopilot.control.target import SteadyState
from koopilot.errors import InfeasibleError, SettingError
from koopilot.model.model import Model

PAPERS_HORIZON = 20
INFEASIBLE = (
    "The MPC problem is infeasible: no input within its limits meets the hard constraints from "
    "this state. Relax them, or use soft state bounds."
)


class Backend(Protocol):
    def solve(self, given: Array) -> Plan | None:
        """The plan for given = [x_0, θ], or None if none was found."""


class Planner(Controller):
    default_backend: ClassVar[str]

    def __init__(
        self,
        model: Model,
        track: Sequence[int],
        horizon: int | None = None,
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
        offset_gain: float | None = None,
        backend: str | None = None,
        constraints: Callable[[Any, Any], list[Any]] | None = None,
        filter: float | str = "auto",
    ) -> None:
        super().__init__(
            model, track=track, horizon=horizon, R=R, Q=Q, u_min=u_min, u_max=u_max, du_min=du_min,
            du_max=du_max, x_min=x_min, x_max=x_max, soft=soft, offset_free=offset_free,
            offset_gain=offset_gain, backend=backend, constraints=constraints, filter=filter,
        )  # fmt: skip
        frame = model.frame
        check_settings(horizon, soft, offset_free, offset_gain, backend)
        if constraints is not None and backend != "cvxpy":
            raise SettingError("Your own constraints need backend='cvxpy'.")
        self.backend, self.constraints = backend or self.default_backend, constraints
        self._follow(checks.positions("track", track, frame.n))
        self.Q, self.R = arguments.weights(Q, R, self._r_scale, frame.u_scale[: frame.settable])
        self.du_min, self.du_max = arguments.for_all_inputs(
            frame, rate_bounds(du_min, du_max, frame.settable)
        )
        self.x_min, self.x_max = arguments.bounds("x", x_min, x_max, frame.n)
        self._rate_limited = len(bounded((self.du_min, self.du_max))) > 0

        stated = horizon is not None and (Q is not None or R is not None)
        self.as_published = arguments.as_published(model, stated or not offset_free, self.filter)
        self.offset_gain = offset_free * (offset_gain or (1.0 if self.as_published else SMOOTHING))
        self.design = self._design(horizon, soft)
        self.horizon, self.row_limits = self.design.steps - 1, condensing.limits(self.design)
        self._prepare()

    @property
    def violation(self) -> float:
        """The last plan's largest excess over a state bound, in units of the data's spread."""
        return 0.0 if self.memory is None else self.memory.violation

    def step(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        missing: Missing = None,
        disturbances: ArrayLike | None = None,
    ) -> Array:
        """The input (p,) to apply after measuring x (n,).

        r: one set point, or rows of them from the next sample on. The last row is held.
        applied: the input that really acted since the last step, if not the one returned then.
        missing: the sensors, by position or name, whose entries in x are to be ignored.
        disturbances: the present values of the measured ones, if the model has any.
        """
        return self._step(x, r, applied, missing, disturbances)

    @abstractmethod
    def _linear_model(self) -> tuple[Array, Array]:
        """The unitless (A, B) that the terminal cost is for."""

    @abstractmethod
    def _prepare(self) -> None:
        """Set the observer, the spectral radius, and whatever can be worked out in advance."""

    def _design(self, horizon: int | None, soft: bool) -> Design:
        frame, track, (A, B) = self.model.frame, self.track, self._linear_model()
        Q, R = arguments.unitless(self.Q, self._r_scale), arguments.input_weight(frame, self.R)
        Q, R = (weight / max(Q.max(), R.max()) for weight in (Q, R))
        terminal = np.zeros((len(A) + frame.p,) * 2)
        if self.as_published:
            steps = (horizon or PAPERS_HORIZON) + 1
            moves = np.arange(steps)
        else:
            tangent = self.unitless.tangent
            loop = tuning.regulator(*tangent, track, Q, R)
            steps = (horizon or tuning.horizon(*tangent, track, loop)) + 1
            moves = tuning.moves(*tangent, track, steps)
            if (
                len(track) <= frame.settable
            ):  # else no steady state holds them all, to end the plan at
                self.steady = SteadyState(self.unitless, track, Q, self.limits)
                terminal = tuning.regulator(A, B, track, Q, R).terminal
        changes = self.du_min / frame.u_scale, self.du_max / frame.u_scale
        low, high = (np.array([self.x_min, self.x_max]) - frame.x_eq) / frame.x_scale
        return Design(steps, moves, track, Q, R, terminal, self.limits, changes, (low, high), soft)

    def _make_backend(
        self, problem: Problem, condensed: condensing.Condensed, steps: int
    ) -> Backend:
        if self.backend in SOLVERS:
            width = problem.dynamics.shape[-1]
            return CondensedBackend(self.backend, condensed, self.row_limits, width, steps)
        from koopilot.control.mpc.cvxpy_backend import CvxpyBackend

        frame, rows = self.model.frame, np.ones((self.design.steps, 1))

        def extra(s: Any, v: Any) -> list[Any]:
            x = s @ np.diag(frame.x_scale) + rows * frame.x_eq
            u = v @ np.diag(frame.u_scale) + rows * frame.u_eq
            return list(self.constraints(x, u)) if self.constraints else []

        return CvxpyBackend(problem, extra)

    def _previewed(self, memory: Memory, r: Array, aim: int) -> tuple[Memory, Array]:
        """The target for row `aim` of r, and a set point for each step.

        One that is held but out of reach gives way to the nearest.
        """
        if self.steady is not None:
            low, high = (side[self.track] for side in self.design.states)
            memory = self._aimed(memory, np.minimum(np.maximum(r[aim], low), high))
            assert memory.target is not None
            nearest, held = memory.target.state[self.track], (r == r[-1]).all()
            if held and memory.target.found and np.abs(nearest - r[0]).max() >= OUT_OF_REACH:
                r = nearest[None]
        if len(r) < self.design.steps:
            r = np.concatenate([r, r[-1:].repeat(self.design.steps - len(r), axis=0)])
        return memory, r

    def within_limits(self, v: Array, last: Array) -> tuple[Array, Array]:
        """The solvers keep bounds only to their tolerance, so the input is clipped to them."""
        u, v = self._limited(v)
        if not self._rate_limited:
            return u, v
        u = np.minimum(np.maximum(u, last + self.du_min), last + self.du_max)
        return u, self.unitless_input(u)

    def _refuse_if_hard(self) -> None:
        """With no plan found. Input bounds alone can always be met."""
        if self.constraints or (len(bounded(self.design.states)) and not self.design.soft):
            raise InfeasibleError(INFEASIBLE)


def rate_bounds(du_min: Any, du_max: Any, p: int) -> arguments.Bounds:
    low, high = arguments.bounds("du", du_min, du_max, p)
    if np.any((low > 0) | (high < 0)):
        raise SettingError("du_min and du_max must allow the input to stay where it is.")
    return low, high


def check_settings(
    horizon: int | None,
    soft: bool,
    offset_free: bool,
    offset_gain: float | None,
    backend: str | None,
) -> None:
    if horizon is not None:
        checks.whole("horizon", horizon, 1)
    checks.flag("soft", soft)
    checks.flag("offset_free", offset_free)
    if offset_gain is not None:
        checks.positive("offset_gain", offset_gain)
        if offset_gain > 1:
            raise SettingError(f"offset_gain must be at most 1, not {offset_gain}.")
    if backend is not None:
        checks.choice("backend", backend, (*SOLVERS, "cvxpy"))
