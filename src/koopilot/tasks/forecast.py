"""The purely linear roll-out beside re-lifted prediction (the paper's second supplement)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.model.model import Model, Predictor
from koopilot.model.scores import modelling_error, state_error
from koopilot.tasks.open_loop import against_truth, error_contour, relative_error, true_runs
from koopilot.tasks.predict import SIMULATED_MARK, Predict, within_mark
from koopilot.tasks.task import Plot, Result, Scenario, labels, lifted


@dataclass(frozen=True, kw_only=True)
class Forecast(Predict):
    """Lifts once and then iterates z+ = A z + B v."""

    needs_lifted_model = True

    def run(self, model: Predictor, scenario: Scenario) -> Result:
        model, frame = lifted(model), model.frame
        runs = [
            run
            for record in true_runs(scenario, self.starts, self.steps).values()
            for run in record
        ]
        runs = [(x, u) for x, u in runs if np.isfinite(x).all()]
        data = Trajectories(
            [x - frame.x_eq for x, _ in runs], [u - frame.u_eq for _, u in runs], frame.dt
        )
        if frame.m > frame.n + frame.delays * (frame.n + frame.p):
            raise SettingError(
                "task=forecast needs a state that is measured. Give system.delays a number."
            )
        samples = Samples.of(data, frame.delays, frame.feedthrough)
        truths, linear, relifted = [], [], []
        for first, end in samples.spans:
            s, v = samples.states(first), samples.u[first:end]
            truths.append(samples.x[first : end + 1] + frame.x_eq)
            linear.append(linear_roll_out(model, s, v)[:, : frame.n] + frame.x_eq)
            relifted.append(np.vstack([s, model.roll(s, v)])[:, : frame.n] + frame.x_eq)

        def median_error(estimates: list[Array]) -> float:
            pairs = zip(estimates, truths, strict=True)
            return float(
                np.median([relative_error(a[1:], b[1:], model, scenario) for a, b in pairs])
            )

        pairs, poles = samples.pairs(samples.rows()), np.linalg.eigvals(model.A)
        error = median_error(linear)
        metrics = {
            "forecast_error": error,
            "relative_error": median_error(relifted),
            "modelling_error": float(modelling_error(model, *pairs).mean()),
            "state_error": float(state_error(model, *pairs).mean()),
            "spectral_radius": float(np.abs(poles).max()),
        }
        table, plot = against_truth(
            "Linear roll-out and re-lifted prediction", model, linear, truths
        )
        again = against_truth("", model, relifted, truths)[0]
        beside = {f"{name} (re-lifted)": again[name].to_numpy() for name in labels(frame)[0]}
        spectrum = pd.DataFrame({"real": poles.real, "imaginary": poles.imag})
        series = {
            "forecast": (
                table.assign(**beside),
                replace(plot, ys=[*plot.ys, *beside], truths=plot.truths * 2),
            ),
            "spectrum": (spectrum, Plot("Eigenvalues of A", "spectrum", "real", ["imaginary"])),
            **error_contour("Modelling error E", modelling_error, model, scenario),
        }
        remedy = (
            "A lifted model drifts unless it is lifted anew: use task=predict, or fewer `steps`"
        )
        check = within_mark("linear roll-out", error, SIMULATED_MARK, remedy)
        return Result(checks=(check,), metrics=metrics, series=series)


def linear_roll_out(model: Model, s: Array, inputs: Array) -> Array:
    states = [model.embed(s)]
    with np.errstate(all="ignore"):
        for v in inputs:
            states.append(model.A @ states[-1] + model.B @ v)
    return np.array(states)
