"""What a model keeps to be judged by: its validation error and band, the linear model, warnings."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import SOME_ROWS, Samples, Windows
from koopilot.learning.assembly import Fitted, annotated, assemble, standardised
from koopilot.learning.noise import ORDER, sensor_noise
from koopilot.learning.preparation import Record
from koopilot.learning.projection import project
from koopilot.learning.selection import EXACT
from koopilot.learning.windows import CEILING, score, validation_windows
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model, Predictor
from koopilot.model.trust import COVERAGE

LAGS = 5  # an input that is rich enough to tell models apart is not a mix of so few earlier values
FEWEST_CROSSINGS = 3  # of its range, by an input that is rich enough


def validated(model: Fitted, held_out: Samples) -> Fitted:
    """With its validation error and band, on samples measured from the model's equilibrium."""
    windows = validation_windows(held_out)
    residuals = _residuals(model, windows)
    model = replace(model, spread=spread([(residuals, windows.mask)], model.frame))
    return annotated(model, validation_error=score(residuals, windows.mask))


def beside(lifted: Model, linear: Model) -> Model:
    """The lifted model, knowing of the linear one that it beat."""
    error = linear.training.validation_error
    return annotated(replace(lifted, linear=linear), linear_validation_error=error)


def fallen_back(linear: Model, reason: str) -> Model:
    return annotated(
        linear,
        f"Falling back to the linear model: {reason}.",
        linear_validation_error=linear.training.validation_error,
        choices=linear.training.choices | {"fallback": 1.0},
    )


def spread(runs: list[tuple[Array, Array]], frame: Frame) -> Array:
    """`Model.spread`, from unitless validation errors and their masks."""
    longest = max(residuals.shape[1] for residuals, _ in runs)
    edges, rows = [0, *(4**k for k in range(1, 12) if 2 * 4**k < longest), longest], []
    for first, end in zip(edges, edges[1:], strict=False):
        pooled = np.concatenate([e[:, first:end][mask[:, first:end, 0] > 0] for e, mask in runs])
        sizes = np.fmin(np.abs(pooled), CEILING)
        width = np.quantile(sizes, COVERAGE, axis=0) if len(sizes) else np.zeros(frame.n)
        rows.append(np.r_[(first + 1 + end) / 2, width * frame.x_scale])
    return np.array(rows)


def noise_of(model: Predictor, samples: Samples) -> Array:
    """The sensors' noise, from samples measured from the model's equilibrium."""
    windows = samples.windows(ORDER + 1, 2 * SOME_ROWS, np.random.default_rng(0))
    residuals = np.where(windows.mask, _residuals(model, windows), np.nan)
    return model.frame.x_scale * sensor_noise(standardised(samples, model.frame), residuals)


def linear_model(record: Record) -> Model:
    """Least squares with the same delays and no features."""
    scaled, frame = record.scaled, record.frame
    s, v, following = scaled.pairs(scaled.draw(SOME_ROWS, np.random.default_rng(0)))
    psi, none = np.c_[s, v, np.ones(len(s))], np.zeros((frame.m, 0))
    return assemble(frame, Lifting.plain("sin", none, np.zeros(0)), project(psi, following, psi))


def exact(model: Predictor, record: Record) -> bool:
    """Whether a model about the record's origin leaves nothing but rounding."""
    windows = validation_windows(record.samples)
    return score(_residuals(model, windows), windows.mask) < EXACT


def input_flaws(record: Record) -> list[str]:
    """Ways in which the inputs may have been too poor to tell one model from another."""
    scaled, frame, rng = record.scaled, record.frame, np.random.default_rng(0)
    rows, found = scaled.draw(SOME_ROWS, rng, min(2, scaled.longest - 1)), []
    x, u = scaled.x, scaled.u
    for i, name in enumerate(frame.input_names):
        lag = _lag_to_move(scaled, i)
        spaced = scaled.draw(SOME_ROWS, rng, LAGS * lag)
        travel = np.abs(np.diff(u[scaled.rows(), i])).sum() / np.ptp(u[scaled.rows(), i])
        if _tied(u[rows], i):
            found.append(f"{name!r} moves only in step with the other inputs")
        elif travel < FEWEST_CROSSINGS:
            found.append(f"{name!r} crosses its range fewer than {FEWEST_CROSSINGS} times")
        elif _explained(u[rows, i], np.c_[x[rows], x[rows - 1], x[rows - 2], u[rows - 1]], 1e-9):
            found.append(f"{name!r} is all feedback, with no excitation added")
        elif _explained(u[spaced, i], u[spaced[:, None] - lag * np.arange(1, LAGS + 1), i], 1e-6):
            found.append(f"{name!r} is one or two sine waves")
    return found


def inputs_tied(record: Record) -> bool:
    """Whether one moves only in step with the others, so that no fit can tell them apart."""
    u = record.scaled.u[record.scaled.draw(SOME_ROWS, np.random.default_rng(0))]
    return any(_tied(u, i) for i in range(u.shape[1]))


def input_warning(found: list[str]) -> list[str]:
    if not found:
        return []
    return [
        f"The input was too poor to tell this model apart from others: {'; '.join(found)}. "
        "Expect it to fail on other inputs, and record a richer log."
    ]


def _residuals(model: Predictor, windows: Windows) -> Array:
    predicted = model.roll(windows.start, windows.inputs)[..., : model.frame.n]
    return (predicted - windows.outputs) / model.frame.x_scale


def _lag_to_move(scaled: Samples, i: int) -> int:
    """Samples until input i has changed by half its standard deviation."""
    lag, u = 1, scaled.u[: 10 * SOME_ROWS, i]
    while 4 * LAGS * lag < scaled.longest and np.mean((u[lag:] - u[:-lag]) ** 2) < 0.25:
        lag *= 2
    return lag


def _tied(u: Array, i: int) -> bool:
    return _explained(u[:, i], np.delete(u, i, axis=1), 1e-3)


def _explained(signal: Array, by: Array, left: float) -> bool:
    """Whether a linear regression leaves less than this share of the unit variance."""
    by = np.c_[by, np.ones(len(by))]
    if len(by) < 4 * by.shape[1]:
        return False
    return bool(np.mean((signal - by @ project(by, signal[:, None], by)[0]) ** 2) < left)
