"""The steady state that holds a set point, or the nearest one that the inputs' limits allow."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri, dtrtrs

from koopilot.checks import Array, Index
from koopilot.control.arguments import Bounds, root
from koopilot.control.qp import Daqp
from koopilot.model.model import Model

ITERATIONS = 6  # in one sample; the next sample carries on
CONVERGED = 0.01  # after a step this short, Newton's next one is negligible
STEADINESS = 1e4  # the weight on s+ = s, beside a weight of 1 on the set point
DAMPING = 1e-3  # on a step, so that a spare input stays where it is
SHRINK, GROW = 0.4, 1.5  # the radius, after a step that turns back and one that does not
STRIDE = 1.0  # the longest step of a state, unless the set point is further off than that
RESERVE = 0.05  # of an input's range, kept for feedback where the plant is unstable


class Target(NamedTuple):
    state: Array
    input: Array
    radius: float = 1.0  # how far the input may move in one iteration
    heading: Array | float = 0.0  # its last move
    found: bool = False  # whether the search has come to rest


class SteadyState:
    """Minimises |s[track] - r|²_Q subject to s = f(s, v + load) + drift and the limits on v.

    The method is Gauss-Newton, on a unitless model. Where the plant's gain changes sign the steps
    would swing about the summit, so their radius shrinks whenever they turn back. Where a pole
    passes 1 the state would leap far beyond the data and stay there, so its steps are bounded too.
    """

    def __init__(self, model: Model, track: Index, Q: Array, limits: Bounds) -> None:
        m, p = model.frame.m, model.frame.p
        self.model, self.track, self.limits = model, track, limits
        self.weight = root(Q / (Q.max() or 1)).T
        spans = limits[1] - limits[0]
        self.reserve = RESERVE * np.where(np.isfinite(spans), spans, 0)
        # A least-squares problem in [δs, δv], with its right-hand side as the last column.
        self._rows = np.zeros((2 * m + p + len(track), m + p + 1), order="F")
        self._rows[m : m + len(track), track] = self.weight
        self._rows[m + len(track) :, :-1] = DAMPING * np.eye(m + p)
        self._stay = np.eye(m, m + p)

    def solve(self, r: Array, load: Array, drift: Array, guess: Target) -> Target:
        s, v, radius, heading, _ = guess
        m, rows, found = len(s), self._rows.copy("F"), False
        for _ in range(ITERATIONS):
            motion = self.model.jacobian(s, v + load) - self._stay
            rows[:m, :-1] = STEADINESS * motion
            rows[:m, -1] = STEADINESS * (s - self.model.advance(s, v + load) - drift)
            rows[m : m + len(r), -1] = self.weight.dot(r - s[self.track])
            triangle = dgeqrf(rows)[0][: rows.shape[1] - 1]
            if not np.isfinite(triangle).all():
                break
            # An odd number of real poles beyond 1: at a limit, such a plant could not be caught.
            kept = self.reserve * (np.linalg.det(-motion[:, :m]) < 0)
            room = self.limits[0] + kept - v, self.limits[1] - kept - v
            low, high = (np.minimum(np.maximum(side, -radius), radius) for side in room)
            dv = _bounded_step(triangle[m:, m:-1], triangle[m:, -1], low, high)
            ds = dtrtrs(triangle[:m, :m], triangle[:m, -1] - triangle[:m, m:-1].dot(dv))[0]
            reach = max(STRIDE, np.abs(r - s[self.track]).max(initial=0))
            share = reach / max(np.abs(ds).max(), reach)
            ds, dv = share * ds, share * dv
            if np.abs(dv).max(initial=0) > 0.999 * radius:
                radius = max(
                    radius * (SHRINK if np.sum(dv * heading) < 0 else GROW), CONVERGED / 10
                )
            s, v, heading = s + ds, v + dv, dv
            if found := bool(max(np.abs(ds).max(), np.abs(dv).max(initial=0)) < CONVERGED):
                break
        return Target(s, v, radius, heading, found)


def rest_at(model: Model, track: Index, r: Array, limits: Bounds | None = None) -> Target:
    """The undisturbed steady state for r, searched for from the equilibrium."""
    m, p = model.frame.m, model.frame.p
    limits = limits or (np.full(p, -np.inf), np.full(p, np.inf))
    steady = SteadyState(model, track, np.eye(len(track)), limits)
    target = Target(np.zeros(m), np.clip(np.zeros(p), *limits))
    for _ in range(5):
        target = steady.solve(r, np.zeros(p), np.zeros(m), target)
    return target


def _bounded_step(triangle: Array, wanted: Array, low: Array, high: Array) -> Array:
    """The δv within its bounds that minimises |triangle δv - wanted|²."""
    if not len(wanted):
        return wanted
    step = dtrtrs(triangle, wanted)[0]
    if len(step) > 1 and ((step < low) | (step > high)).any():
        inverse = np.triu(dtrtri(triangle)[0])
        correction = Daqp(inverse).solve(low - step, high - step)
        step = step if correction is None else step + inverse @ correction
    return np.minimum(np.maximum(step, low), high)
