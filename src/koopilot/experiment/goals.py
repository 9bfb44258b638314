"""How far a test is to take each output. The units are those of `levels`."""

import numpy as np

from koopilot.checks import Array
from koopilot.experiment.growth import LAST_THRESHOLD

NEAREST = 0.88  # of the way to a bound. Tests turn back up to a tenth of the way too late
REACHED = 0.95  # of the way to a goal: a model holds that little beyond its data
TRIES = 8  # moves in a row toward a goal that bring it no nearer


class Goals:
    """Arrays (2, n) are rows of lows and highs.

    levels: the furthest of the wanted `rows`, as far as the bounds allow, or else they are `cut`.
    bounds: the given ones, moved out until the last threshold is at the goal.
    """

    def __init__(self, rows: Array, bounds: Array) -> None:
        ways = np.fmax.reduce(rows[:, None] / bounds, axis=0, initial=0)
        self.cut, ways = ways > NEAREST, np.minimum(ways, NEAREST)
        self.levels, self.bounds = ways * bounds, bounds * np.maximum(ways / LAST_THRESHOLD, 1)
        self.furthest, self.tries = 0 * bounds, np.zeros(bounds.shape, int)

    def note(self, y: Array) -> None:
        further = np.array([np.minimum(self.furthest[0], y), np.maximum(self.furthest[1], y)])
        nearer = np.abs(further - self.furthest) > (1 - REACHED) / 5 * np.abs(self.levels)
        self.furthest[nearer], self.tries[nearer] = further[nearer], 0

    @property
    def missed(self) -> np.ndarray:
        return np.abs(self.furthest) < REACHED * np.abs(self.levels)

    @property
    def sought(self) -> tuple[int, int] | None:
        """The side and the output of a goal that is neither reached nor given up."""
        left = np.argwhere(self.missed & (self.tries < TRIES)).tolist()
        return (left[0][0], left[0][1]) if left else None
