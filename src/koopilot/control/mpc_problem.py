"""The MPC problem that both back ends solve, in units of the data's spread."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from koopilot.checks import Array

SOFT_PENALTY = 1e4  # the weight on a state's excess, relative to the largest other weight
Bounds = tuple[Array, Array]


@dataclass(frozen=True)
class Problem:
    """Minimise Σ |C z_{k+1} - r_k|²_Q + |v_k - v_{k-1}|²_R over v_0 ... v_horizon.

    The model is z_{k+1} = A z_k + B v_k + d. Bounds apply to v_k, to v_k - v_{k-1} and to the
    first entries of z_{k+1}. Soft state bounds cost SOFT_PENALTY times the squared excess.
    """

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    horizon: int
    inputs: Bounds
    changes: Bounds
    states: Bounds
    soft: bool
    u_scale: Array
    u_eq: Array

    def input(self, v: Array) -> Array:
        """In the plant's units."""
        return self.u_eq + self.u_scale * v


class Backend(Protocol):
    def solve(self, given: Array) -> tuple[Array, float] | None:
        """u_0 and the largest planned excess over a state bound, or None if no plan was found.

        `given` is [z_0, the last input, d, r, 1].
        """


def bounded(bounds: Bounds) -> np.ndarray:
    """The entries that have a bound on either side."""
    return np.flatnonzero(np.isfinite(bounds[0]) | np.isfinite(bounds[1]))
