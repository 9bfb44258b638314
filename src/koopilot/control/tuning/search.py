"""A search on ever finer grids. It needs no derivatives, and gives the same answer every time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array


class Axis(NamedTuple):
    """A setting, on a scale of its base-10 logarithm."""

    first: Array  # the values of the first grid
    step: float = 0.0  # between those. It is halved in each round; zero holds the setting
    reach: int = 1  # the steps on each side of the best value, in the later rounds
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def over(cls, low: float, high: float, count: int, reach: int = 1) -> "Axis":
        return cls(np.linspace(low, high, count), (high - low) / (count - 1), reach, low, high)

    @classmethod
    def held(cls, value: float = 0.0) -> "Axis":
        return cls(np.array([value]))


def zoom(score: Callable[..., Array], axes: Sequence[Axis], rounds: int) -> tuple[Array, float]:
    """The best point and its score. `score` takes each axis's values, and fills their grid."""
    grids = [axis.first for axis in axes]
    for done in range(1, rounds + 2):
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(score(*grids), nan=np.inf, posinf=np.inf)
        places = np.unravel_index(scores.argmin(), [len(grid) for grid in grids])
        best = np.array([grid[place] for grid, place in zip(grids, places, strict=True)])
        grids = [
            np.unique(
                (x + axis.step / 2**done * np.arange(-axis.reach, axis.reach + 1)).clip(
                    axis.low, axis.high
                )
            )
            for x, axis in zip(best, axes, strict=True)
        ]
    return best, float(scores.min())
