"""Free-run prediction against the truth, lifting anew at every step."""

from dataclasses import dataclass

import numpy as np

from koopilot import checks
from koopilot.errors import DataError
from koopilot.model.model import Predictor
from koopilot.model.scores import state_error
from koopilot.tasks.open_loop import against_truth, error_contour, relative_error, true_runs, warmup
from koopilot.tasks.task import Plot, Result, Scenario, Task

SIMULATED_MARK, MEASURED_MARK = 0.1, 0.5


@dataclass(frozen=True, kw_only=True)
class Predict(Task):
    """Passes on the median relative error. A measured record is scored whole, past its warm-up."""

    starts: int = 50
    steps: int = 100
    needs_lifted_model = False

    def __post_init__(self) -> None:
        checks.whole("task.starts", self.starts, 1)
        checks.whole("task.steps", self.steps, 1)

    def run(self, model: Predictor, scenario: Scenario) -> Result:
        k, errors, metrics, series = warmup(model, scenario), [], {}, {}
        records = true_runs(scenario, self.starts, self.steps)
        for name, runs in records.items():
            runs = [(x, u) for x, u in runs if len(x) > k + model.frame.feedthrough]
            if not runs:
                raise DataError(
                    f"No run of the {name!r} record outlasts the warm-up of {k} samples."
                )
            estimates = [model.predict(x[:k], u)[: len(x)] for x, u in runs]
            truths = [x[: len(estimate)] for (x, _), estimate in zip(runs, estimates, strict=True)]
            pairs = [(a[k:], b[k:]) for a, b in zip(estimates, truths, strict=True)]
            errors += [relative_error(a, b, model, scenario) for a, b in pairs]
            suffix = f"_{name}" if len(records) > 1 else ""
            with np.errstate(all="ignore"):
                squares = np.concatenate([(a - b) ** 2 for a, b in pairs]).mean(axis=0)
            metrics[f"rmse{suffix}"] = float(np.sqrt(squares.mean()))
            metrics |= {f"rmse{suffix}_x{i + 1}": float(np.sqrt(s)) for i, s in enumerate(squares)}
            title = f"Prediction: {name}" if suffix else "Prediction"
            series[f"prediction{suffix}"] = against_truth(title, model, estimates, truths)
            if scenario.records:  # over a long record the two curves are one blur
                misses = [a - b for a, b in zip(estimates, truths, strict=True)]
                table = against_truth("", model, misses, truths)[0]
                names = list(model.frame.state_names)
                plot = Plot(f"{title}, minus the measurement", "lines", "time", names)
                series[f"residual{suffix}"] = table[["run", "time", *names]], plot
        series |= error_contour("One-step state error", state_error, model, scenario)

        error = float(np.median(errors))
        mark = MEASURED_MARK if scenario.plant is None else SIMULATED_MARK
        reason = f"the median relative error {error:.3g} is not below {mark}"
        reason = reason if np.isfinite(error) else "the prediction diverges"
        metrics = {"relative_error": error, **metrics}
        return Result(error < mark, "" if error < mark else reason, metrics, series)
