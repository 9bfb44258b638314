"""The `osqp` and `daqp` back ends: the condensed problem, handed to that solver."""

from functools import cached_property

import numpy as np

from koopilot.checks import Array
from koopilot.control.mpc.condensing import Condensed, Limits
from koopilot.control.mpc.problem import SOFT_PENALTY, Plan
from koopilot.control.qp import TOLERANCE, Daqp, Osqp, Solver

SOLVERS: dict[str, type[Solver]] = {"osqp": Osqp, "daqp": Daqp}


class CondensedBackend:
    """Gives the first `steps` rows of a plan. The solver is called if a bound is in the way."""

    def __init__(
        self, name: str, condensed: Condensed, limits: Limits, width: int, steps: int
    ) -> None:
        self.name, self.limits, self.steps = name, limits, steps
        planned = condensed.states[:steps].reshape(-1, condensed.rows.shape[1])
        self.count, self.corrections = len(planned), planned.shape[1] - width
        self.forced, self.forced_rows = planned[:, width:].copy(), condensed.rows[:, width:]
        self.free = np.concatenate([planned[:, :width], condensed.rows[:, :width]])

    def __getstate__(self) -> dict[str, object]:
        """A solver cannot be copied, and must not be shared. A copy makes its own."""
        return {name: value for name, value in vars(self).items() if name != "solver"}

    @cached_property
    def solver(self) -> Solver:
        return SOLVERS[self.name](np.concatenate([self.forced_rows, self.limits.slack], axis=1))

    def solve(self, given: Array) -> Plan | None:
        free = self.free.dot(given)
        states, rows = free[: self.count], free[self.count :]
        low, high = self.limits.low - rows, self.limits.high - rows
        if not len(rows) or (low[low.argmax()] <= TOLERANCE and high[high.argmin()] >= -TOLERANCE):
            return Plan(states.reshape(self.steps, -1), 0.0)
        if (found := self.correction(low, high)) is None:
            return None
        return Plan((states + found[0]).reshape(self.steps, -1), found[1])

    def correction(self, low: Array, high: Array) -> tuple[Array, float] | None:
        """The correction to the unconstrained plan, and the excess.

        It follows from the room that this plan leaves to each bound.
        """
        if (w := self.solver.solve(low, high)) is None:
            return None
        slacks = w[self.corrections :]
        excess = float(np.abs(slacks).max()) / SOFT_PENALTY**0.5 if len(slacks) else 0.0
        return self.forced.dot(w[: self.corrections]), excess
