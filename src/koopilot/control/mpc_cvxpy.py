"""The reference back end: the problem as one would write it on paper."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from koopilot.checks import Array
from koopilot.control.mpc_problem import SOFT_PENALTY, Bounds, Problem
from koopilot.errors import SettingError


class CvxpyBackend:
    def __init__(self, problem: Problem, extra: Callable[[Any, Any], list[Any]]) -> None:
        A, B, C, steps = problem.A, problem.B, problem.C, problem.horizon + 1
        n, (size, p) = len(problem.states[0]), B.shape
        self.problem = problem
        self.given = given = cp.Parameter(2 * size + p + steps * len(C) + 1)
        start, last, d = given[:size], given[size : size + p], given[size + p : 2 * size + p]
        r = cp.reshape(given[2 * size + p : -1], (steps, len(C)), order="C")
        z, self.v = cp.Variable((steps + 1, size)), cp.Variable((steps, p))
        self.excess = cp.Variable((steps, n))
        changes = cp.diff(cp.vstack([last[None, :], self.v]), axis=0)

        cost = (
            cp.sum_squares((z[1:] @ C.T - r) @ _root(problem.Q))
            + cp.sum_squares(changes @ _root(problem.R))
            + SOFT_PENALTY * cp.sum_squares(self.excess)
        )
        constraints = [
            z[0] == start,
            z[1:] == z[:-1] @ A.T + self.v @ B.T + np.ones((steps, 1)) @ d[None, :],
            *_within(self.v, problem.inputs),
            *_within(changes, problem.changes),
            *_within(z[1:, :n] - self.excess if problem.soft else z[1:, :n], problem.states),
            *extra(z[1:, :n], self.v),
        ]
        self.program = cp.Problem(cp.Minimize(cost), constraints)
        if not self.program.is_dcp():
            raise SettingError("Your MPC constraints are not convex by cvxpy's DCP rules.")

    def solve(self, given: Array) -> tuple[Array, float] | None:
        self.given.value = given
        try:
            self.program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        except cp.SolverError:
            return None
        if self.v.value is None or self.excess.value is None:
            return None
        return self.problem.input(self.v.value[0]), float(np.abs(self.excess.value).max())


def _within(rows: Any, bounds: Bounds) -> list[Any]:
    low, high = bounds
    return [rows[:, i] >= low[i] for i in np.flatnonzero(np.isfinite(low))] + [
        rows[:, i] <= high[i] for i in np.flatnonzero(np.isfinite(high))
    ]


def _root(weight: Array) -> Array:
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(np.maximum(values, 0))
