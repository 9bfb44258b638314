"""Following a reference that steps halfway through the run, with MPC or NMPC."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.mpc.controllers import MPC, NMPC, Planner
from koopilot.control.preflight.trials import patience
from koopilot.control.simulate import Loop
from koopilot.control.tuning.fixed import PAPERS_HORIZON
from koopilot.data.table import bare, with_unit
from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Model
from koopilot.tasks.closed_loop import ControlTask, set_point
from koopilot.tasks.task import Check, Result, Scenario

PASSED_ON = ("du_min", "du_max", "x_min", "x_max", "soft", "offset_free",
             "offset_gain", "backend", "filter")  # fmt: skip
FEWEST_STEPS = 400
BREACH = 0.05  # units past a state bound, at which the run fails


@dataclass(frozen=True, kw_only=True)
class Follow(ControlTask[Planner]):
    """Passes on the mean error shortly before the step comes into view, and at the end.

    A horizon beyond the paper's lengthens the first half by as much, so that every controller has
    the same time to settle before it sees the step.
    """

    starts: int = 1
    first_set_point: Any = None
    set_point: Any = None
    horizon: int | None
    du_min: Any
    du_max: Any
    x_min: Any
    x_max: Any
    soft: bool
    offset_free: bool
    offset_gain: float | None
    backend: str
    preview: bool = True
    lqr_Q: Any = None  # the paper's for its LQR, which is not for its MPC
    share = 0.0
    mark = 0.01
    planner: ClassVar[type[Planner]] = MPC

    def check(self, data: Trajectories) -> None:
        super().check(data)
        arguments.check_planning(
            self.horizon, self.soft, self.offset_free, self.offset_gain, self.backend
        )
        checks.flag("task.preview", self.preview)
        arguments.rate_bounds(self.du_min, self.du_max, data.p - data.disturbances)
        arguments.bounds("x", self.x_min, self.x_max, data.n)
        for given in (self.first_set_point, self.set_point):
            if given is not None:
                checks.vector("task.set_point", given, np.size(self.track))

    @property
    def previews(self) -> bool:
        return self.preview

    def weights(self, n: int, p: int) -> tuple[Array, Array] | tuple[None, None]:
        """Of a Q on all the states, as the other tasks take it, the tracked ones' part counts."""
        track = checks.positions("track", self.track, n)
        Q: Any = None if self.lqr_Q == self.Q else self.Q
        if np.ndim(Q) and len(Q) == n > len(track):
            Q = arguments.weight("Q", Q, n, definite=False)[np.ix_(track, track)]
        return arguments.weights(Q, self.R, len(track), p)

    def design(self, model: Model, **course: Any) -> Planner:
        Q, R = self.weights(model.frame.n, model.frame.settable)
        settings = {name: getattr(self, name) for name in PASSED_ON} | self.shared | course
        return self.planner(model, self.track, self.horizon, R, Q=Q, **settings)

    def length(self, controller: Planner) -> int:
        return (self.steps or max(3 * patience(controller), FEWEST_STEPS)) + _wait(controller)

    def set_points(self, controller: Planner, scenario: Scenario, steps: int) -> Array:
        first = set_point(self.first_set_point, controller, scenario, -1)
        early = np.arange(steps + controller.horizon + 1) <= (steps + _wait(controller)) // 2
        return np.where(early[:, None], first, set_point(self.set_point, controller, scenario))

    def final_errors(self, deviations: Array, controller: Planner) -> Array:
        errors = np.abs(deviations[:, 1:]).max(axis=-1)
        steps = errors.shape[1] - _wait(controller)
        part = steps // 16  # of 400 steps: 150 to 174, and the last 25
        unseen = min(7 * part, steps // 2 - min(controller.horizon, PAPERS_HORIZON))
        end = max(unseen, part)
        return np.maximum(errors[:, end - part : end].mean(1), errors[:, -part:].mean(1))

    def extras(
        self, controller: Planner, loop: Loop, settled: np.ndarray, scenario: Scenario
    ) -> Result:
        frame = controller.model.frame
        x = loop.x + frame.x_eq
        excess = np.maximum(np.maximum(controller.x_min - x, x - controller.x_max), 0)
        metrics = {"state_violation": float(excess.max())}
        # A run that starts beyond a bound is not to blame until it has come inside.
        entered = np.logical_or.accumulate(excess == 0, axis=1)
        entered[:, -1] = True
        worst = np.nan_to_num(np.where(entered, excess, 0)).max(axis=(0, 1))
        i = int(np.argmax(worst / scenario.unit))
        name = frame.state_names[i]
        breach = f"{bare(name)} passes its bound by {with_unit(worst[i], name)}"
        if worst[i] > BREACH * scenario.unit[i]:
            remedy = "Relax that bound, or widen the limits of the inputs"
            check = Check("The states keep their bounds", breach, False, remedy)
            return Result(checks=(check,), metrics=metrics)
        notes = (f"The state {breach}.",) if worst[i] > self.mark * scenario.unit[i] else ()
        return Result(metrics=metrics, notes=notes)


@dataclass(frozen=True, kw_only=True)
class FollowNonlinear(Follow):
    residuals: Any = None
    planner = NMPC

    @property
    def shared(self) -> dict[str, Any]:
        return super().shared | {"residuals": self.residuals}


def _wait(controller: Planner) -> int:
    return max(controller.horizon - PAPERS_HORIZON, 0)
