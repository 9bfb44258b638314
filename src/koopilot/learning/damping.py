"""Feature rows that a controller can trust.

Fitted feature rows claim that the input steers the features linearly, which it cannot (the paper's
Proposition 3), and LQR leans on that claim. Prediction never reads those rows, so they are replaced
by g+ = ρ g. LQR is then the gain for the plant's Jacobian plus feed-forward of the nonlinearity.
"""

from dataclasses import replace

import numpy as np

from koopilot.control.arguments import STATE_EMPHASIS
from koopilot.control.riccati import optimal_gain
from koopilot.control.simulate import RUNAWAY
from koopilot.control.steered import steered
from koopilot.errors import DesignError
from koopilot.learning.assembly import annotated
from koopilot.model.model import Model

CANDIDATES = (0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
STEPS = 150


def damped(model: Model, rho: float) -> Model:
    """The same predictor, with ∇g = 0 at the equilibrium and g+ = ρ g."""
    m, g = model.frame.m, model.lifting
    jacobian = model.features.jacobian(np.zeros(m), model.frame.s_scale)
    A, B = model.A.copy(), model.B.copy()
    A[:m, :m] += A[:m, m:] @ jacobian
    A[m:], B[m:] = rho * np.eye(len(A))[m:], 0
    flat = g.plus(-np.pad(jacobian.T, ((0, len(g.W) - m), (0, 0))))
    model = replace(model, lifting=flat, A=A, B=B)
    return annotated(model, choices={**model.training.choices, "damping": float(rho)})


def best_damped(model: Model) -> Model:
    """The ρ whose LQR costs least in closed loop with the model's own predictor.

    Too large a ρ costs far more than too small a one, so a near tie goes to the smaller.
    """
    models = [damped(model, rho) for rho in CANDIDATES]
    costs = np.array([_cost(candidate) for candidate in models])
    return models[int(np.argmax(costs <= 1.0075 * costs.min()))]


def _cost(model: Model) -> float:
    """Of an LQR with the usual weights, from the training states."""
    if not model.frame.settable:
        return np.inf
    held, model, n = steered(model), model.unitless, model.frame.n
    Q = np.pad(STATE_EMPHASIS * np.eye(n), (0, len(model.A) - n))
    try:
        gain = optimal_gain(held.A, held.B, Q, np.eye(model.frame.p))[0]
    except DesignError:
        return np.inf
    s, total = model.frame.starts, 0.0
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            v = -model.embed(s).dot(gain.T)
            total += STATE_EMPHASIS * np.sum(s[:, :n] ** 2) + np.sum(v**2)
            s = model.advance(s, v)
    return total if np.abs(s).max() < RUNAWAY else np.inf
