"""Holding a set point."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Tracking
from koopilot.control.servo import Servo
from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Model
from koopilot.tasks.closed_loop import ControlTask, set_point
from koopilot.tasks.task import Scenario


@dataclass(frozen=True, kw_only=True)
class Hold(ControlTask[Tracking]):
    """Passes when every run stays near the set point over the last 100 steps."""

    set_point: Any = None
    Q_integral: Any = None
    share = 1 / 3
    mark = 0.02

    def check(self, data: Trajectories) -> None:
        super().check(data)
        inputs = data.p - data.disturbances if self.reference is None else None
        count = len(arguments.tracked(self.track, data.n, inputs))
        if self.set_point is not None:
            checks.vector("task.set_point", self.set_point, count)
        if self.Q_integral is not None:
            arguments.weight("Q_integral", self.Q_integral, count, definite=True)

    def design(self, model: Model, **course: Any) -> Tracking:
        own = {"Q_integral": self.Q_integral, "filter": self.filter}
        return Servo(model, self.track, self.Q, self.R, **own, **self.shared, **course)

    def set_points(self, controller: Tracking, scenario: Scenario, steps: int) -> Array:
        return set_point(self.set_point, controller, scenario)[None]

    def final_errors(self, deviations: Array, controller: Tracking) -> Array:
        return np.abs(deviations[:, -100:]).max(axis=(1, 2))
