"""Planning along the nonlinear predictor, which lifts the state anew at each step."""

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.control.brief import Brief
from koopilot.control.design.settings import Settings
from koopilot.control.memory import Memory
from koopilot.control.mpc.condensing import Condensed, condense
from koopilot.control.mpc.planning import Planning
from koopilot.control.mpc.problem import SOFT_PENALTY, Problem
from koopilot.control.observers import Estimate
from koopilot.control.regulator import holding_input

FAITHFUL = 0.02  # a plan stands if the predictor's steps differ from it by no more, in all
STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0])
RUNAWAY = 1e3


class NonlinearPlanning(Planning):
    """Each iteration linearises the predictor along the last plan and solves MPC's problem.

    If the predictor bears the result out, that is the plan. If not, the predictor is steered toward
    it by several step lengths, and the cheapest run is kept, so no iteration makes a plan worse.
    Rows of a plan are [s_{k+1}, v_k].
    """

    aimed_row = -1

    def __init__(self, brief: Brief, settings: Settings) -> None:
        super().__init__(brief, settings, *brief.unitless.tangent)
        frame = self.model.frame
        held = scipy.linalg.block_diag(holding_input(*self.model.tangent), 1)
        self._dynamics, size = np.tile(held, (self.steps, 1, 1)), frame.m + frame.p
        references = np.zeros((self.steps, len(self.track), 1))
        at_rest = Problem(self.terms, self._dynamics, references, np.zeros((size, 1)))
        condensed = condense(at_rest)
        self._make_backend(at_rest, condensed, self.steps)  # refuses unsound constraints
        self.spectral_radius = float(np.abs(np.linalg.eigvals(condensed.states[0, :, :size])).max())
        self.sallies = self._sallies()

    def act(self, memory: Memory, r: Array) -> Array:
        estimate, target, (low, high) = memory.estimate, memory.target, self.terms.states
        self._lift(estimate.state)  # refuses a measurement at which the model overflows
        start = np.concatenate([estimate.state, memory.v])
        rest = 0 * start if target is None else np.concatenate([target.state, target.input])
        if memory.plan is None:
            plan = np.tile(start, (self.steps, 1))
        else:  # a warm start
            plan = np.concatenate([memory.plan[1:], memory.plan[-1:]])
        with np.errstate(all="ignore"):
            plan, converged = self._improved(plan, start, estimate, self._each_step(r), rest)
        outputs = plan[:, : len(low)]
        memory.plan, memory.cut_short = plan, not converged
        memory.violation = float(np.maximum(low - outputs, outputs - high).max(initial=0))
        return plan[0, len(estimate.state) :]

    def planned(self, memory: Memory) -> Array | None:
        return memory.plan

    def _improved(
        self, plan: Array, start: Array, estimate: Estimate, r: Array, rest: Array
    ) -> tuple[Array, bool]:
        """A better plan, and whether no more iterations would improve it."""
        given, m = np.append(start, 1.0), len(estimate.state)
        for iteration in range(self.settings.budget.nmpc):
            dynamics = self._linearised(plan, estimate)
            problem = Problem(self.terms, dynamics, r[..., None], rest[:, None])
            condensed = condense(problem)
            if not np.isfinite(condensed.states[-1]).all():
                break
            found = self._make_backend(problem, condensed, len(plan)).solve(given)
            if found is None:
                self._refuse_if_hard()
                proposal = condensed.states[..., : len(given)] @ given  # to be clipped
            else:
                proposal = found.states
                predicted = self._predicted(*self._points(proposal, estimate), estimate)
                if np.abs(predicted - proposal[:, :m]).sum() < FAITHFUL:
                    return proposal, True
            runs = self._steered(plan, proposal, condensed, start, estimate, iteration == 0)
            costs = self._costs(runs, start, r, rest)
            best = int(costs.argmin())
            if not np.isfinite(costs[best]):
                break
            plan = runs[:, best]
            if best == len(STEP_LENGTHS) - 1:
                return plan, True
        return plan, False

    def _points(self, plan: Array, estimate: Estimate) -> tuple[Array, Array]:
        """The state and the input at which each step of a plan begins."""
        m = len(estimate.state)
        return np.concatenate([estimate.state[None], plan[:-1, :m]]), plan[:, m:]

    def _predicted(self, s: Array, v: Array, estimate: Estimate) -> Array:
        return self.model.advance(s, v + estimate.load) + estimate.drift

    def _linearised(self, plan: Array, estimate: Estimate) -> Array:
        """`Problem.dynamics` along the plan, with θ = [1]."""
        s, v = self._points(plan, estimate)
        dynamics = self._dynamics.copy()
        m = len(estimate.state)
        jacobian = dynamics[:, :m, :-1] = self.model.jacobian(s, v + estimate.load)
        linear = jacobian @ np.concatenate([s, v], axis=1)[..., None]
        dynamics[:, :m, -1] = self._predicted(s, v, estimate) - linear[..., 0]
        return dynamics

    def _steered(
        self,
        plan: Array,
        proposal: Array,
        condensed: Condensed,
        start: Array,
        estimate: Estimate,
        explore: bool,
    ) -> Array:
        """Runs of the predictor, (steps, runs, len(x)), toward blends of the two plans.

        The Riccati gains hold each run to its blend, which keeps an unstable model from escaping.
        The sallies run without them.
        """
        terms, m, size = self.terms, len(estimate.state), len(start)
        blends = plan[:, None] + STEP_LENGTHS[:, None] * (proposal - plan)[:, None]
        inputs, count = blends[..., m:], len(STEP_LENGTHS)
        if explore:
            inputs = np.concatenate([inputs, self.sallies], axis=1)
        runs, x = np.empty((*inputs.shape[:2], size)), np.tile(start, (inputs.shape[1], 1))
        gaps = dict(zip(terms.moves.tolist(), terms.gaps.tolist(), strict=True))
        for k, wanted in enumerate(inputs):
            v = x[:, m:]
            if k in gaps:
                wanted = wanted.copy()
                if k:
                    strayed = x[:count] - blends[k - 1]
                    gain = condensed.laws[k].gain[:, :size]
                    wanted[:count] += strayed[:, m:] + strayed.dot(gain.T)
                if self.limits.paced:
                    slowest, fastest = (v + gaps[k] * side for side in terms.changes)
                    wanted = np.minimum(np.maximum(wanted, slowest), fastest)
                v = np.minimum(np.maximum(wanted, terms.inputs[0]), terms.inputs[1])
            s = np.minimum(np.maximum(self._predicted(x[:, :m], v, estimate), -RUNAWAY), RUNAWAY)
            x = runs[k] = np.concatenate([s, v], axis=1)
        return runs

    def _costs(self, runs: Array, start: Array, r: Array, rest: Array) -> Array:
        terms, m, (low, high) = self.terms, self.model.frame.m, self.terms.states
        errors = runs[..., self.track] - r[:, None]
        changes = np.diff(runs[..., m:], axis=0, prepend=np.tile(start[m:], (1, runs.shape[1], 1)))
        outputs, last = runs[..., : len(low)], runs[-1] - rest
        excess = np.maximum(np.maximum(low - outputs, outputs - high), 0)
        costs = (
            (errors @ terms.Q * errors).sum(axis=(0, 2))
            + (changes @ terms.R * changes).sum(axis=(0, 2))
            + (last @ terms.terminal * last).sum(axis=1)
            + SOFT_PENALTY * (excess**2).sum(axis=(0, 2))
        )
        return np.where(np.isnan(costs), np.inf, costs)

    def _sallies(self) -> Array:
        """Bold plans that compete with each search, to get it out of a local minimum.

        Each throws one input to a limit and later to the other, as one does to swing a pendulum
        up. A user's own constraints rule them out, since only the QP knows those.
        """
        steps, frame = self.terms.steps, self.model.frame
        switches = self.settings.budget.switches
        sallies = np.zeros((steps, frame.settable, 2, switches, frame.p))
        early = np.arange(steps)[:, None] * switches < steps * np.arange(1, switches + 1)
        ends = np.where(np.isfinite(self.limits.inputs), self.limits.inputs, frame.u_range)
        for i, (low, high) in enumerate(ends.T[: frame.settable]):
            sallies[:, i, 0, :, i] = np.where(early, low, high)
            sallies[:, i, 1, :, i] = np.where(early, high, low)
        return sallies.reshape(steps, -1, frame.p)[:, : 0 if self.brief.constraints else None]
