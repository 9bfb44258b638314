"""What the planning laws share: their problem's fixed parts, their target and their solver."""

from abc import abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.law import Law, falls_short
from koopilot.control.memory import Memory
from koopilot.control.mpc import condensing
from koopilot.control.mpc.backends import SOLVERS, CondensedBackend
from koopilot.control.mpc.problem import Plan, Problem, Terms, bounded
from koopilot.control.regulator import terminal_cost
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.errors import InfeasibleError

DEFAULT_BACKENDS = {"MPC": "osqp", "NMPC": "daqp"}
INFEASIBLE = (
    "The MPC problem is infeasible: no input within its limits meets the hard constraints from "
    "this state. Relax them, or use soft state bounds."
)


class Backend(Protocol):
    def solve(self, given: Array) -> Plan | None:
        """The plan for given = [x_0, θ], or None if none was found."""


class Planning(Law):
    """`A` and `B` are the linear model that the terminal cost is for."""

    aimed_row: ClassVar[int]  # of a preview: the one that the target is for

    def __init__(self, spec: Specification, settings: Settings, A: Array, B: Array) -> None:
        super().__init__(spec, settings)
        frame, track = spec.model.frame, self.track
        self.steps, self.backend_name = (
            settings.steps,
            spec.backend or DEFAULT_BACKENDS[spec.kind],
        )
        Q, R = arguments.plan_weights(frame, track, settings.Q, settings.R)
        terminal = np.zeros((len(A) + frame.p,) * 2)
        # With more outputs than inputs no steady state holds them all, to end the plan at.
        if not (settings.paper or spec.follows) and len(track) <= frame.settable:
            self._aim_for(Q)
            terminal = terminal_cost(A, B, track, Q, R, settings.preferred is not None)
        low, high = spec.unitless_states
        bounds = self.limits.inputs, self.limits.changes, (low, high)
        self.terms = Terms(
            self.steps, np.array(settings.moves), track, Q, R, terminal, *bounds, spec.soft
        )
        self.row_limits = condensing.limits(self.terms)
        self._allowed = (low[track], high[track]) if len(bounded((low, high))) else None

    def aim(self, memory: Memory, r: Array) -> Array:
        """A set point that is held but out of reach gives way to the nearest."""
        if self.steady is None:
            return r
        goal = r[self.aimed_row]
        self._move_target(memory, goal if self._allowed is None else goal.clip(*self._allowed))
        assert memory.target is not None
        changes = np.count_nonzero((r[1:] != r[:-1]).any(axis=1))
        if changes > 1:
            memory.moving = 2
        elif not changes and falls_short(memory.target, self.track, r[0]):
            return memory.target.state[None, self.track]
        return r

    @abstractmethod
    def planned(self, memory: Memory) -> Array | None:
        """The last plan's rows, each beginning with the outputs and ending with the input."""

    def _each_step(self, r: Array) -> Array:
        """With its last row held."""
        if len(r) == 1:
            return r.repeat(self.steps, axis=0)
        return np.concatenate([r, r[-1:].repeat(self.steps - len(r), axis=0)])

    def _make_backend(
        self, problem: Problem, condensed: condensing.Condensed, steps: int
    ) -> Backend:
        if self.backend_name in SOLVERS:
            width = problem.dynamics.shape[-1]
            return CondensedBackend(self.backend_name, condensed, self.row_limits, width, steps)
        from koopilot.control.mpc.cvxpy_backend import CvxpyBackend

        frame, own, rows = self.spec.model.frame, self.spec.constraints, np.ones((self.steps, 1))

        def extra(s: Any, v: Any) -> list[Any]:
            x = s @ np.diag(frame.x_scale) + rows * frame.x_eq
            u = v @ np.diag(frame.u_scale) + rows * frame.u_eq
            return list(own(x, u)) if own else []

        return CvxpyBackend(problem, extra)

    def _refuse_if_hard(self) -> None:
        """With no plan found. Input bounds alone can always be met."""
        if self.spec.constraints or (len(bounded(self.terms.states)) and not self.terms.soft):
            raise InfeasibleError(INFEASIBLE)
