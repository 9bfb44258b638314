"""The servo, MPC and NMPC about a nominal plan. The plan's own input is their feed-forward."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.law import Law
from koopilot.control.memory import Memory
from koopilot.control.mpc.nonlinear import Aim, NonlinearPlanning
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.control.target import bounded_step
from koopilot.control.trajectory.course import Course
from koopilot.control.trajectory.regulator import regulators, weights

FAINTEST = 1e-7  # of the largest curvature: a direction that costs less has no minimum to aim at


class TimeVaryingServo(Law):
    """v = the last v + the plan's change of v - gains[k] @ [δx, load, drift].

    If that passes a limit, the other inputs make up for it as far as they can. A quadrotor then
    gives up thrust, and not the torque that keeps it upright.
    """

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        self.course = Course(spec, settings)
        nominal, (Q, R) = self.course.nominal, weights(spec, settings.Q, settings.R)
        gains, curvatures, _ = regulators(spec, nominal, Q, R)
        self.gains = gains[: nominal.length]
        self.corners = np.linalg.cholesky(curvatures[: nominal.length]).mT

    def act(self, memory: Memory, r: Array) -> Array:
        (s, load, drift, _), (now, following) = memory.estimate, self.course.ahead(memory, r, 1)
        deviation = np.concatenate([s, memory.v]) - now
        k, n = self.course.nominal.place(memory.sample), self.model.frame.n
        feedback = self.gains[k].dot(np.concatenate([deviation, load, drift[:n]]))
        wanted = memory.v + (following - now)[len(s) :] - feedback
        low, high = (side - wanted for side in self.limits.inputs)
        return wanted + bounded_step(self.corners[k], 0 * wanted, low, high)


class Replanning(NonlinearPlanning):
    """NMPC on the deviation from the plan. It ends in the time-varying servo's cost to go.

    Under disturbances d that cost is least at the plan's row plus `shifts[k] @ d`.
    """

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        self.course, size = Course(spec, settings), len(self.terms.terminal)
        nominal = self.course.nominal
        costs = regulators(spec, nominal, self.terms.Q, self.terms.R).costs
        costs = costs[self.steps :][: nominal.length, :size]
        self.terminals = costs[..., :size].copy()
        self.shifts = -np.linalg.pinv(self.terminals, FAINTEST, hermitian=True) @ costs[..., size:]

    def _aim(self, memory: Memory, r: Array) -> Aim:
        frame, (_, load, drift, _) = self.model.frame, memory.estimate
        rows, k = self.course.ahead(memory, r, self.steps), self.course.nominal.place(memory.sample)
        rest = rows[-1] + self.shifts[k].dot(np.concatenate([load, drift[: frame.n]]))
        moves = np.diff(rows[:, frame.m :], axis=0)
        rows[:, frame.m : frame.m + frame.settable] -= load[: frame.settable]
        return Aim(rows[1:, self.track], rest, self.terminals[k], moves, rows)

    def _guess(self, memory: Memory, start: Array, aim: Aim) -> Array:
        """The last plan, whose last row goes on as the nominal one does."""
        assert aim.nominal is not None
        if memory.plan is None:
            return aim.nominal[1:]
        return np.vstack([memory.plan[1:], memory.plan[-1] + aim.nominal[-1] - aim.nominal[-2]])


class LinearisedPlanning(Replanning):
    """MPC: one QP, on the model's linearisations along the nominal plan."""

    def _improved(self, plan: Array, start: Array, memory: Memory, aim: Aim) -> tuple[Array, bool]:
        assert aim.nominal is not None
        m = self.model.frame.m
        dynamics = self._linearised(aim.nominal[:-1, :m], aim.nominal[1:, m:], memory.estimate, aim)
        proposal, solved, _ = self._proposed(dynamics, start, aim)
        return proposal, solved
