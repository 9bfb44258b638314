"""The MPC problem reduced to a least-distance problem.

A Riccati recursion gives the unconstrained optimum as a feedback law. Writing each input change
as that law plus a correction w_k, suitably scaled, turns the cost into |w|² plus a constant. The
predictions then run through the closed loop, so an unstable model stays well conditioned over a
long horizon, and w = 0 is the closed-form answer.
"""

from typing import Any, NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.mpc_problem import SOFT_PENALTY, Problem, bounded


class Condensed(NamedTuple):
    """Minimise |w|² subject to low <= free @ given + forced @ w <= high.

    The first rows are v_0, bounded or not. For soft state bounds, w ends with their slacks and
    `excess @ w` is how far the plan passes them.
    """

    free: Array
    forced: Array
    low: Array
    high: Array
    excess: Array


def condense(problem: Problem) -> Condensed:
    (size, p), steps, tracked = problem.B.shape, problem.horizon + 1, len(problem.C)
    width = size + p + size + steps * tracked + 1
    given = np.eye(width, width + steps * p)  # each quantity is a matrix acting on [given, w]
    state, d, r = np.split(given[:-1], [size + p, 2 * size + p])
    corrections = np.eye(steps * p, width + steps * p, width).reshape(steps, p, -1)

    # The state is [z, last input] and the input is the change.
    A = np.block([[problem.A, problem.B], [np.zeros((p, size)), np.eye(p)]])
    B = np.vstack([problem.B, np.eye(p)])
    C, d = np.pad(problem.C, ((0, 0), (0, p))), np.pad(d, ((0, p), (0, 0)))
    laws = _feedback_laws(A, B, C, problem, d, r.reshape(steps, tracked, -1))

    rows, low, high, soft = [], [], [], []
    for k, (K, feedforward, spread) in enumerate(laws):
        change = feedforward - K @ state + spread @ corrections[k]
        state = A @ state + B @ change + d
        for values, bounds, index in (
            (state[size:], problem.inputs, bounded(problem.inputs) if k else np.arange(p)),
            (change, problem.changes, bounded(problem.changes)),
            (state, problem.states, bounded(problem.states)),
        ):
            rows.append(values[index])
            low.append(bounds[0][index])
            high.append(bounds[1][index])
            soft += [problem.soft and bounds is problem.states] * len(index)
    free, forced = np.hsplit(np.vstack(rows), [width])
    slack = np.eye(len(soft))[:, soft] / np.sqrt(SOFT_PENALTY)
    excess = np.hstack([np.zeros_like(forced), slack])[soft]
    return Condensed(free, np.hstack([forced, slack]), np.hstack(low), np.hstack(high), excess)


def _feedback_laws(
    A: Array, B: Array, C: Array, problem: Problem, d: Array, r: Array
) -> list[tuple[Array, Array, Array]]:
    """(gain, feed-forward, scale of the correction) per step. The cost to go is s'Ps + 2q's."""
    P, q = np.zeros_like(A), np.zeros_like(d)
    laws: list[tuple[Any, Any, Any]] = []
    for reference in r[::-1]:
        P = P + C.T @ problem.Q @ C
        q = q - C.T @ problem.Q @ reference + P @ d
        curvature = problem.R + B.T @ P @ B
        K = np.linalg.solve(curvature, B.T @ P @ A)
        spread = np.linalg.inv(np.linalg.cholesky(curvature)).T
        laws.append((K, -np.linalg.solve(curvature, B.T @ q), spread))
        closed = A - B @ K
        P, q = closed.T @ P @ closed + K.T @ problem.R @ K, closed.T @ q
    return laws[::-1]
