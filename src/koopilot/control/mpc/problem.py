"""The problem that MPC solves in each sample, and NMPC in each iteration. It is unitless."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.arguments import Bounds

SOFT_PENALTY = 1e4  # the weight on a state's excess, relative to the largest other weight


class Terms(NamedTuple):
    """What stays the same from sample to sample."""

    steps: int
    moves: Index  # the steps at which the input may change
    track: Index
    Q: Array
    R: Array
    terminal: Array
    inputs: Bounds
    changes: Bounds  # per sample; a move may make up for the samples since the last one
    states: Bounds  # on the measured states
    soft: bool

    @property
    def gaps(self) -> Index:
        return np.diff(self.moves, prepend=-1)


class Problem(NamedTuple):
    """Minimise Σ |x_{k+1}[track] - r_k|²_Q + |Δv_k|²_R, plus |x_N - rest|²_terminal.

    The state is x = [z, last input], and θ holds whatever else is given: set points, disturbances
    and a constant 1. Each step adds Δv_k to the input in x_k, and then

        [x_{k+1}, θ] = dynamics[k] @ [x_k, θ],    r_k = references[k] @ θ,    rest = resting @ θ.

    Soft state bounds cost SOFT_PENALTY times the squared excess. Each step may also cost
    |residuals[k] @ [x_{k+1}, θ]|².
    """

    terms: Terms
    dynamics: Array
    references: Array
    resting: Array
    residuals: Array | None = None

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self.resting)


class Plan(NamedTuple):
    states: Array  # rows x_1, x_2, ..., each ending with the input that led to it
    excess: float  # the most by which it passes a state bound


def bounded(bounds: Bounds) -> Index:
    """The entries that have a bound on either side."""
    return (np.isfinite(bounds[0]) | np.isfinite(bounds[1])).nonzero()[0]
