"""How wrong a model is: the paper's two one-step errors."""

import numpy as np

from koopilot.checks import Array
from koopilot.model.model import Model, Predictor


def modelling_error(model: Model, s: Array, v: Array, s_next: Array) -> Array:
    """E = |z+ - (A z + B v)|, for each row."""
    return np.linalg.norm(model.embed(s_next) - model.embed(s) @ model.A.T - v @ model.B.T, axis=-1)


def state_error(model: Predictor, s: Array, v: Array, s_next: Array) -> Array:
    """E_state, the part of E that lies in the state."""
    return np.linalg.norm((s_next - model.advance(s, v))[..., : model.frame.n], axis=-1)
