"""What the prediction tasks share: the true runs, and the one-step error over the state plane."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.data.direction import MOVE
from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Predictor
from koopilot.tasks.task import Plot, Scenario, labels, named, time_table

SHOWN_RUNS = 3
Run = tuple[Array, Array]


def true_runs(scenario: Scenario, count: int, steps: int) -> dict[str, list[Run]]:
    """(states, inputs) of each test record, or of the plant left alone in 2/3 of its box.

    Such a run ends where a training run would have, as it leaves the cage.
    """
    if (plant := scenario.plant) is None or scenario.records:
        return {
            name: list(zip(record.states, record.inputs, strict=True))
            for name, record in scenario.records.items()
        }
    x0 = scenario.true_starts(count, 2 / 3)
    inputs = np.tile(plant.u_eq, (count, steps + 1, 1))
    states = plant.respond(x0, inputs[:, :-1])
    ends = [None] * count if scenario.cage is None else plant.rows_within(states, scenario.cage)
    return {"test": [(x[:end], u[:end]) for x, u, end in zip(states, inputs, ends, strict=True)]}


def after_rest(data: Trajectories, warmup: int) -> Trajectories:
    """A step test with enough rest before it that the warm-up does not swallow its first step."""
    runs = [_rested(x, u, warmup) for x, u in zip(data.states, data.inputs, strict=True)]
    return data.changed(states=[x for x, _ in runs], inputs=[u for _, u in runs], excitation=None)


def free_run(model: Predictor, x: Array, u: Array, warmup: int, step_test: bool) -> Array:
    """A row for each of x, or one fewer with feedthrough."""
    longer, inputs = _rested(x, u, warmup) if step_test else (x, u)
    return model.predict(longer[:warmup], inputs)[len(longer) - len(x) : len(longer)]


def _rested(x: Array, u: Array, warmup: int) -> Run:
    still = int(np.argmax(np.abs(u - u[0]) > MOVE * np.ptp(u, axis=0), axis=0).min())
    before = max(warmup - still, 0) * (still > 0)
    rows = (before, 0), (0, 0)
    return np.pad(x, rows, "mean", stat_length=max(still, 1)), np.pad(u, rows, "edge")


def relative_error(estimate: Array, truth: Array, model: Predictor, scenario: Scenario) -> float:
    """|estimate - truth| over |truth - equilibrium| along one run. Infinite if either diverged."""
    rig = scenario.rig
    origin = model.frame.x_eq if rig is None else rig.plant.x_eq[rig.measured]
    with np.errstate(all="ignore"):
        error, size = (
            np.linalg.norm((a - b) / scenario.unit)
            for a, b in ((model.frame.nearest_turn(estimate, truth), truth), (truth, origin))
        )
        return float(np.nan_to_num(error / size, nan=np.inf, posinf=np.inf))


def against_truth(
    title: str, model: Predictor, estimates: list[Array], truths: list[Array]
) -> tuple[pd.DataFrame, Plot]:
    names, tables = labels(model.frame)[0], []
    for run, (estimate, truth) in enumerate(zip(estimates[:SHOWN_RUNS], truths, strict=False)):
        columns = named(names, estimate[None]) | named(names, truth[None], " (true)")
        tables.append(time_table(model.frame.dt, columns).assign(run=run))
    plot = Plot(title, "lines", "time", list(names), [f"{name} (true)" for name in names])
    return pd.concat(tables), plot


def error_contour(
    title: str,
    error: Callable[[Any, Array, Array, Array], Array],
    model: Predictor,
    scenario: Scenario,
) -> dict[str, tuple[pd.DataFrame, Plot]]:
    """Over twice the box, in two states, with the others and the input at equilibrium."""
    frame, plant = model.frame, scenario.plant
    if plant is None or scenario.records or frame.n < 2 or frame.m > frame.n:
        return {}
    shown = [0, frame.n // 2]
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 40)] * 2), axis=-1).reshape(-1, 2)
    x = np.tile(plant.x_eq, (len(grid), 1))
    x[:, shown] += grid * plant.box[shown]
    s, v = x - frame.x_eq, np.tile(plant.u_eq - frame.u_eq, (len(grid), 1))
    with np.errstate(all="ignore"):
        values = error(model, s, v, plant.step(x, v + frame.u_eq) - frame.x_eq)
    a, b = (labels(frame)[0][i] for i in shown)
    table = pd.DataFrame({a: x[:, shown[0]], b: x[:, shown[1]], "error": values})
    return {"error_contour": (table, Plot(title, "contour", a, [b], value="error"))}
