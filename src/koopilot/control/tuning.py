"""The horizon, the moves and the terminal cost of an MPC, from the model."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.riccati import cost_to_go

SHORTEST, LONGEST = 20, 100  # horizons
SETTLED = 0.05  # of a step
MOST_MOVES = 12
UNBLOCKED = 21  # a plan of no more steps may move in each


class Regulator(NamedTuple):
    """The unconstrained loop on x = [state, last input], whose input is the change Δv."""

    A: Array  # x+ = A (x + [0, Δv])
    gain: Array  # Δv = -gain x
    terminal: Array  # the cost of all steps after this one is x' terminal x

    @property
    def closed(self) -> Array:
        return self.A - self.A[:, -len(self.gain) :] @ self.gain


def holding_input(A: Array, B: Array) -> Array:
    """The transition of [state, input] while the input is held."""
    return np.block([[A, B], [np.zeros(B.T.shape), np.eye(B.shape[1])]])


def regulator(A: Array, B: Array, track: Index, Q: Array, R: Array) -> Regulator:
    A, p = holding_input(A, B), B.shape[1]
    B, C = A[:, -p:], np.eye(len(A))[track]
    P = cost_to_go(A, B, C.T @ Q @ C, R)
    gain = np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), float)
    return Regulator(A, gain, P - C.T @ Q @ C)


def rest_map(A: Array, B: Array, track: Index) -> Array:
    """The steady [state, input] of x+ = A x + B v + d that is nearest r, as a matrix on [d, r]."""
    size, p = B.shape
    weights = np.r_[np.full(size, 1e6), np.ones(len(track))]  # being steady comes first
    conditions = np.vstack([np.c_[np.eye(size) - A, -B], np.eye(size + p)[track]])
    return np.linalg.pinv(weights[:, None] * conditions, 1e-13) * weights


def settling_time(A: Array, B: Array, track: Index, loop: Regulator, longest: int) -> int:
    """Samples until the loop has followed a step in each set point, dead time included."""
    x, last = rest_map(A, B, track)[:, len(A) :], 0
    step, closed = max(np.abs(x[track]).max(), 1e-9), loop.closed
    for k in range(1, longest + 1):
        x = closed @ x
        last = last if np.abs(x[track]).max() < SETTLED * step else k
    return last


def dead_time(A: Array, B: Array, track: Index, steps: int) -> int:
    """Samples for which a step in the inputs leaves the tracked outputs all but unmoved."""
    x, moved = np.zeros_like(B), []
    for _ in range(steps):
        x = A @ x + B
        moved.append(np.abs(x[track]).max())
    return int(np.argmax(np.array(moved) >= 1e-3 * min(max(moved), 1)))


def horizon(A: Array, B: Array, track: Index, loop: Regulator) -> int:
    longest = LONGEST + dead_time(A, B, track, 10 * LONGEST) if _growth(A) == 0 else LONGEST
    # No input may be held for longer than an unstable mode takes to grow by e.
    longest = min(longest, int(MOST_MOVES / max(2 * _growth(A), 1e-9)))
    return max(settling_time(A, B, track, loop, longest), SHORTEST)


def moves(A: Array, B: Array, track: Index, steps: int) -> Index:
    """The steps at which the input may change: each at first, then ever more seldom.

    In a long plan none falls within a dead time of the end, where it could hardly show.
    """
    useful = steps - (dead_time(A, B, track, steps) if steps > UNBLOCKED else 0)
    if useful <= UNBLOCKED:
        return np.arange(useful)
    counts = np.arange(MOST_MOVES)
    planned = counts + (useful - MOST_MOVES) * (counts / MOST_MOVES) ** 3
    every = max(int(1 / max(_growth(A), 1e-9)), 1)
    edges = np.append(planned.astype(int), useful)
    return np.concatenate([np.arange(a, b, every) for a, b in zip(edges, edges[1:], strict=False)])


def _growth(A: Array) -> float:
    """Per sample, of the most unstable mode."""
    return float(np.log(max(np.abs(np.linalg.eigvals(A)).max(), 1)))
