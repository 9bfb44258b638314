"""The MPC problem reduced to a least-distance problem.

A Riccati recursion gives the unconstrained optimum as a feedback law. Writing each move as that
law plus a correction w_k, suitably scaled, turns the cost into |w|² plus a constant. The
predictions then run through the closed loop, so an unstable model stays well conditioned over a
long horizon, and w = 0 is the answer when no bound is in the way.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from koopilot.checks import Array
from koopilot.control.mpc.problem import SOFT_PENALTY, Problem, Terms, bounded


class Move(NamedTuple):
    """Δv = gain @ [x, θ] + scaling @ w_k."""

    gain: Array
    scaling: Array


class Condensed(NamedTuple):
    """Each planned quantity as a matrix on [x_0, θ, w]."""

    states: Array  # (steps, len(x), columns)
    rows: Array  # those that have bounds
    laws: dict[int, Move]


class Limits(NamedTuple):
    """The bounds on `Condensed.rows`: inputs, then their changes, then states."""

    low: Array
    high: Array
    slack: Array  # more columns of w, one for each soft row


def limits(terms: Terms) -> Limits:
    sides: list[list[Array]] = [[], []]
    for bounds, factors in (
        (terms.inputs, np.ones(len(terms.moves))),
        (terms.changes, terms.gaps),
        (terms.states, np.ones(terms.steps)),
    ):
        for side, values in zip(sides, bounds, strict=True):
            side.append(np.outer(factors, values[bounded(bounds)]).ravel())
    low, high = map(np.concatenate, sides)
    soft = len(sides[0][-1]) * terms.soft
    return Limits(low, high, np.eye(len(low), soft, soft - len(low)) / np.sqrt(SOFT_PENALTY))


def condense(problem: Problem) -> Condensed:
    terms, size, width = problem.terms, problem.size, problem.dynamics.shape[-1]
    p, laws = len(terms.R), feedback_laws(problem)
    held, column = slice(size - p, size), width
    point, planned, changes = np.eye(width, width + len(laws) * p), [], []  # [x_k, θ]
    for k, dynamics in enumerate(problem.dynamics):
        if move := laws.get(k):
            change = move.gain.dot(point)
            change[:, column : column + p] = move.scaling
            point = point.copy()
            point[held] += change
            change[:, size:width] += dynamics[held, size:]  # the feed-forward counts to the rate
            changes.append(change)
            column += p
        point = dynamics.dot(point)
        planned.append(point[:size])
    states = np.array(planned)
    rows = (
        states[terms.moves, held][:, bounded(terms.inputs)],
        np.array(changes)[:, bounded(terms.changes)],
        states[:, bounded(terms.states)],
    )
    return Condensed(states, np.concatenate([part.reshape(-1, column) for part in rows]), laws)


def feedback_laws(problem: Problem) -> dict[int, Move]:
    """The backward recursion. Half the gradient of the cost to go is P @ [x, θ]."""
    terms, size, (steps, _, width) = problem.terms, problem.size, problem.dynamics.shape
    n, held = len(terms.states[0]), slice(size - len(terms.R), size)
    weighted = np.eye(n)[:, terms.track] @ terms.Q
    stages = np.zeros((steps, n, width))
    stages[..., terms.track], stages[..., size:] = weighted, -weighted @ problem.references
    P = np.concatenate([terms.terminal, -terms.terminal.dot(problem.resting)], axis=1)
    backward = problem.dynamics[:, :size, :size].mT
    moves, gains, factors = terms.moves.tolist(), [], []
    for k in reversed(range(steps)):
        P[:n] += stages[k]
        if problem.residuals is not None:
            P += problem.residuals[k, :, :size].T @ problem.residuals[k]
        P = backward[k].dot(P).dot(problem.dynamics[k])
        P[:, :size] = (P[:, :size] + P[:, :size].T) / 2  # or rounding grows from step to step
        if k in moves:
            factor, gain, _ = dposv(terms.R + P[held, held], P[held])
            P -= P[:, held].dot(gain)
            gains.append(gain)
            factors.append(factor)
    scalings = np.linalg.inv(np.triu(factors) + 1e-300 * np.eye(len(terms.R)))
    return dict(zip(moves[::-1], map(Move, -np.array(gains), scalings), strict=True))
