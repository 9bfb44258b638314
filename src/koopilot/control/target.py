"""The steady state that holds a set point, or the nearest one that the inputs' limits allow.

On a unitless model, it is the (s, v) within the limits that minimises

    STEADINESS² |f(s, v + load) + drift - s|² + |s[track] - r|²_Q + PREFERENCE² |v - preferred|².

Linearised, that is a least-squares problem. Its QR factor, with the right-hand side beside it, is

    [R_ss  R_sv | c_s]
    [ 0    R_vv | c_v],

so the bounded v comes from the last rows alone, and then s from the first.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgeqrf, dtrtri, dtrtrs

from koopilot.checks import Array, Index
from koopilot.control.arguments import Bounds, root
from koopilot.control.qp import Daqp
from koopilot.control.regulator import PREFERENCE
from koopilot.model.model import Model

ITERATIONS = 6  # from a cold start
CONVERGED = 0.01  # after a step this short, Newton's next one is negligible
EXACT = 1e-3  # and after one this short, the answer can be kept
STEADINESS = 1e4
DAMPING = 1e-3  # on a step, so that an input with no preference stays where it is
SHRINK, GROW = 0.4, 1.5  # the radius, after a step that turns back and one that does not
STRIDE = 1.0  # the longest step of a state, unless the set point is further off than that
RESERVE = 0.05  # of an input's range, kept for feedback where the plant is unstable
ONE = np.ones(1)


class Goal(NamedTuple):
    track: Index
    Q: Array
    limits: Bounds
    preferred: Array | None = None


class Target(NamedTuple):
    state: Array
    input: Array
    radius: float = 1.0  # how far the input may move in one iteration
    heading: Array | float = 0.0  # its last move
    found: bool = False  # whether the search has come to rest
    total: Array | None = None  # v + load, where that alone decides the state
    stands: bool = False  # whether the state is the answer for as long as the total can be had
    circles: bool = False  # whether it has turned back by a whole stride, as it does at a fold


class SteadyState(ABC):
    def __init__(self, model: Model, goal: Goal) -> None:
        self.model, (self.track, Q, self.limits, self.preferred) = model, goal
        self.weight = root(Q / (Q.max() or 1)).T
        spans = self.limits[1] - self.limits[0]
        self.reserve = RESERVE * np.where(np.isfinite(spans), spans, 0)

    @staticmethod
    def of(
        model: Model,
        goal: Goal,
        *,
        searches: bool,
        iterations: int = ITERATIONS,
        stands: bool = False,
    ) -> "SteadyState":
        if searches or model.lifting.size:
            return Search(model, goal, iterations, stands and not searches)
        return ClosedForm(model, goal)

    @abstractmethod
    def solve(self, r: Array, load: Array, drift: Array, guess: Target) -> Target: ...

    def _room(self, unstable: bool) -> Bounds:
        """An unstable plant could not be caught at a limit."""
        return self.limits[0] + unstable * self.reserve, self.limits[1] - unstable * self.reserve


class ClosedForm(SteadyState):
    """For a linear model. Without bounds, [s, v] = free @ [r, load, drift, preferred, 1]."""

    def __init__(self, model: Model, goal: Goal) -> None:
        super().__init__(model, goal)
        frame, count, (A, B) = model.frame, len(goal.track), model.linearisation
        m, p, whole = frame.m, frame.p, model.transition
        # Any input that holds r will do for a measured disturbance, or beside a spare input.
        pull = np.where(
            (np.arange(p) >= frame.settable) | (count < frame.settable), PREFERENCE, 1e-7
        )
        unknowns, pushes = np.eye(m + p), np.c_[whole.L[m:].T, np.eye(m, frame.order)]
        rows = np.vstack(
            [
                self.weight @ unknowns[self.track],
                STEADINESS * np.c_[np.eye(m) - A, -B],
                pull[:, None] * unknowns[m:],
            ]
        )
        sides = scipy.linalg.block_diag(self.weight, STEADINESS * pushes, np.diag(pull))
        sides = np.c_[sides, np.r_[np.zeros(count), STEADINESS * whole.c, np.zeros(p)]]
        rotation, triangle = np.linalg.qr(np.vstack([rows, 1e-9 * unknowns]))
        self.free = scipy.linalg.solve_triangular(triangle, rotation[: len(rows)].T @ sides)
        self.corner = triangle[m:, m:]
        self.shift = -scipy.linalg.solve_triangular(triangle[:m, :m], triangle[:m, m:])  # ∂s/∂v
        self.unstable = _runs_away(A - (1 + 1e-9) * np.eye(m))
        self.room = self._room(self.unstable)

    def solve(self, r: Array, load: Array, drift: Array, guess: Target) -> Target:
        frame, toward = self.model.frame, guess.input if self.preferred is None else self.preferred
        point = self.free.dot(np.concatenate([r, load, drift[: frame.order], toward, ONE]))
        s, v = point[: frame.m], point[frame.m :]
        if not _between(self.room[0], v, self.room[1]):
            dv = bounded_step(self.corner, 0 * v, self.room[0] - v, self.room[1] - v)
            s, v = s + self.shift.dot(dv), v + dv
        return Target(s, v, found=True)


class Search(SteadyState):
    """Gauss-Newton, for a few iterations in each sample.

    Where the plant's gain changes sign the steps would oscillate about the summit, so their radius
    shrinks whenever they turn back. Where a pole passes 1 the state would leap far beyond the data
    and stay there, so its steps are bounded too.

    stands: whether all disturbances are loads that the inputs cancel, so that a state that has been
        found stays the answer.
    """

    def __init__(self, model: Model, goal: Goal, iterations: int, stands: bool) -> None:
        super().__init__(model, goal)
        m, p, count = model.frame.m, model.frame.p, len(goal.track)
        self.iterations, self.stands = iterations, stands
        self._inside = self._room(unstable=True)
        # Rows on [δs, δv | right side]: steadiness, set points, damping, preference.
        self._rows = np.zeros((2 * m + count + 2 * p, m + p + 1), order="F")
        self._rows[m : m + count, self.track] = self.weight
        self._rows[m + count : -p or None, :-1] = DAMPING * np.eye(m + p)
        if self.preferred is not None:
            self._rows[-p:, m:-1] = PREFERENCE * np.eye(p)
        self._stay = np.eye(m, m + p)

    def solve(self, r: Array, load: Array, drift: Array, guess: Target) -> Target:
        s, v, radius, heading, _, total, stands, _ = guess
        v = v if total is None else total - load
        if stands and _between(self._inside[0], v, self._inside[1]):
            return Target(s, v, radius, heading, True, total, True)
        if total is not None:
            v = np.minimum(np.maximum(v, self.limits[0]), self.limits[1])
        longest = np.inf
        for _ in range(self.iterations):
            if (step := self._step(r, load, drift, s, v, radius)) is None:
                break
            ds, dv = step
            if np.abs(dv).max(initial=0) > 0.999 * radius:
                turned = np.sum(dv * heading) < 0
                radius = max(radius * (SHRINK if turned else GROW), CONVERGED / 10)
            s, v, heading = s + ds, v + dv, dv
            longest = max(np.abs(ds).max(), np.abs(dv).max(initial=0))
            if longest < (EXACT if self.stands else CONVERGED):
                break
        exact = longest < EXACT and np.abs(s[self.track] - r).max() < EXACT
        total, stands = v + load if self.stands else None, bool(self.stands and exact)
        circles = bool(longest > 0.999 * STRIDE and np.sum(heading * guess.heading) < 0)
        return Target(s, v, radius, heading, bool(longest < CONVERGED), total, stands, circles)

    def _step(
        self, r: Array, load: Array, drift: Array, s: Array, v: Array, radius: float
    ) -> tuple[Array, Array] | None:
        m, rows = len(s), self._rows.copy("F")
        motion = self.model.jacobian(s, v + load) - self._stay
        rows[:m, :-1] = STEADINESS * motion
        rows[:m, -1] = STEADINESS * (s - self.model.advance(s, v + load) - drift)
        rows[m : m + len(r), -1] = self.weight.dot(r - s[self.track])
        if self.preferred is not None:
            rows[-len(v) :, -1] = PREFERENCE * (self.preferred - v)
        triangle = dgeqrf(rows)[0][: rows.shape[1] - 1]
        if not np.isfinite(triangle).all():
            return None
        room = self._room(_runs_away(motion[:, :m]))
        low, high = (np.minimum(np.maximum(side - v, -radius), radius) for side in room)
        dv = bounded_step(triangle[m:, m:-1], triangle[m:, -1], low, high)
        ds = dtrtrs(triangle[:m, :m], triangle[:m, -1] - triangle[:m, m:-1].dot(dv))[0]
        reach = max(STRIDE, np.abs(r - s[self.track]).max(initial=0))
        share = reach / max(np.abs(ds).max(), reach)
        return share * ds, share * dv


def rest_at(model: Model, track: Index, r: Array, limits: Bounds | None = None) -> Target:
    """The undisturbed steady state for r, searched for from the equilibrium."""
    m, p = model.frame.m, model.frame.p
    limits = limits or (np.full(p, -np.inf), np.full(p, np.inf))
    goal = Goal(track, np.eye(len(track)), limits)
    steady = SteadyState.of(model, goal, searches=False, iterations=5 * ITERATIONS)
    return steady.solve(r, np.zeros(p), np.zeros(m), first_guess(m, limits))


def first_guess(m: int, limits: Bounds) -> Target:
    return Target(np.zeros(m), np.clip(0, *limits))


def _runs_away(A_less_I: Array) -> bool:
    """Whether an odd number of real poles lies beyond 1."""
    return bool(np.linalg.det(-A_less_I) < 0)


def _between(low: Array, v: Array, high: Array) -> bool:
    return all(a <= b <= c for a, b, c in zip(low.tolist(), v.tolist(), high.tolist(), strict=True))


def bounded_step(triangle: Array, wanted: Array, low: Array, high: Array) -> Array:
    """The δv within its bounds that minimises |triangle δv - wanted|²."""
    if not len(wanted):
        return wanted
    step = dtrtrs(triangle, wanted)[0]
    if len(step) > 1 and ((step < low) | (step > high)).any():
        inverse = np.triu(dtrtri(triangle)[0])
        correction = Daqp(inverse).solve(low - step, high - step)
        step = step if correction is None else step + inverse @ correction
    return np.minimum(np.maximum(step, low), high)
