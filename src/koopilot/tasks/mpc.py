"""Following a reference that steps halfway through the run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.loop import Loop
from koopilot.control.mpc import MPC, check_settings
from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Model
from koopilot.tasks.closed_loop import ControlTask, Series, set_point
from koopilot.tasks.task import Scenario

PASSED_ON = ("Q", "u_min", "u_max", "du_min", "du_max", "x_min", "x_max", "soft", "offset_free",
             "offset_gain", "backend")  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Follow(ControlTask[MPC]):
    """Passes on the mean error shortly before the step comes into view, and at the end."""

    starts: int = 1
    track: list[int]
    first_set_point: Any = None
    set_point: Any = None
    horizon: int
    du_min: Any
    du_max: Any
    x_min: Any
    x_max: Any
    soft: bool
    offset_free: bool
    offset_gain: float
    backend: str
    share = 0.0
    mark = 0.01

    def check(self, data: Trajectories) -> None:
        super().check(data)
        check_settings(self.horizon, self.soft, self.offset_free, self.offset_gain, self.backend)
        arguments.bounds("du", self.du_min, self.du_max, data.p)
        arguments.bounds("x", self.x_min, self.x_max, data.n)
        for given in (self.first_set_point, self.set_point):
            if given is not None:
                checks.vector("task.set_point", given, self.weighted(data.n))

    def weighted(self, n: int) -> int:
        return len(arguments.tracked(self.track, n))

    def design(self, model: Model) -> MPC:
        settings = {name: getattr(self, name) for name in PASSED_ON}
        return MPC(model, self.track, self.horizon, self.R, **settings)

    def reference(self, controller: MPC, scenario: Scenario, steps: int) -> Array:
        first = set_point(self.first_set_point, controller, scenario, -1)
        early = np.arange(steps + self.horizon + 1)[:, None] <= steps // 2
        return np.where(early, first, set_point(self.set_point, controller, scenario))

    def final_errors(self, misses: Array) -> Array:
        errors = np.abs(misses[:, 1:]).max(axis=-1)
        part = errors.shape[1] // 16  # of 400 steps: 150 to 174, and the last 25
        return np.maximum(errors[:, 6 * part : 7 * part].mean(1), errors[:, -part:].mean(1))

    def extras(
        self, controller: MPC, loop: Loop, settled: np.ndarray
    ) -> tuple[dict[str, float], Series]:
        x = loop.x + controller.model.frame.x_eq
        excess = np.maximum(controller.x_min - x, x - controller.x_max)
        return {"state_violation": float(np.max(excess, initial=0))}, {}
