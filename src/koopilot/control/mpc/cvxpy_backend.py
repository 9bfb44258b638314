"""The reference back end: the problem as one would write it on paper."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from koopilot.checks import Array
from koopilot.control.arguments import Bounds, root
from koopilot.control.mpc.problem import SOFT_PENALTY, Plan, Problem
from koopilot.errors import SettingError


class CvxpyBackend:
    """`extra(states, inputs)` gives further constraints on the plan."""

    def __init__(self, problem: Problem, extra: Callable[[Any, Any], list[Any]]) -> None:
        terms, size, (steps, _, width) = problem.terms, problem.size, problem.dynamics.shape
        n, p = len(terms.states[0]), len(terms.R)
        self.given = cp.Parameter(width)
        start, theta = self.given[:size], self.given[size:]
        self.x, self.excess = cp.Variable((steps + 1, size)), cp.Variable((steps, n))
        x, moves = self.x, cp.Variable((len(terms.moves), p))
        changes = np.eye(steps)[:, terms.moves] @ moves
        moved = x[:-1] + changes @ np.eye(p, size, size - p)
        outputs, inputs = x[1:, :n], x[1:, size - p :]
        r = cp.vstack([reference @ theta for reference in problem.references])

        cost = (
            cp.sum_squares((outputs[:, terms.track] - r) @ root(terms.Q))
            + cp.sum_squares(moves @ root(terms.R))
            + cp.sum_squares((x[-1] - problem.resting @ theta) @ root(terms.terminal))
            + SOFT_PENALTY * cp.sum_squares(self.excess)
        )
        for k, F in enumerate(() if problem.residuals is None else problem.residuals):
            cost += cp.sum_squares(F @ cp.hstack([x[k + 1], theta]))
        constraints = [
            x[0] == start,
            *(
                x[k + 1] == F[:size] @ cp.hstack([moved[k], theta])
                for k, F in enumerate(problem.dynamics)
            ),
            *_within(inputs, terms.inputs),
            *_within(
                np.diag(1 / terms.gaps) @ (x[1:] - x[:-1])[terms.moves, size - p :], terms.changes
            ),
            *_within(outputs - self.excess if terms.soft else outputs, terms.states),
            *extra(outputs, inputs),
        ]
        self.program = cp.Problem(cp.Minimize(cost), constraints)
        if not self.program.is_dcp():
            raise SettingError("Your MPC constraints are not convex by cvxpy's DCP rules.")

    def solve(self, given: Array) -> Plan | None:
        self.given.value = given
        try:
            self.program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        except cp.SolverError:
            return None
        if self.x.value is None or self.excess.value is None:
            return None
        return Plan(self.x.value[1:], float(np.abs(self.excess.value).max()))


def _within(rows: Any, bounds: Bounds) -> list[Any]:
    low, high = bounds
    return [rows[:, i] >= low[i] for i in np.flatnonzero(np.isfinite(low))] + [
        rows[:, i] <= high[i] for i in np.flatnonzero(np.isfinite(high))
    ]
