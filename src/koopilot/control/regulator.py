"""The unconstrained loops behind the laws, on a linear model x+ = A x + B v."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.riccati import cost_to_go

STEADINESS = 1e6  # the weight on being at rest, beside 1 on the set point
PREFERENCE = 3e-3  # and on a spare input's preferred value: its square is the offset that it costs


class Regulator(NamedTuple):
    """MPC without bounds or an end: the loop on x = [state, last input], whose input is Δv."""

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
    """For the cost Σ |x[track]|²_Q + |Δv|²_R."""
    A, p = holding_input(A, B), B.shape[1]
    B, C = A[:, -p:], np.eye(len(A))[track]
    P = cost_to_go(A, B, C.T @ Q @ C, R)
    return Regulator(A, feedback_gain(A, B, P, R), P - C.T @ Q @ C)


def terminal_cost(A: Array, B: Array, track: Index, Q: Array, R: Array, prefers: bool) -> Array:
    """Of a plan that ends near a steady state. Nothing else draws spare inputs to their target."""
    return regulator(A, B, track, Q, R).terminal + prefers * np.pad(R, (len(A), 0))


def first_move(
    A: Array, B: Array, stage: Array, R: Array, terminal: Array, steps: int, moves: Collection[int]
) -> Array:
    """The gain of Δv = -gain [state, last input], in a plan that may move only at some steps.

    `stage` is the weight on the state after each step.
    """
    A, p, P = holding_input(A, B), len(R), terminal
    stage = np.pad(stage, (0, len(A) - len(stage)))
    for k in reversed(range(steps)):
        P = A.T @ (P + stage) @ A
        if k in moves:
            gain = np.asarray(np.linalg.solve(R + P[-p:, -p:], P[-p:]), float)
            P = P - P[:, -p:] @ gain
    return gain


def feedback_gain(A: Array, B: Array, P: Array, R: Array) -> Array:
    """K of v = -K x, for the cost to go x'Px."""
    return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), float)


def rest_map(A: Array, B: Array, track: Index, prefers: bool = False) -> Array:
    """The steady [state, input] of x+ = A x + B v + d that is nearest r, as a matrix on [d, r].

    If it `prefers` an input among those that hold r, the matrix is on [d, that input, r].
    """
    (size, p), unknowns = B.shape, np.eye(sum(B.shape))
    preferred = unknowns[size : size + p * prefers]
    weights = np.repeat([STEADINESS, PREFERENCE, 1], [size, len(preferred), len(track)])
    conditions = np.vstack([np.c_[np.eye(size) - A, -B], preferred, unknowns[track]])
    return np.linalg.pinv(weights[:, None] * conditions, 1e-13) * weights
