"""A model's time scales, and from them the horizon and the moves of an MPC."""

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.arguments import STATE_EMPHASIS
from koopilot.control.regulator import Regulator, regulator, rest_map
from koopilot.model.model import Model

SHORTEST, LONGEST = 20, 100  # horizons
SETTLED = 0.05  # of a step
MOST_MOVES = 12
UNBLOCKED = 21  # a plan of no more steps may move in each


def usual_loop(A: Array, B: Array, track: Index) -> Regulator:
    """About as quick as the limits let a large step be, since the data's range reflects them."""
    return regulator(A, B, track, STATE_EMPHASIS * np.eye(len(track)), np.eye(B.shape[1]))


def step_errors(A: Array, B: Array, track: Index, loop: Regulator, longest: int) -> Array:
    """(samples, outputs, set points): y - r after a step in each set point, as a share of it."""
    x, closed, rows = rest_map(A, B, track)[:, len(A) :], loop.closed, []
    for _ in range(longest + 1):
        rows.append(x[track])
        x = closed @ x
    return np.array(rows) / max(np.abs(rows[0]).max(), 1e-9)


def settling_time(A: Array, B: Array, track: Index, loop: Regulator, longest: int) -> int:
    """Samples until the loop has followed a step in each set point, dead time included."""
    sizes = np.abs(step_errors(A, B, track, loop, longest)).max(axis=(1, 2))
    return int(np.flatnonzero(~(sizes < SETTLED)).max(initial=0))


def dead_time(A: Array, B: Array, track: Index, steps: int = 10 * LONGEST) -> int:
    """Samples for which a step in the inputs leaves the tracked outputs all but unmoved."""
    x, moved = np.zeros_like(B), list[float]()
    while len(moved) < steps and max(moved[-1:], default=0) < 1:
        x = A @ x + B
        moved.append(np.abs(x[track]).max())
    return int(np.argmax(np.array(moved) >= 1e-3 * min(max(moved), 1)))


def longest_dead_time(model: Model, track: Index) -> int:
    """The learned ones, or what the response shows where lags or delays stand in for them."""
    return max([dead_time(*model.linearisation, track), *model.frame.dead_times])


def horizon(A: Array, B: Array, track: Index, loop: Regulator) -> int:
    longest = LONGEST + dead_time(A, B, track) if _growth(A) == 0 else LONGEST
    # No input may be held for longer than an unstable mode takes to grow by e.
    longest = min(longest, int(MOST_MOVES / max(2 * _growth(A), 1e-9)))
    return max(settling_time(A, B, track, loop, longest), SHORTEST)


def moves(A: Array, B: Array, track: Index, steps: int, unblocked: int = UNBLOCKED) -> Index:
    """The steps at which the input may change: each at first, then ever more seldom.

    In a long plan none falls within a dead time of the end, where it could hardly show.
    """
    useful = steps - (dead_time(A, B, track, steps) if steps > UNBLOCKED else 0)
    if useful <= unblocked:
        return np.arange(useful)
    counts = np.arange(MOST_MOVES)
    planned = counts + (useful - MOST_MOVES) * (counts / MOST_MOVES) ** 3
    every = max(int(1 / max(_growth(A), 1e-9)), 1)
    edges = np.append(planned.astype(int), useful)
    return np.concatenate([np.arange(a, b, every) for a, b in zip(edges, edges[1:], strict=False)])


def _growth(A: Array) -> float:
    """Per sample, of the most unstable mode."""
    return float(np.log(max(np.abs(np.linalg.eigvals(A)).max(), 1)))
