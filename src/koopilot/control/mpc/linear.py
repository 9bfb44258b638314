"""Linear model predictive control on the lifted model."""

import logging

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import tuning
from koopilot.control.controller import Memory
from koopilot.control.mpc.backends import CondensedBackend
from koopilot.control.mpc.condensing import condense
from koopilot.control.mpc.planner import Planner
from koopilot.control.mpc.problem import Plan, Problem, bounded
from koopilot.control.mpc.shortcut import Shortcut
from koopilot.control.signals import Missing, is_array

log = logging.getLogger(__name__)


class MPC(Planner):
    """Minimises Σ |y_{k+1} - r_{k+1}|²_Q + |u_k - u_{k-1}|²_R over u_0 ... u_horizon.

    It plans on z+ = A z + B u + d, where d is what that model misses now, taken to persist. The
    horizon, the steps at which the input may move, and a terminal cost come from the model. Given
    a horizon and a weight and no filter, it solves just the problem above, as the paper does.

    track: the states y to steer, by position.
    Q, R: each a number, a diagonal or a matrix. With neither, they follow the data's spread.
    u_min, u_max, du_min, du_max: bounds on the inputs and on their change in a sample.
    x_min, x_max: bounds on the states. They are soft unless `soft=False`; see `violation`.
    offset_free: whether to estimate disturbances, which removes steady error.
    offset_gain: without a filter, the share of each one-step model error that joins that estimate.
    backend: "osqp" (the default), "daqp" (the quickest) or "cvxpy" (the reference).
    constraints: with "cvxpy", a function (x, u) -> further constraints on the plan's rows.
    filter: as for `Estimator`.
    """

    kind = "MPC"
    default_backend = "osqp"

    def _step(
        self,
        x: ArrayLike,
        r: ArrayLike,
        applied: ArrayLike | None,
        missing: Missing,
        disturbances: ArrayLike | None,
    ) -> Array:
        ordinary = (
            applied is None and missing is None and disturbances is None and not self._interrupted
        )
        if ordinary and self._shortcut and self.memory and is_array(x, self._shortcut.x_eq.shape):
            given = np.array([r]) if isinstance(r, float) else r
            fits = (
                type(given) is np.ndarray
                and given.dtype.kind == "f"
                and given.shape in self._shortcut.shapes
            )
            if fits and (memory := self._shortcut.step(self, self.memory, x, given)):  # type: ignore[arg-type]
                self.memory = memory
                return memory.u.copy()
        return super()._step(x, r, applied, missing, disturbances)

    def act(self, memory: Memory, r: Array) -> Memory:
        memory, r = self._previewed(memory, r, aim=0)
        z = self._lift(memory.estimate.state)
        d, carry = self._disturbance(memory, z)
        given = np.concatenate([z, memory.v, d, r.ravel()])
        plan = self._backend.solve(given) or self._no_plan(given)
        u, v = self.within_limits(plan.states[0, len(z) :], memory.u)
        return Memory(
            memory.estimate, u, v, carry, memory.target, memory.set_point, None, plan.excess
        )

    def _linear_model(self) -> tuple[Array, Array]:
        return self.unitless.A, self.unitless.B

    def _prepare(self) -> None:
        self._use_observer(0.0 if self.as_published else self.offset_gain, self.offset_gain > 0)
        self.problem = self._problem()
        self.condensed = condense(self.problem)
        self._backend = self._make_backend(self.problem, self.condensed, steps=1)
        closed = self.condensed.states[0, :, : self.problem.size]
        self.spectral_radius = float(np.abs(np.linalg.eigvals(closed)).max())
        self._no_disturbance = np.zeros(len(self.model.A))
        self._shortcut = None
        frame = self.model.frame
        affine = frame.m == frame.n and self.model.lifting.fence is None and not frame.turns
        if self.as_published and affine and isinstance(self._backend, CondensedBackend):
            self._shortcut = Shortcut(self, self._backend)

    def _problem(self) -> Problem:
        """With θ = [d, r_0, r_1, ...]."""
        (A, B), design, count = self._linear_model(), self.design, len(self.track)
        d, r = np.vsplit(np.eye(len(A) + design.steps * count), [len(A)])
        references = r.reshape(design.steps, count, -1)
        dynamics = scipy.linalg.block_diag(tuning.holding_input(A, B), np.eye(d.shape[1]))
        dynamics[: len(A), len(A) + B.shape[1] :] = d
        resting = np.zeros((len(A) + B.shape[1], d.shape[1]))
        if self.steady is not None:
            resting = tuning.rest_map(A, B, self.track) @ np.vstack([d, references[-1]])
        every_step = np.broadcast_to(dynamics, (design.steps, *dynamics.shape))
        return Problem(design, every_step, references, resting)

    def _disturbance(self, memory: Memory, z: Array) -> tuple[Array, Array | None]:
        """d, and what is carried to the next step for it."""
        model, (s, load, drift, _), v = self.unitless, memory.estimate, memory.v
        if self.as_published and not self.offset_gain:
            return self._no_disturbance, None
        if self.as_published:  # the last step's error, smoothed
            d = self._no_disturbance
            if memory.carry is not None:
                before, d = memory.carry
                d = d + self.offset_gain * (z - model.A.dot(before) - model.B.dot(v) - d)
            return d, np.array([z, d])
        if memory.target is not None:
            s, v = memory.target.state, memory.target.input
            z = model.embed(s)
        # What the lifted model misses there of the predictor with the estimated disturbances.
        following = model.embed(model.advance(s, v + load) + drift)
        return following - model.A.dot(z) - model.B.dot(v), None

    def _take_over(self, before: Memory | None, memory: Memory) -> Memory:
        if before is not None or not self.as_published:
            return memory
        z, model = self._lift(memory.estimate.state), self.unitless
        return memory._replace(carry=np.array([z, z - model.A @ z - model.B @ memory.v]))

    def _no_plan(self, given: Array) -> Plan:
        """An unstable model that the inputs cannot hold back outgrows floating point.

        Pushing at the limit is then the best there is.
        """
        self._refuse_if_hard()
        log.debug("The MPC plan diverges; applying the saturated unconstrained input.")
        states = self.condensed.states[:1, :, : len(given)] @ given
        return Plan(states, np.inf if len(bounded(self.design.states)) else 0.0)
