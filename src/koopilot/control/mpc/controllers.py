"""Model predictive control as the user meets it."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import display
from koopilot.control.controller import Tracking, argument
from koopilot.control.law import Law
from koopilot.control.mpc.linear import LiftedPlanning
from koopilot.control.mpc.nonlinear import NonlinearPlanning
from koopilot.control.mpc.planning import Planning
from koopilot.control.paper.mpc import PapersPlanning
from koopilot.control.settings import Settings
from koopilot.control.signals import Missing
from koopilot.control.specification import Specification
from koopilot.control.trajectory.laws import LinearisedPlanning, Replanning
from koopilot.model.model import Model


class Planner(Tracking):
    law: Planning

    du_min = argument("du_min", lambda self: self.spec.limits.fall)
    du_max = argument("du_max", lambda self: self.spec.limits.rise)
    x_min = argument("x_min", lambda self: self.spec.states[0])
    x_max = argument("x_max", lambda self: self.spec.states[1])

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
        speed: float = 1.0,
        filter: float | str = "auto",
        safe_input: ArrayLike | None = None,
        u_preferred: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        start: ArrayLike | None = None,
        repeat: bool = False,
        residuals: Callable[[Array, Array, Array], Any] | None = None,
    ) -> None:
        super().__init__(
            model, track=track, horizon=horizon, R=R, Q=Q, u_min=u_min, u_max=u_max, du_min=du_min,
            du_max=du_max, x_min=x_min, x_max=x_max, soft=soft, offset_free=offset_free,
            offset_gain=offset_gain, backend=backend, constraints=constraints, speed=speed,
            filter=filter, safe_input=safe_input, u_preferred=u_preferred, reference=reference,
            start=start, repeat=repeat, residuals=residuals,
        )  # fmt: skip

    @property
    def backend(self) -> str:
        return self.law.backend_name

    @property
    def violation(self) -> float:
        """The last plan's largest excess over a state bound, in the data's standard deviations."""
        return 0.0 if self.memory is None else self.memory.violation

    @property
    def plan(self) -> display.Planned | None:
        """The inputs that the last step planned, and the outputs that it expects of them."""
        rows = None if self.memory is None else self.law.planned(self.memory)
        return None if rows is None else display.planned(self.model.frame, rows)


class MPC(Planner):
    """Minimises Σ |y_{k+1} - r_{k+1}|²_Q + |u_k - u_{k-1}|²_R over u_0 ... u_horizon.

    It plans on z+ = A z + B u + d, where d is what that model misses now, taken to persist. The
    horizon, the steps at which the input may move, and a terminal cost come from the model. Given
    a horizon and a weight and no filter, it solves just the problem above, as the paper does.

    track: the states y to steer, by position.
    du_min, du_max: bounds on the inputs' change in a sample.
    x_min, x_max: bounds on the states. They are soft unless `soft=False`; see `violation`.
    offset_free: whether to estimate disturbances, which removes steady error.
    offset_gain: without a filter, the share of each one-step model error that joins that estimate.
    backend: "osqp" (the default), "daqp" (the quickest) or "cvxpy" (the reference).
    constraints: with "cvxpy", a function (x, u) -> further constraints on the plan's rows.
    The other arguments are those of `Servo`, with Q on the tracked states.
    """

    kind = "MPC"

    def _law(self, asked: Specification, settings: Settings) -> Law:
        if asked.follows:
            return LinearisedPlanning(asked, settings)
        return (PapersPlanning if settings.paper else LiftedPlanning)(asked, settings)

    def _step(
        self,
        x: ArrayLike,
        r: ArrayLike | None,
        applied: ArrayLike | None,
        missing: Missing,
        disturbances: ArrayLike | None,
        skipped: int,
    ) -> Array:
        shortcut = self.law.shortcut if isinstance(self.law, PapersPlanning) else None
        ordinary = applied is None and missing is None and disturbances is None and not skipped
        before = self.memory if ordinary and not self._interrupted else None
        if shortcut and before and (memory := shortcut.step(before, x, r)):
            self.memory = memory
            return memory.u.copy()
        return super()._step(x, r, applied, missing, disturbances, skipped)


class NMPC(Planner):
    """MPC's cost and bounds, with the plan predicted by lifting anew at every step.

    It makes a few iterations in each sample, none of which makes its plan worse, and every plan
    keeps the inputs' bounds. The arguments are those of `MPC`. The default back end is "daqp".

    residuals: a function of rows of the planned outputs x, of the inputs u that led to them, and of
        their times t since `reset`. The squares of what it gives join the cost, beside `Q` and `R`.
        Such a controller runs in Python only, and cannot be saved.
    """

    kind = "NMPC"

    def _law(self, asked: Specification, settings: Settings) -> Law:
        if asked.follows:
            return Replanning(asked, settings)
        if settings.searches or asked.model.lifting.size or asked.residuals:
            return NonlinearPlanning(asked, settings)
        return LiftedPlanning(asked, settings)  # on a linear model the plan is the same
