"""Free-run prediction against the truth, lifting anew at every step."""

from dataclasses import dataclass

import numpy as np

from koopilot import checks
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError
from koopilot.model.model import Predictor
from koopilot.model.scores import state_error
from koopilot.tasks import trust
from koopilot.tasks.open_loop import (
    Run,
    after_rest,
    against_truth,
    error_contour,
    free_run,
    relative_error,
    true_runs,
)
from koopilot.tasks.task import Check, Result, Scenario, Task
from koopilot.tasks.validation import LONGER_TEST, validate

SIMULATED_MARK, MEASURED_MARK = 0.1, 0.5
# The band is meant to hold 90%. Above this fit, leaving a very narrow one harms nothing.
LEAST_COVERAGE, CLOSE_FIT = 0.25, 90.0
CHANGED = "The plant has changed, or the test goes where the log did not: record a new log"


@dataclass(frozen=True, kw_only=True)
class Predict(Task):
    """Passes on the median relative error. A measured record is scored whole, past its warm-up.

    The model of a log must also be valid, and beat the test's own mean.
    """

    starts: int = 50
    steps: int = 100
    needs_lifted_model = False

    def __post_init__(self) -> None:
        checks.whole("task.starts", self.starts, 1)
        checks.whole("task.steps", self.steps, 1)

    def run(self, model: Predictor, scenario: Scenario) -> Result:
        k, errors, metrics, series = scenario.first_forecast(model), [], {}, {}
        notes, fits, changed = list[str](), list[float](), list[Check]()
        records = true_runs(scenario, self.starts, self.steps)
        for name, runs in records.items():
            runs = [(x, u) for x, u in runs if len(x) > k + model.frame.feedthrough]
            if not runs:
                raise DataError(
                    f"No run of the {name!r} record outlasts the warm-up of {k} samples."
                )
            estimates = [free_run(model, x, u, k, not scenario.held_out) for x, u in runs]
            truths = [x[: len(estimate)] for (x, _), estimate in zip(runs, estimates, strict=True)]
            pairs = [
                (model.frame.nearest_turn(a, b)[k:], b[k:])
                for a, b in zip(estimates, truths, strict=True)
            ]
            errors += [relative_error(a, b, model, scenario) for a, b in pairs]
            suffix = f"_{name}" if len(records) > 1 else ""
            with np.errstate(all="ignore"):
                squares = np.concatenate([(a - b) ** 2 for a, b in pairs]).mean(axis=0)
            metrics[f"rmse{suffix}"] = float(np.sqrt(squares.mean()))
            metrics |= {f"rmse{suffix}_x{i + 1}": float(np.sqrt(s)) for i, s in enumerate(squares)}
            title = f"Prediction: {name}" if suffix else "Prediction"
            table, plot = against_truth(title, model, estimates, truths)
            series[f"prediction{suffix}"] = table, plot
            if scenario.records:
                # Over a long record the two curves are one blur, so their difference is shown too.
                series[f"residual{suffix}"] = trust.residuals(title, model, table, k)
            record = _record(runs, model)
            assessment = model.assess(record if scenario.held_out else after_rest(record, k), k)
            metrics |= trust.metrics(assessment, suffix)
            fits.append(float(assessment.fit.mean()))
            if scenario.plant is None and scenario.held_out:
                changed += _changed(name, assessment.coverage, fits[-1])
            notes += [note for note in assessment.warnings if note not in model.training.notices]
            series |= trust.correlations(assessment, model, suffix)
        series |= trust.step_responses(assessment, model)
        series |= error_contour("One-step state error", state_error, model, scenario)

        error, outputs = float(np.median(errors)), np.arange(model.frame.n)
        mark = MEASURED_MARK if scenario.plant is None else SIMULATED_MARK
        valid = validate(model, scenario, outputs, gains=not scenario.held_out)
        remedy = LONGER_TEST if scenario.plant is None else ""
        checks = [*valid.checks, *changed[:1], within_mark("free run", error, mark, remedy)]
        if scenario.plant is None:
            found = f"the free run's fit is {min(fits):.3g}%, where the mean's is 0"
            checks.append(Check("The free run beats the mean", found, min(fits) > 0, remedy))
        return Result(
            checks=tuple(checks),
            metrics={"relative_error": error, "pass_mark": mark, **metrics, **valid.metrics},
            series=series,
            notes=tuple(dict.fromkeys(notes)),
        )


def within_mark(run: str, error: float, mark: float, remedy: str) -> Check:
    found = f"the median relative error is {error:.3g}, where {mark} is allowed"
    found = found if np.isfinite(error) else "the prediction diverges"
    return Check(f"The {run} follows the truth", found, error < mark, remedy)


def _changed(record: str, coverage: float, fit: float) -> list[Check]:
    """Only a failure is worth telling."""
    found = f"the model's 90% band holds only {coverage:.0%} of the record {record!r}"
    failure = Check("The test is of the same plant as the log", found, False, CHANGED)
    return [failure] * bool(coverage < LEAST_COVERAGE and fit < CLOSE_FIT)


def _record(runs: list[Run], model: Predictor) -> Trajectories:
    """Each run for as long as the true plant has not diverged."""
    ends = [np.logical_and.accumulate(np.isfinite(x).all(axis=1)).sum() for x, _ in runs]
    cut = [(x[:end], u[:end]) for (x, u), end in zip(runs, ends, strict=True) if end > x.shape[1]]
    return Trajectories([x for x, _ in cut], [u for _, u in cut], model.frame.dt)
