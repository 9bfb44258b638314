"""A closed loop's states and inputs over time, as a table and its plot."""

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.simulate import Loop
from koopilot.tasks.task import Plot, Scenario, labels, named, time_table

SHOWN_RUNS = 5


def response(
    controller: Controller, loop: Loop, target: Array, scenario: Scenario, mark: float
) -> tuple[pd.DataFrame, Plot]:
    frame, (states, inputs) = controller.model.frame, labels(controller.model.frame)
    x, u = loop.x[:SHOWN_RUNS, :-1] + frame.x_eq, loop.v[:SHOWN_RUNS] + frame.u_eq
    goals = np.broadcast_to(
        target[:-1] + frame.x_eq[controller.watched], (*x.shape[:2], target.shape[1])
    )
    watched, inputs = tuple(states[i] for i in controller.watched), inputs[: frame.settable]
    columns = named(states, x) | named(inputs, u)
    truths = [f"{name} (target)" if name in watched else "" for name in columns]
    title = "Closed loop" if scenario.plant else "Closed loop on the predictor, not the plant"
    table = time_table(frame.dt, columns | named(watched, goals, " (target)"))
    free = np.full(frame.n, np.inf)
    lows = [*getattr(controller, "x_min", -free), *controller.u_min]
    highs = [*getattr(controller, "x_max", free), *controller.u_max]
    limits = {
        name: [float(x) for x in pair if np.isfinite(x)]
        for name, *pair in zip(columns, lows, highs, strict=False)
    }
    marks = {states[i]: float(mark * scenario.unit[i]) for i in controller.watched}
    return table, Plot(title, "lines", "time", list(columns), truths, limits=limits, marks=marks)
