"""Iterative LQR within limits, on a unitless model, for several candidate plans at once.

A plan's rows are x_k = [s_k, v_{k-1}], and its first row is given. It minimises

    Σ |e_k|²_Q + |v_k - v_{k-1}|²_R + the squares of some penalties.

e is the error of the tracked outputs. An angle's is the chord 2 sin(e / 2), which repeats with each
turn. The penalties keep the state bounds, draw spare inputs to where they are preferred, and keep
the two sides of a split range from working against each other. The user may add residuals.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.control.mpc.problem import SOFT_PENALTY
from koopilot.control.mpc.residuals import Residuals
from koopilot.control.qp import nearest_within
from koopilot.control.regulator import PREFERENCE
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification

STEP_LENGTHS = np.array([1, 0.5, 0.25, 0.1, 0.03, 0])
ITERATIONS = 30  # from a poor guess. A good one takes 2 to 5
CONVERGED = 0.003  # the share of the cost that a full step must gain, to be worth another
LEAST_DAMPING, MOST_DAMPING = 1e-6, 1e3  # Levenberg's, on all of x, beside a Q of 1
ARRIVAL = 6  # the power of time by which errors then count: the last fifth of a plan weighs 80%
ROUNDING = 1e-12  # of a curvature: along a plan that runs away, R would be lost in its sum
RUNAWAY = 1e3  # standard deviations
OPPOSITION = 0.1  # two opposed inputs, each on by a standard deviation, cost as much as this error


class IterativeLQR:
    """Arrays are (rows, candidates, ...). Row k of the reference r is for row k of the plan.

    If it is only `arriving`, errors count mostly at the end, and an angle must reach r's own turn.
    """

    def __init__(
        self,
        spec: Specification,
        settings: Settings,
        Q: Array,
        R: Array,
        arriving: bool,
        residuals: Residuals | None,
    ) -> None:
        self.residuals, self.first = residuals, 0
        self.model, self.track, self.limits = spec.unitless, spec.track, spec.limits
        self.Q, self.R, self.splits = Q, R, settings.splits
        frame = self.model.frame
        self.bounds = spec.unitless_states
        self.preferred, self.power = settings.preferred, ARRIVAL * arriving
        self.radii = np.zeros(frame.n)  # of the circles on which the angles lie
        for i, _, period in () if arriving else frame.turns:
            self.radii[i] = period / (2 * np.pi)

    def improved(self, guesses: Array, r: Array, first: int = 0) -> Array:
        """The plans that come of these guesses, the best first. A guess need not obey the model.

        Their rows begin at the sample `first`.
        """
        x, count, self.first = guesses.copy(), guesses.shape[1], first
        r = np.broadcast_to(
            r.reshape(len(r), -1, len(self.track)), (len(r), count, len(self.track))
        )
        costs, damping = np.full(count, np.inf), np.full(count, LEAST_DAMPING)
        busy = np.arange(count)
        for _ in range(ITERATIONS):
            runs = self._steered(x[:, busy], self._gains(x[:, busy], r[:, busy], damping[busy]))
            tried = self._costs(runs, r[:, busy, None])
            best, lowest = tried.argmin(axis=1), tried.min(axis=1)
            better = lowest < costs[busy] * (1 - 1e-9)
            settled = (best == 0) & (np.abs(lowest - costs[busy]) < CONVERGED * lowest + 1e-12)
            x[:, busy[better]] = runs[:, better, best[better]]
            costs[busy] = np.minimum(costs[busy], lowest)
            damping[busy] *= np.where(better, 3.0 ** (best - 1), 100)
            damping = damping.clip(LEAST_DAMPING)
            if not len(busy := busy[~settled & (damping[busy] < MOST_DAMPING)]):
                break
        return x[:, costs.argsort()]

    def open_loop(self, first: Array, inputs: Array) -> Array:
        """The plans that these inputs (steps, candidates, p) give, from the first row."""
        x = [np.tile(first, (inputs.shape[1], 1))]
        for v in inputs:
            x.append(self._step(x[-1], v))
        return np.array(x)

    def _step(self, x: Array, v: Array) -> Array:
        s, last = x[..., : self.model.frame.m], x[..., self.model.frame.m :]
        if self.limits.paced:
            v = v.clip(last + self.limits.changes[0], last + self.limits.changes[1])
        v = np.minimum(np.maximum(v, self.limits.inputs[0]), self.limits.inputs[1])
        s = np.minimum(np.maximum(self.model.advance(s, v), -RUNAWAY), RUNAWAY)
        return np.concatenate([s, v], axis=-1)

    def _errors(self, x: Array, r: Array) -> tuple[Array, Array]:
        """e, and its gradient."""
        e, radii = x[..., self.track] - r, self.radii[self.track]
        half = e / np.where(radii > 0, 2 * radii, np.inf)
        return np.where(radii > 0, 2 * radii * np.sin(half), e), np.cos(half)

    def _emphasis(self, x: Array) -> Array:
        """The factor on each row's Q, with a mean of 1."""
        times = np.arange(1, len(x) + 1).reshape((-1,) + (1,) * (x.ndim - 1)) / len(x)
        return (self.power + 1) * times**self.power

    def _penalties(self, x: Array) -> list[tuple[Array, Array]]:
        """Each as a residual, and its gradient in x."""
        frame, unit, found = self.model.frame, np.eye(x.shape[-1]), []
        for i in np.flatnonzero(np.isfinite(self.bounds).any(axis=0)).tolist():
            excess = SOFT_PENALTY**0.5 * (x[..., i] - x[..., i].clip(*self.bounds[:, i]))
            found.append((excess, SOFT_PENALTY**0.5 * (excess != 0)[..., None] * unit[i]))
        for j, preferred in enumerate(() if self.preferred is None else self.preferred, frame.m):
            found.append((PREFERENCE * (x[..., j] - preferred), PREFERENCE * unit[j]))
        on = x[..., frame.m :] - self.limits.inputs[0]
        for i, j, _ in self.splits:
            gradient = on[..., [j]] * unit[frame.m + i] + on[..., [i]] * unit[frame.m + j]
            found.append((OPPOSITION * on[..., i] * on[..., j], OPPOSITION * gradient))
        return found

    def _costs(self, x: Array, r: Array) -> Array:
        e, moves = self._errors(x[1:], r[1:])[0], np.diff(x[..., self.model.frame.m :], axis=0)
        costs = (self._emphasis(e) * e @ self.Q * e).sum(axis=(0, -1))
        costs += (moves @ self.R * moves).sum(axis=(0, -1))
        for residual, _ in self._penalties(x[1:]):
            costs += (residual**2).sum(axis=0)
        if self.residuals is not None:
            costs += np.square(self.residuals(x[1:], self.first + 1)).sum(axis=(0, -1))
        return np.where(np.isnan(costs), np.inf, costs)

    def _stage_costs(self, x: Array, r: Array) -> Array:
        """Gauss-Newton's forms in [δx, 1]. An angle keeps the curvature that it has at zero."""
        size, (e, derivatives) = x.shape[-1], self._errors(x, r)
        forms = np.zeros((*x.shape[:-1], size + 1, size + 1))
        forms[..., self.track[:, None], self.track] = self.Q
        forms[..., self.track, size] = forms[..., size, self.track] = e @ self.Q * derivatives
        forms *= self._emphasis(forms)
        for residual, gradient in self._penalties(x):
            row = np.concatenate([np.broadcast_to(gradient, x.shape), residual[..., None]], -1)
            forms += row[..., :, None] * row[..., None, :]
        if self.residuals is not None:
            values, derivatives = self.residuals.linearised(x, self.first + 1)
            rows = np.concatenate([derivatives, values[..., None]], axis=-1)
            forms += rows.mT @ rows
        return forms

    def _gains(self, x: Array, r: Array, damping: Array) -> Array:
        """The backward Riccati recursion. Each move changes by gains[k] @ [δx_k, 1]."""
        m, size = self.model.frame.m, x.shape[-1]
        held, inputs = slice(m, size), x[1:, :, m:]
        moves = inputs - x[:-1, :, m:]
        F = np.tile(np.eye(size + 1), (*inputs.shape[:2], 1, 1))
        F[..., :m, :size] = self.model.jacobian(x[:-1, :, :m], inputs)
        F[..., :m, size] = self.model.advance(x[:-1, :, :m], inputs) - x[1:, :, :m]
        forms = self._stage_costs(x[1:], r[1:]) + damping[:, None, None] * np.eye(size + 1)
        levels = np.array([side - inputs for side in self.limits.inputs])
        rates = np.array([side - moves for side in self.limits.changes])
        room = np.array([np.maximum(levels[0], rates[0]), np.minimum(levels[1], rates[1])])
        P, gains, pulls = np.zeros_like(forms[0]), [], moves @ self.R
        for k in reversed(range(len(inputs))):
            P = F[k].mT @ (P + forms[k]) @ F[k]
            curvature, gradient = P[:, held, held] + self.R, P[:, held].copy()
            curvature += ROUNDING * np.abs(curvature).max((1, 2), keepdims=True) * np.eye(size - m)
            gradient[..., -1] += pulls[k]
            gain = _bounded_gain(curvature, gradient, room[:, k], levels[:, k])
            change = gain.mT @ (gradient + curvature @ gain / 2)
            P = (P + P.mT) / 2 + change + change.mT
            P[:, -1, -1] = 0
            gains.append(gain)
        return np.nan_to_num(np.array(gains[::-1]))

    def _steered(self, x: Array, gains: Array) -> Array:
        """Runs of the model under these gains: (rows, candidates, step lengths, m + p)."""
        m, x = self.model.frame.m, x[:, :, None]
        ahead = x[1:, ..., m:] + STEP_LENGTHS[:, None] * gains[:, :, None, :, -1]
        feedback = gains[..., :-1].mT + np.eye(x.shape[-1])[:, m:]
        runs = [x[0].repeat(len(STEP_LENGTHS), axis=1)]
        for k in range(len(gains)):
            runs.append(self._step(runs[-1], ahead[k] + (runs[-1] - x[k]) @ feedback[k]))
        return np.array(runs)


def _bounded_gain(curvature: Array, gradient: Array, room: Array, levels: Array) -> Array:
    """The move that minimises Δ'curvature Δ + 2 Δ'gradient [δx, 1] within its room.

    An input that is held at a limit of its level undoes any change of the input before it.
    """
    gain, p = -np.asarray(np.linalg.solve(curvature, gradient), float), curvature.shape[-1]
    move = nearest_within(curvature, gain[..., -1], *room)
    if not (held := ((move <= room[0]) | (move >= room[1]))[..., None]).any():
        return gain
    fixed = np.zeros_like(gradient)
    fixed[..., -p - 1 : -1] = -np.eye(p) * (move == levels).any(axis=0)[..., None]
    fixed[..., -1] = move
    return np.linalg.solve(np.where(held, np.eye(p), curvature), np.where(held, fixed, -gradient))
