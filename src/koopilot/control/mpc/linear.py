"""Planning on the lifted linear model."""

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.control.memory import Memory
from koopilot.control.mpc.condensing import condense
from koopilot.control.mpc.planning import Backend, Planning
from koopilot.control.mpc.problem import Plan, Problem, bounded
from koopilot.control.regulator import holding_input, rest_map
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification


class LiftedPlanning(Planning):
    """On z+ = A z + B v + d. Each plan is for given = [z, the last v, θ], with

    θ = [d, the target's input if some are spare, r_0, r_1, ...].
    """

    aimed_row = 0

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings, spec.unitless.A, spec.unitless.B)
        self.prefers = self.steady is not None and settings.preferred is not None
        self.problem = self._problem()
        self.condensed = condense(self.problem)
        self.backend = self._make_backend(self.problem, self.condensed, steps=1)
        closed = self.condensed.states[0, :, : self.problem.size]
        self.spectral_radius = float(np.abs(np.linalg.eigvals(closed)).max())

    def act(self, memory: Memory, r: Array) -> Array:
        z = self._lift(memory.estimate.state)
        preferred = [memory.target.input] if self.prefers and memory.target else []
        parts = [z, memory.v, self._disturbance(memory, z), *preferred, self._each_step(r).ravel()]
        memory.given = np.concatenate(parts)
        plan = self.backend.solve(memory.given)
        memory.cut_short = plan is None
        states, memory.violation = plan or self._without_bounds(memory.given, 1)
        return states[0, len(z) :]

    def planned(self, memory: Memory) -> Array | None:
        if memory.given is None:
            return None
        whole: Backend = self._make_backend(self.problem, self.condensed, self.steps)
        return (whole.solve(memory.given) or self._without_bounds(memory.given, self.steps)).states

    def _disturbance(self, memory: Memory, z: Array) -> Array:
        """d: what the lifted model misses, at the target, of the predictor and its disturbances."""
        model, (s, load, drift, _), v = self.model, memory.estimate, memory.v
        if not model.lifting.size:
            return model.advance(0 * s, load) + drift
        if (target := memory.target) is not None:
            s, v, z = target.state, target.input, model.embed(target.state)
        at_rest = target is not None and target.stands
        following = z if at_rest else model.embed(model.advance(s, v + load) + drift)
        return following - model.A.dot(z) - model.B.dot(v)

    def _problem(self) -> Problem:
        A, B, (size, p) = self.model.A, self.model.B, self.model.B.shape
        first = size + p * self.prefers
        constants, r = np.vsplit(np.eye(first + self.steps * len(self.track)), [first])
        references = r.reshape(self.steps, len(self.track), -1)
        dynamics = scipy.linalg.block_diag(holding_input(A, B), np.eye(r.shape[1]))
        dynamics[:size, size + p :] = constants[:size]
        resting = np.zeros((size + p, r.shape[1]))
        if self.steady is not None:
            nearest = rest_map(A, B, self.track, self.prefers)
            resting = nearest @ np.vstack([constants, references[-1]])
        every_step = np.broadcast_to(dynamics, (self.steps, *dynamics.shape))
        return Problem(self.terms, every_step, references, resting)

    def _without_bounds(self, given: Array, steps: int) -> Plan:
        """An unstable model that the inputs cannot hold back outgrows floating point.

        Pushing at the limit is then the best there is.
        """
        self._refuse_if_hard()
        states = self.condensed.states[:steps, :, : len(given)] @ given
        return Plan(states, np.inf if len(bounded(self.terms.states)) else 0.0)
