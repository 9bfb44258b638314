"""Feature rows that a controller can trust.

Fitted feature rows claim that the input steers the features linearly, which it cannot (the paper's
Proposition 3), and LQR leans on that claim. Prediction never reads those rows, so they are replaced
by g+ = ρ g. LQR is then the gain for the plant's Jacobian plus feed-forward of the nonlinearity.
"""

from dataclasses import replace

import numpy as np

from koopilot.control.loop import close_loop
from koopilot.control.lqr import LQR
from koopilot.errors import DesignError
from koopilot.learning.learner import annotated
from koopilot.model.model import Model

CANDIDATES = (0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
STEPS = 150


def damped(model: Model, rho: float) -> Model:
    """The same predictor, with ∇g = 0 at the equilibrium and g+ = ρ g."""
    m, g = model.frame.m, model.lifting
    nudges = 1e-5 * model.frame.s_scale
    tangent = (g(np.diag(nudges)) - g(-np.diag(nudges))) / (2 * nudges[:, None])
    A, B = model.A.copy(), model.B.copy()
    A[:m, :m] += A[:m, m:] @ tangent.T
    A[m:], B[m:] = rho * np.eye(len(A))[m:], 0
    model = replace(model, lifting=replace(g, L=g.L - tangent), A=A, B=B)
    return annotated(model, choices={**model.training.choices, "damping": float(rho)})


def best_damped(model: Model) -> Model:
    """The ρ whose LQR costs least in closed loop with the model's own predictor.

    Too large a ρ costs far more than too small a one, so a near tie goes to the smaller.
    """
    models = [damped(model, rho) for rho in CANDIDATES]
    costs = np.array([_cost(candidate) for candidate in models])
    return models[int(np.argmax(costs <= 1.0075 * costs.min()))]


def _cost(model: Model) -> float:
    try:
        lqr = LQR(model)
    except DesignError:
        return np.inf
    return float(
        close_loop(lqr, model.advance, model.frame.starts, STEPS, known=True)
        .cost(lqr.Q, lqr.R)
        .mean()
    )
