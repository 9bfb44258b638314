"""What a run's report and MLflow show of the trials that it was learned from."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopilot.tasks.task import Plot, Result, labels
from koopilot.trials.trials import Trials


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
        deviations = goal.deviations(one.states)
        shown = np.where(goal.turns, np.abs(deviations), one.states[:, goal.track])
        table = pd.DataFrame(
            np.c_[shown, np.where(goal.turns, 0, shown - deviations)], columns=names + targets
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
