"""How wrong a model is: the paper's two one-step errors, and the free-run error."""

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Windows
from koopilot.model.model import Model, Predictor

CEILING = 10.0  # standard deviations; a diverged run counts as this far off


def modelling_error(model: Model, s: Array, v: Array, s_next: Array) -> Array:
    """E = |z+ - (A z + B v)|, for each row."""
    return np.linalg.norm(model.embed(s_next) - model.embed(s) @ model.A.T - v @ model.B.T, axis=-1)


def state_error(model: Predictor, s: Array, v: Array, s_next: Array) -> Array:
    """E_state, the part of E that lies in the state."""
    return np.linalg.norm((s_next - model.advance(s, v))[..., : model.frame.n], axis=-1)


def free_run_error(model: Predictor, windows: Windows) -> float:
    """The score that selects models, on windows measured from the model's equilibrium."""
    predicted = model.roll(windows.start, windows.inputs)[..., : model.frame.n]
    with np.errstate(all="ignore"):
        return score((predicted - windows.outputs) / model.frame.x_scale, windows.mask)


def score(misses: Array, mask: Array) -> float:
    """Mean RMSE of the windows: the geometric mean over their first tenth and their whole length.

    The short term matters for a chaotic plant, where over a long run no model beats the average.
    """
    squares = np.mean((np.fmin(np.abs(misses), CEILING) * mask) ** 2, axis=-1).cumsum(axis=1)
    rmse = np.sqrt(squares / mask[..., 0].cumsum(axis=1)).mean(axis=0)
    return geometric_mean([rmse[len(rmse) // 10], rmse[-1]])


def geometric_mean(errors: list[float]) -> float:
    return float(np.prod(np.power(errors, 1 / len(errors))))
