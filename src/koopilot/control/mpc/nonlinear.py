"""Model predictive control along the re-lifting predictor."""

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.control import tuning
from koopilot.control.controller import Memory
from koopilot.control.mpc.condensing import Condensed, condense
from koopilot.control.mpc.planner import Planner
from koopilot.control.mpc.problem import SOFT_PENALTY, Problem
from koopilot.control.observers import Estimate

ITERATIONS = 3  # in one sample; the next sample carries on
FAITHFUL = 0.02  # a plan stands if the predictor's steps differ from it by no more, in all
STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0])
RUNAWAY = 1e3
SWITCHES = 8


class NMPC(Planner):
    """MPC's cost and bounds, with the plan predicted by lifting anew at every step.

    Each iteration linearises the predictor along the last plan and solves MPC's problem. If the
    predictor bears the result out, that is the plan. If not, the predictor is steered toward it by
    several step lengths, and the cheapest run is kept, so an iteration never makes a plan worse.
    There are at most three in a sample, and every plan keeps the inputs' bounds.

    The arguments are those of `MPC`. The default back end is "daqp".
    """

    kind = "NMPC"
    default_backend = "daqp"

    def act(self, memory: Memory, r: Array) -> Memory:
        memory, r = self._previewed(memory, r, aim=-1)
        estimate, target, m = memory.estimate, memory.target, self.model.frame.m
        self._lift(estimate.state)  # refuses a measurement at which the model overflows
        start = np.concatenate([estimate.state, memory.v])
        rest = 0 * start if target is None else np.concatenate([target.state, target.input])
        if memory.plan is None:
            plan = np.tile(start, (self.design.steps, 1))
        else:
            plan = np.concatenate([memory.plan[1:], memory.plan[-1:]])
        with np.errstate(all="ignore"):
            plan = self._improved(plan, start, estimate, r, rest)
        low, high = self.design.states
        outputs = plan[:, : len(low)]
        violation = float(np.maximum(low - outputs, outputs - high).max(initial=0))
        u, v = self.within_limits(plan[0, m:], memory.u)
        return Memory(estimate, u, v, None, target, memory.set_point, plan, violation)

    def _linear_model(self) -> tuple[Array, Array]:
        return self.unitless.tangent

    def _prepare(self) -> None:
        self._use_observer(self.offset_gain, self.offset_gain > 0)
        design, size = self.design, self.model.frame.m + self.model.frame.p
        held = scipy.linalg.block_diag(tuning.holding_input(*self.unitless.tangent), 1)
        self._dynamics = np.tile(held, (design.steps, 1, 1))
        references = np.zeros((design.steps, len(self.track), 1))
        at_rest = Problem(design, self._dynamics, references, np.zeros((size, 1)))
        condensed = condense(at_rest)
        self._make_backend(at_rest, condensed, design.steps)  # refuses unsound constraints
        self.spectral_radius = float(np.abs(np.linalg.eigvals(condensed.states[0, :, :size])).max())
        self.sally_ends = np.where(
            np.isfinite(self.limits), self.limits, self.unitless.frame.u_range
        )
        self.sallies = self._sallies()

    def _improved(
        self, plan: Array, start: Array, estimate: Estimate, r: Array, rest: Array
    ) -> Array:
        """Rows of a plan are [s_{k+1}, v_k]."""
        given, m = np.append(start, 1.0), len(estimate.state)
        for iteration in range(ITERATIONS):
            dynamics = self._linearised(plan, estimate)
            problem = Problem(self.design, dynamics, r[..., None], rest[:, None])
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
                    return proposal
            runs = self._steered(plan, proposal, condensed, start, estimate, iteration == 0)
            costs = self._costs(runs, start, r, rest)
            best = int(costs.argmin())
            if not np.isfinite(costs[best]):
                break
            plan = runs[:, best]
            if best == len(STEP_LENGTHS) - 1:
                break
        return plan

    def _points(self, plan: Array, estimate: Estimate) -> tuple[Array, Array]:
        """The state and the input at which each step of a plan begins."""
        m = len(estimate.state)
        return np.concatenate([estimate.state[None], plan[:-1, :m]]), plan[:, m:]

    def _predicted(self, s: Array, v: Array, estimate: Estimate) -> Array:
        return self.unitless.advance(s, v + estimate.load) + estimate.drift

    def _linearised(self, plan: Array, estimate: Estimate) -> Array:
        """`Problem.dynamics` along the plan, with θ = [1]."""
        s, v = self._points(plan, estimate)
        dynamics = self._dynamics.copy()
        m = len(estimate.state)
        jacobian = dynamics[:, :m, :-1] = self.unitless.jacobian(s, v + estimate.load)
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
        design, m, size = self.design, len(estimate.state), len(start)
        blends = plan[:, None] + STEP_LENGTHS[:, None] * (proposal - plan)[:, None]
        inputs, count = blends[..., m:], len(STEP_LENGTHS)
        if explore:
            inputs = np.concatenate([inputs, self.sallies], axis=1)
        runs, x = np.empty((*inputs.shape[:2], size)), np.tile(start, (inputs.shape[1], 1))
        gaps = dict(zip(design.moves.tolist(), design.gaps.tolist(), strict=True))
        for k, wanted in enumerate(inputs):
            v = x[:, m:]
            if k in gaps:
                wanted = wanted.copy()
                if k:
                    strayed = x[:count] - blends[k - 1]
                    gain = condensed.laws[k].gain[:, :size]
                    wanted[:count] += strayed[:, m:] + strayed.dot(gain.T)
                if self._rate_limited:
                    slowest, fastest = (v + gaps[k] * side for side in design.changes)
                    wanted = np.minimum(np.maximum(wanted, slowest), fastest)
                v = np.minimum(np.maximum(wanted, design.inputs[0]), design.inputs[1])
            s = np.minimum(np.maximum(self._predicted(x[:, :m], v, estimate), -RUNAWAY), RUNAWAY)
            x = runs[k] = np.concatenate([s, v], axis=1)
        return runs

    def _costs(self, runs: Array, start: Array, r: Array, rest: Array) -> Array:
        design, m, (low, high) = self.design, self.model.frame.m, self.design.states
        errors = runs[..., self.track] - r[:, None]
        changes = np.diff(runs[..., m:], axis=0, prepend=np.tile(start[m:], (1, runs.shape[1], 1)))
        outputs, last = runs[..., : len(low)], runs[-1] - rest
        excess = np.maximum(np.maximum(low - outputs, outputs - high), 0)
        costs = (
            (errors @ design.Q * errors).sum(axis=(0, 2))
            + (changes @ design.R * changes).sum(axis=(0, 2))
            + (last @ design.terminal * last).sum(axis=1)
            + SOFT_PENALTY * (excess**2).sum(axis=(0, 2))
        )
        return np.where(np.isnan(costs), np.inf, costs)

    def _sallies(self) -> Array:
        """Bold plans that compete with each search, to get it out of a local minimum.

        Each throws one input to a limit and later to the other, as one does to swing a pendulum
        up. A user's own constraints rule them out, since only the QP knows those.
        """
        steps, frame = self.design.steps, self.unitless.frame
        sallies = np.zeros((steps, frame.settable, 2, SWITCHES, frame.p))
        early = np.arange(steps)[:, None] * SWITCHES < steps * np.arange(1, SWITCHES + 1)
        for i, (low, high) in enumerate(self.sally_ends.T[: frame.settable]):
            sallies[:, i, 0, :, i] = np.where(early, low, high)
            sallies[:, i, 1, :, i] = np.where(early, high, low)
        return sallies.reshape(steps, -1, frame.p)[:, : 0 if self.constraints else None]
