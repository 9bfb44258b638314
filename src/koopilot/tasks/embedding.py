"""The paper's Example 1: the input moves z along a line, but the features lie on a curve."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.errors import SettingError
from koopilot.model.model import Predictor
from koopilot.model.scores import modelling_error
from koopilot.tasks.task import Plot, Result, Scenario, Task, lifted


@dataclass(frozen=True, kw_only=True)
class Embedding(Task):
    """The modelling error at the equilibrium under each of `inputs`. It has no pass mark."""

    inputs: list[float]

    def run(self, model: Predictor, scenario: Scenario) -> Result:
        model, frame = lifted(model), model.frame
        if scenario.plant is None or not frame.p or not model.lifting.size:
            raise SettingError("task=embedding needs a simulated plant, an input and a feature.")
        listed = checks.numbers("task.inputs", self.inputs).ravel()
        u = np.r_[listed, np.linspace(listed.min(), listed.max(), 100)]
        s, v = np.zeros((len(u), frame.m)), np.outer(u - frame.u_eq[0], np.eye(frame.p)[0])
        following = scenario.plant.step(s + frame.x_eq, v + frame.u_eq) - frame.x_eq
        errors = modelling_error(model, s, v, following)[: len(listed)]
        z, estimate = model.embed(following), model.embed(s) @ model.A.T + v @ model.B.T
        x, g = "next state", "next feature"
        space = pd.DataFrame({x: z[:, 0], g: estimate[:, frame.m], "true": z[:, frame.m]})
        table = pd.DataFrame({"input": listed, "modelling error": errors})
        series = {
            "embedded_space": (
                space[len(listed) :],
                Plot("Embedded space", "lines", x, [g], ["true"]),
            ),
            "modelling_errors": (
                table,
                Plot("Modelling error", "lines", "input", ["modelling error"]),
            ),
        }
        metrics = {f"modelling_error_{i}": float(error) for i, error in enumerate(errors)}
        metrics = {"largest_modelling_error": float(errors.max()), **metrics}
        return Result(metrics=metrics, series=series)
