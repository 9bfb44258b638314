"""Time-varying LQR about a nominal plan.

With x = [s, the last v] and δx its deviation from the plan, d = [load, drift], and Δ the change of
v beyond the plan's own, each step is

    δx+ = A_k (δx + [0, Δ]) + E_k d,    and it costs    |δy+|²_Q + |Δ|²_R.

Only changes of the input cost anything, so a constant load is cancelled in full.
"""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.regulator import PREFERENCE
from koopilot.control.settings import Nominal
from koopilot.control.specification import Specification

LOOK_AHEAD = 10  # reach times past the plan's end, over which the gains have settled


class Regulators(NamedTuple):
    """One for each sample of the plan and its horizon, and for each R."""

    gains: Array  # Δ = -gains[k] @ [δx, d]
    curvatures: Array  # any other Δ costs its distance from that, squared and weighted by these
    costs: Array  # of all the steps from row k on: the quadratic form in [δx, d]


def weights(spec: Specification, Q: Array, R: Array) -> tuple[Array, Array]:
    """Unitless, on the outputs that Q is on and on Δ, with a largest entry of 1."""
    return arguments.plan_weights(spec.model.frame, spec.weighted, Q, R)


def regulators(spec: Specification, nominal: Nominal, Q: Array, R: Array) -> Regulators:
    """For the unitless Q, and one R or a stack of them."""
    frame = spec.unitless.frame
    m, size = frame.m, frame.m + frame.p
    held, loads = slice(m, size), slice(size, size + frame.p)
    F = np.tile(np.eye(size + frame.p + frame.n), (nominal.length, 1, 1))
    points = np.c_[nominal.rows[: nominal.length, :m], nominal.rows[1 : nominal.length + 1, m:]]
    jacobians = spec.unitless.transition.jacobian(points, np.ones(size))
    F[:, :m, :size], F[:, :m, loads] = jacobians, jacobians[..., m:]
    F[:, :m, m + frame.settable : size] = 0  # a measured disturbance acts as a load alone
    F[:, : frame.n, -frame.n :] = np.eye(frame.n)

    stage = np.zeros_like(F[0])
    stage[np.ix_(spec.weighted, spec.weighted)] = Q
    if spec.spare:  # nothing else draws such an input back to the plan
        acting = (np.eye(len(stage))[held] + np.eye(len(stage))[loads])[: frame.settable]
        stage += PREFERENCE**2 * acting.T @ acting

    P, found = np.zeros((*R.shape[:-2], *stage.shape)), []
    for sample in reversed(range(len(nominal.rows) + LOOK_AHEAD * nominal.reach)):
        step = F[nominal.place(sample)]
        P = step.T @ (P + stage) @ step
        curvature = R + P[..., held, held]
        gain = np.linalg.solve(curvature, P[..., held, :])
        P = P - P[..., held] @ gain
        P = (P + P.mT) / 2
        if sample < len(nominal.rows):
            found.append((gain, curvature, P if R.ndim == 2 else 0.0))  # a search needs no costs
    return Regulators(*map(np.array, zip(*reversed(found), strict=True)))
