"""Holding a set point with a PID."""

from dataclasses import dataclass
from typing import Any

from koopilot.control import arguments
from koopilot.control.gains import given_gains
from koopilot.control.pid import PID
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.model.model import Model
from koopilot.tasks.servo import Hold


@dataclass(frozen=True, kw_only=True)
class HoldByPID(Hold):
    gains: Any = None

    def check(self, data: Trajectories) -> None:
        if self.Q is not None or self.R is not None or self.filter != "auto":
            raise SettingError("A PID takes no Q, R or filter. Give task.speed or task.gains.")
        super().check(data)
        arguments.tracked(self.track, data.n, data.p - data.disturbances)
        if self.gains is not None:
            given_gains(self.gains, *self.pid_signals(data))

    def design(self, model: Model, **course: Any) -> PID:
        return PID(model, self.track, gains=self.gains, **self.shared, **course)
