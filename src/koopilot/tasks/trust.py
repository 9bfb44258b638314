"""A model's assessment as metrics and series."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopilot.model.model import Predictor
from koopilot.model.trust import LAGS, Assessment, half_width
from koopilot.tasks.task import Plot, Series, labels, named


def metrics(assessment: Assessment, suffix: str) -> dict[str, float]:
    """Percent fits, for all outputs on average and for each, and the band's coverage."""
    found = {f"coverage{suffix}": assessment.coverage}
    for kind in ("fit", "linear_fit", "mean_fit"):
        fits = getattr(assessment, kind)
        found[f"{kind}{suffix}"] = float(fits.mean())
        found |= {f"{kind}{suffix}_x{i + 1}": float(fit) for i, fit in enumerate(fits)}
    return found


def residuals(
    title: str, model: Predictor, shown: pd.DataFrame, warmup: int
) -> tuple[pd.DataFrame, Plot]:
    """From the table of a prediction beside the truth."""
    names = labels(model.frame)[0]
    truth = shown[[f"{name} (true)" for name in names]].to_numpy()
    deviations = model.frame.nearest_turn(shown[list(names)].to_numpy(), truth) - truth
    table = shown[["run", "time"]].assign(**named(names, deviations))
    plot = Plot(f"{title}, minus the measurement", "lines", "time", list(names))
    if model.spread is None:
        return table, plot
    lengths = table.groupby("run").size()
    widths = np.concatenate([half_width(model, length, warmup) for length in lengths])
    bands = {name: f"{name} (band)" for name in names}
    return table.assign(**named(names, widths, " (band)")), replace(plot, bands=bands)


def correlations(assessment: Assessment, model: Predictor, suffix: str) -> Series:
    (states, inputs), auto = labels(model.frame), assessment.autocorrelation
    own = pd.DataFrame({"lag": np.arange(1, LAGS + 1), **named(states, auto[1:])})
    limits = {name: [-assessment.auto_band, assessment.auto_band] for name in states}
    title = "One-step residuals: autocorrelation, with its 99% band"
    series = {
        f"autocorrelation{suffix}": (own, Plot(title, "lines", "lag", list(states), limits=limits))
    }
    cross: dict[str, np.ndarray] = {"lag": np.arange(-LAGS, LAGS + 1)}
    limits = {}
    for (i, j), band in np.ndenumerate(assessment.cross_band):
        if assessment.cross_correlation[:, i, j].any():  # else the test left that input alone
            cross[name := f"{states[i]}\n× {inputs[j]}"] = assessment.cross_correlation[:, i, j]
            limits[name] = [-float(band), float(band)]
    if limits:
        title = "One-step residuals: correlation with the inputs, with its 99% band"
        plot = Plot(title, "lines", "lag", list(limits), limits=limits)
        series[f"cross_correlation{suffix}"] = pd.DataFrame(cross), plot
    return series


def step_responses(assessment: Assessment, model: Predictor) -> Series:
    """A figure for each input, with a curve for each operating point."""
    frame, names, series = model.frame, labels(model.frame)[0], {}
    for i, name in enumerate(frame.input_names):
        own = [response for response in assessment.step_responses if response.input == name]
        tables = [
            pd.DataFrame(
                {
                    "run": run,
                    "time": frame.dt * np.arange(len(one.change)),
                    **named(names, one.change),
                }
            )
            for run, one in enumerate(own)
        ]
        title = f"The model's response to a step of {own[0].size:.3g} in {name}"
        plot = Plot(
            title, "lines", "time", list(names), runs=[f"from {one.level:.3g}" for one in own]
        )
        series[f"step_response_u{i + 1}"] = pd.concat(tables), plot
    return series
