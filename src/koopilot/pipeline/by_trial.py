"""`trials=N` on a simulated system: the runs, and what the report and MLflow show of them."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.learning.learner import Learner
from koopilot.systems.rig import Rig
from koopilot.tasks.closed_loop import ControlTask
from koopilot.tasks.following import true_start
from koopilot.tasks.task import Plot, Result, Scenario, Task, labels
from koopilot.trials.laws import Law
from koopilot.trials.trials import Trials

log = logging.getLogger(__name__)
LOST = 5.0  # boxes beyond the reference, at which a run ends if no bound has ended it


def learn(
    count: int, task: Task, learner: Learner[Any], form: Trajectories, scenario: Scenario, seed: int
) -> Trials:
    """Of `form`, only the names and the sample time are used."""
    if (rig := scenario.rig) is None:
        raise SettingError("trials= needs a simulated system. For a rig, drive koopilot.Trials.")
    if not isinstance(task, ControlTask) or task.reference is None:
        raise SettingError(
            "trials= needs a control task with a reference, such as system=cart_pole's."
        )
    trials = Trials(
        form.dt,
        task.track,
        task.reference,
        u_min=task.u_min,
        u_max=task.u_max,
        x_min=getattr(task, "x_min", None),
        x_max=getattr(task, "x_max", None),
        rest=rig.plant.u_eq,
        angles=learner.angles,
        repeat=task.repeat,
        learner=learner,
        state_names=form.state_names,
        input_names=form.input_names,
        seed=seed,
    )
    cage = _cage(task, rig, learner.angles)
    rng, start = np.random.default_rng(seed), true_start(rig, task.start)
    while len(trials.history) < count and not trials.done:
        trials.tell(*_run(rig, trials.ask(), start, task.steps or len(task.reference), cage, rng))
        samples = len(trials.history[-1].inputs)
        log.info(
            "trial %d: %d samples, error %.3g", len(trials.history), samples, trials.errors[-1]
        )
    return trials


def with_trials(result: Result, trials: Trials) -> Result:
    """The learning curve, and each trial's tracked outputs beside the reference.

    An angle is shown by its distance from the reference, which does not jump with a turn.
    """
    goal, errors, frame = trials.goal, trials.errors, trials.model.frame
    samples, runs = np.cumsum([len(one.inputs) for one in trials.history]), []
    curve = pd.DataFrame({"samples": samples, "error": errors})[np.isfinite(errors)]
    names = [labels(frame)[0][i] for i in goal.track]
    names = [
        f"off in {name}" if turn else name for name, turn in zip(names, goal.turns, strict=True)
    ]
    targets, numbers = [f"{name} (target)" for name in names], range(1, len(samples) + 1)
    for k, one in enumerate(trials.history):
        misses = goal.misses(one.states)
        shown = np.where(goal.turns, np.abs(misses), one.states[:, goal.track])
        table = pd.DataFrame(
            np.c_[shown, np.where(goal.turns, 0, shown - misses)], columns=names + targets
        )
        runs.append(table.assign(run=k, time=frame.dt * np.arange(len(table))))
    series = {
        "learning": (
            curve,
            Plot("The error of each whole trial", "lines", "samples", ["error"], log=True),
        ),
        "trials": (
            pd.concat(runs),
            Plot(
                "The trials", "lines", "time", names, targets, runs=[f"trial {k}" for k in numbers]
            ),
        ),
    }
    return replace(
        result,
        metrics=result.metrics | {"trials": len(runs), "samples_used": int(samples[-1])},
        steps={"trial_samples": samples.tolist(), "trial_error": errors.tolist()},
        series=result.series | series,
        notes=result.notes + (trials.notice,) * bool(trials.notice),
    )


def save_models(trials: Trials, folder: Path) -> None:
    for number, one in enumerate(trials.history, 1):
        if one.controller is not None:
            one.controller.model.save(folder / f"trial-{number}-model.npz")


def _cage(task: ControlTask[Any], rig: Rig, angles: Any) -> Array:
    """The states at which a run ends. An angle may go round for ever."""
    room, middle = LOST * rig.plant.box[rig.measured], rig.plant.x_eq[rig.measured]
    room[np.atleast_1d(task.track)] += np.abs(task.reference).max(axis=0)
    room[np.array(angles, int)] = np.inf
    x_min, x_max = (getattr(task, name, None) for name in ("x_min", "x_max"))
    low, high = arguments.bounds("x", x_min, x_max, len(room))
    return np.array([np.maximum(low, middle - room), np.minimum(high, middle + room)])


def _run(
    rig: Rig, law: Law, start: Array, steps: int, cage: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    state, readings, inputs = rig.at(start[None]), list[Array](), list[Array]()
    while True:
        x = state[0, rig.measured]
        if not np.isfinite(x).all():
            return np.array(readings), np.array(inputs)
        readings.append(x + rig.noise * rng.normal(size=len(x)))
        if len(inputs) == steps or not np.all((cage[0] <= x) & (x <= cage[1])):
            return np.array(readings), np.reshape(inputs, (len(inputs), rig.plant.p))
        inputs.append(law.step(readings[-1]))
        state = rig.step(state, inputs[-1][None])
