"""Planning along the nonlinear predictor, which lifts the state anew at each step."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.control.arguments import largest_weight
from koopilot.control.memory import Memory
from koopilot.control.mpc.condensing import Condensed, condense
from koopilot.control.mpc.planning import Planning
from koopilot.control.mpc.problem import SOFT_PENALTY, Problem
from koopilot.control.mpc.residuals import Residuals
from koopilot.control.observer import Estimate
from koopilot.control.regulator import holding_input
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification

FAITHFUL = 0.02  # a plan stands if the predictor's steps differ from it by no more, in all
STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0])
RUNAWAY = 1e3


class Aim(NamedTuple):
    """What one sample's plan is for."""

    outputs: Array  # the tracked ones, after each step
    rest: Array  # the last row costs |x - rest|²_terminal
    terminal: Array
    moves: Array  # the input's change in each step that costs nothing
    nominal: Array | None = None  # the rows of a plan that does just that, from the present one on


class NonlinearPlanning(Planning):
    """Each iteration linearises the predictor along the last plan and solves MPC's problem.

    If the predictor bears the result out, that is the plan. If not, the predictor is steered toward
    it by several step lengths, and the cheapest run is kept, so no iteration makes a plan worse.
    Rows of a plan are [s_{k+1}, v_k].
    """

    aimed_row = -1

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings, *spec.unitless.linearisation)
        frame = self.model.frame
        held = scipy.linalg.block_diag(holding_input(*self.model.linearisation), 1)
        self._dynamics, size = np.tile(held, (self.steps, 1, 1)), frame.m + frame.p
        references = np.zeros((self.steps, len(self.track), 1))
        at_rest = Problem(self.terms, self._dynamics, references, np.zeros((size, 1)))
        condensed = condense(at_rest)
        self._make_backend(at_rest, condensed, self.steps)  # refuses unsound constraints
        self.spectral_radius = float(np.abs(np.linalg.eigvals(condensed.states[0, :, :size])).max())
        self.bang_bangs, self.residuals = self._bang_bang_starts(), None
        if spec.residuals:
            scale = largest_weight(spec.model.frame, self.track, settings.Q, settings.R)
            self.residuals = Residuals(spec, scale)

    def act(self, memory: Memory, r: Array) -> Array:
        s, (low, high) = memory.estimate.state, self.terms.states
        self._lift(s)  # refuses a measurement at which the model overflows
        start, aim = np.concatenate([s, memory.v]), self._aim(memory, r)
        with np.errstate(all="ignore"):
            plan, converged = self._improved(self._guess(memory, start, aim), start, memory, aim)
        outputs = plan[:, : len(low)]
        memory.plan, memory.cut_short = plan, not converged
        memory.violation = float(np.maximum(low - outputs, outputs - high).max(initial=0))
        return plan[0, len(s) :]

    def planned(self, memory: Memory) -> Array | None:
        return memory.plan

    def _aim(self, memory: Memory, r: Array) -> Aim:
        """At the set points, and in the end at their steady state."""
        target, terminal = memory.target, self.terms.terminal
        rest = np.zeros(len(terminal)) if target is None else np.concatenate(target[:2])
        return Aim(self._each_step(r), rest, terminal, np.zeros((self.steps, len(memory.v))))

    def _guess(self, memory: Memory, start: Array, aim: Aim) -> Array:
        if memory.plan is None:
            return np.tile(start, (self.steps, 1))
        return np.concatenate([memory.plan[1:], memory.plan[-1:]])

    def _improved(self, plan: Array, start: Array, memory: Memory, aim: Aim) -> tuple[Array, bool]:
        """A better plan, and whether no more iterations would improve it."""
        estimate, m = memory.estimate, self.model.frame.m
        for iteration in range(self.settings.budget.nmpc):
            dynamics = self._linearised(*self._points(plan, estimate), estimate, aim)
            further = self._further(plan, memory.sample + 1)
            proposal, solved, condensed = self._proposed(dynamics, start, aim, further)
            if not np.isfinite(condensed.states[-1]).all():
                break
            if solved and further is None:
                predicted = self._predicted(*self._points(proposal, estimate), estimate)
                if np.abs(predicted - proposal[:, :m]).sum() < FAITHFUL:
                    return proposal, True
            runs = self._steered(plan, proposal, condensed, start, estimate, aim, iteration == 0)
            costs = self._costs(runs, start, aim, memory.sample + 1)
            best = int(costs.argmin())
            if not np.isfinite(costs[best]):
                break
            plan = runs[:, best]
            if best == len(STEP_LENGTHS) - 1:
                return plan, True
        return plan, False

    def _further(self, plan: Array, first: int) -> Array | None:
        """`Problem.residuals` about a plan that begins at that sample."""
        if self.residuals is None:
            return None
        values, jacobians = self.residuals.linearised(plan, first)
        return np.concatenate([jacobians, values[..., None] - jacobians @ plan[..., None]], axis=-1)

    def _proposed(
        self, dynamics: Array, start: Array, aim: Aim, further: Array | None = None
    ) -> tuple[Array, bool, Condensed]:
        """The linearised problem's plan, and whether one was found within the bounds."""
        terms, given = self.terms._replace(terminal=aim.terminal), np.append(start, 1.0)
        problem = Problem(terms, dynamics, aim.outputs[..., None], aim.rest[:, None], further)
        condensed = condense(problem)
        if np.isfinite(condensed.states[-1]).all():
            if found := self._make_backend(problem, condensed, self.steps).solve(given):
                return found.states, True, condensed
            self._refuse_if_hard()
        return condensed.states[..., : len(given)] @ given, False, condensed

    def _points(self, plan: Array, estimate: Estimate) -> tuple[Array, Array]:
        """The state and the input at which each step of a plan begins."""
        m = len(estimate.state)
        return np.concatenate([estimate.state[None], plan[:-1, :m]]), plan[:, m:]

    def _predicted(self, s: Array, v: Array, estimate: Estimate) -> Array:
        return self.model.advance(s, v + estimate.load) + estimate.drift

    def _linearised(self, s: Array, v: Array, estimate: Estimate, aim: Aim) -> Array:
        """`Problem.dynamics` about these states and inputs, with θ = [1]."""
        dynamics, m = self._dynamics.copy(), len(estimate.state)
        jacobian = dynamics[:, :m, :-1] = self.model.jacobian(s, v + estimate.load)
        linear = jacobian @ np.concatenate([s, v - aim.moves], axis=1)[..., None]
        dynamics[:, :m, -1] = self._predicted(s, v, estimate) - linear[..., 0]
        dynamics[:, m:-1, -1] = aim.moves
        return dynamics

    def _steered(
        self,
        plan: Array,
        proposal: Array,
        condensed: Condensed,
        start: Array,
        estimate: Estimate,
        aim: Aim,
        explore: bool,
    ) -> Array:
        """Runs of the predictor, (steps, runs, len(x)), toward blends of the two plans.

        The Riccati gains hold each run to its blend, which keeps an unstable model from escaping.
        The bang-bang starts run without them.
        """
        terms, m, size = self.terms, len(estimate.state), len(start)
        blends = plan[:, None] + STEP_LENGTHS[:, None] * (proposal - plan)[:, None]
        inputs, count = blends[..., m:], len(STEP_LENGTHS)
        if explore:
            inputs = np.concatenate([inputs, self.bang_bangs], axis=1)
        runs, x = np.empty((*inputs.shape[:2], size)), np.tile(start, (inputs.shape[1], 1))
        gaps = dict(zip(terms.moves.tolist(), terms.gaps.tolist(), strict=True))
        for k, wanted in enumerate(inputs):
            v = x[:, m:] + aim.moves[k]
            if k in gaps:
                wanted = wanted.copy()
                if k:
                    strayed = x[:count] - blends[k - 1]
                    gain = condensed.laws[k].gain[:, :size]
                    wanted[:count] += strayed[:, m:] + strayed.dot(gain.T)
                if self.limits.paced:
                    slowest, fastest = (x[:, m:] + gaps[k] * side for side in terms.changes)
                    wanted = np.minimum(np.maximum(wanted, slowest), fastest)
                v = wanted
            v = np.minimum(np.maximum(v, terms.inputs[0]), terms.inputs[1])
            s = np.minimum(np.maximum(self._predicted(x[:, :m], v, estimate), -RUNAWAY), RUNAWAY)
            x = runs[k] = np.concatenate([s, v], axis=1)
        return runs

    def _costs(self, runs: Array, start: Array, aim: Aim, first: int) -> Array:
        terms, m, (low, high) = self.terms, self.model.frame.m, self.terms.states
        errors = runs[..., self.track] - aim.outputs[:, None]
        changes = np.diff(runs[..., m:], axis=0, prepend=np.tile(start[m:], (1, runs.shape[1], 1)))
        changes -= aim.moves[:, None]
        outputs, last = runs[..., : len(low)], runs[-1] - aim.rest
        excess = np.maximum(np.maximum(low - outputs, outputs - high), 0)
        costs = (
            (errors @ terms.Q * errors).sum(axis=(0, 2))
            + (changes @ terms.R * changes).sum(axis=(0, 2))
            + (last @ aim.terminal * last).sum(axis=1)
            + SOFT_PENALTY * (excess**2).sum(axis=(0, 2))
        )
        if self.residuals is not None:
            costs += np.square(self.residuals(runs, first)).sum(axis=(0, 2))
        return np.where(np.isnan(costs), np.inf, costs)

    def _bang_bang_starts(self) -> Array:
        """Bold plans that compete with each search, to get it out of a local minimum.

        Each throws one input to a limit and later to the other, as one does to swing a pendulum
        up. A user's own constraints rule them out, since only the QP knows those.
        """
        steps, frame = self.terms.steps, self.model.frame
        switches = self.settings.budget.switches
        bang_bangs = np.zeros((steps, frame.settable, 2, switches, frame.p))
        early = np.arange(steps)[:, None] * switches < steps * np.arange(1, switches + 1)
        ends = np.where(np.isfinite(self.limits.inputs), self.limits.inputs, frame.u_range)
        for i, (low, high) in enumerate(ends.T[: frame.settable]):
            bang_bangs[:, i, 0, :, i] = np.where(early, low, high)
            bang_bangs[:, i, 1, :, i] = np.where(early, high, low)
        count = 0 if self.spec.constraints else 2 * switches * frame.settable
        return bang_bangs.reshape(steps, 2 * switches * frame.settable, frame.p)[:, :count]
