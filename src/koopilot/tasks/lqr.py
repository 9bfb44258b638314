"""Stabilisation from starts across the whole box."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.control.lqr import LQR
from koopilot.control.simulate import Loop
from koopilot.data.table import with_unit
from koopilot.model.model import Model
from koopilot.tasks.closed_loop import ControlTask, cost_weights
from koopilot.tasks.task import Plot, Result, Scenario, labels, named


@dataclass(frozen=True, kw_only=True)
class Stabilise(ControlTask[LQR]):
    """Passes when every run ends near the equilibrium."""

    set_point: Any = None
    share = 1.0
    mark = 0.05

    def design(self, model: Model, **course: Any) -> LQR:
        return LQR(model, self.Q, self.R, filter=self.filter, **self.shared)

    def final_errors(self, deviations: Array, controller: LQR) -> Array:
        return np.linalg.norm(deviations[:, -1], axis=-1)

    def cost(self, controller: LQR, loop: Loop, target: Array) -> float:
        return float(loop.cost(*cost_weights(controller)).mean())

    def emphasis(self, controller: LQR, scenario: Scenario) -> Array:
        """Only the state that weighs most: a speed must pass zero to bring its position home."""
        weights = cost_weights(controller)[0].diagonal() * scenario.unit**2
        return np.eye(len(weights))[np.argmax(weights > 0.5 * weights.max())]

    def extras(
        self, controller: LQR, loop: Loop, settled: np.ndarray, scenario: Scenario
    ) -> Result:
        frame, names = controller.model.frame, labels(controller.model.frame)[0]
        starts = pd.DataFrame(named(names, loop.x[:, 0] + frame.x_eq))
        a, b = names[0], names[frame.n // 2]
        plot = Plot("Basin of attraction", "starts", a, [b], value="settled")
        basin = starts.assign(settled=settled.astype(int)), plot
        rest = ", ".join(map(with_unit, frame.x_eq, frame.state_names))
        ignored = (
            f"An LQR holds the equilibrium, {rest}, and ignores the set point. Use task=servo."
        )
        return Result(series={"basin": basin}, notes=(ignored,) * (self.set_point is not None))
