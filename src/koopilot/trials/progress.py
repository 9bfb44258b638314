"""How well each trial followed the reference, and whether further ones are worth their time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.preflight.verdict import TOLERANCE

LEARNED = TOLERANCE  # of an output's scale: the mark of a run along a reference
GAIN = 0.1  # of the best error so far. The dither alone changes it by about as much
ASTRAY = 3 * LEARNED  # beyond the best trial, at which a new controller is relieved
SETTLED, STALLED = 2, 5  # trials in a row without that gain: once it is learned, and before


@dataclass(frozen=True, eq=False)
class Goal:
    """`turns` has the period of each tracked output that is an angle, and else zero."""

    track: Index
    reference: Array
    repeat: bool
    turns: Array
    low: Array
    high: Array

    def deviations(self, states: Array, first: int = 0) -> Array:
        samples, count = first + np.arange(len(states)), len(self.reference)
        rows = samples % count if self.repeat else np.minimum(samples, count - 1)
        deviations = states[:, self.track] - self.reference[rows]
        return deviations - self.turns * np.round(deviations / np.where(self.turns, self.turns, 1))

    def scales(self, runs: Sequence[Array]) -> Array:
        """How far each tracked output moves, or is to move: as far as the first run missed by."""
        first = np.sqrt(np.mean(self.deviations(runs[0]) ** 2, axis=0))
        moved = np.concatenate(runs)[:, self.track].std(axis=0)
        scales = np.max([self.reference.std(axis=0), moved, first], axis=0) + 1e-300
        return np.where(self.turns, np.minimum(scales, self.turns / np.sqrt(12)), scales)

    def errors(self, runs: Sequence[Array]) -> Array:
        """Each run's RMS error over its second half, which leaves time for a swing-up.

        It is a share of those scales, and infinite for a run that passed a bound or is shorter than
        another.
        """
        scale = self.scales(runs)
        longest, errors = max(map(len, runs)), []
        for states in runs:
            whole = len(states) == longest and np.all((self.low <= states) & (states <= self.high))
            later = self.deviations(states)[len(states) // 2 :] / scale
            errors.append(np.sqrt(np.mean(later**2)) if whole else np.inf)
        return np.array(errors)


@dataclass(frozen=True, eq=False)
class Tube:
    """For each sample, how far the tracked outputs may be off the reference."""

    goal: Goal
    allowed: Array

    @classmethod
    def about(cls, goal: Goal, best: Array, planned: Array, width: Array) -> "Tube":
        """That width beyond the states of the best run, and those that a new law has planned.

        Where the best run was itself far off, as in a swing-up, its law could not take over.
        """
        rows = planned.take(range(len(best)), axis=0, mode="clip")
        usual, meant = np.abs(goal.deviations(best)), np.abs(goal.deviations(rows))
        on_course = (usual < width).all(axis=1, keepdims=True)
        return cls(goal, np.where(on_course, usual + meant + width, np.inf))

    def left(self, states: Array, first: int = 0) -> bool:
        """By these rows, which begin at that sample."""
        allowed = self.allowed.take(first + np.arange(len(states)), axis=0, mode="clip")
        return bool(np.any(np.abs(self.goal.deviations(states, first)) > allowed))


def idle(errors: Array) -> int:
    """The trials since the last that gained."""
    before = np.minimum.accumulate(np.r_[np.inf, errors[:-1]])
    return len(errors) - 1 - int(np.flatnonzero(errors < (1 - GAIN) * before).max(initial=-1))
