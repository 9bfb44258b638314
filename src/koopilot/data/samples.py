"""Trajectories as a learner reads them: delay states, one-step pairs, windows and folds.

With d delays the state is s_k = [x_k, ..., x_{k-d}, u_{k-1}, ..., u_{k-d}]. States are gathered
by row number when asked for, so a long record is never copied once per delay.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.data.trajectories import Trajectories

FOLDS = 5
SOME_ROWS = 3000  # stand for a long record in a regression: they tell a correlation to 0.02
MOST_ROWS = 100_000  # in a last fit, which keeps its time and memory in bounds


class Pairs(NamedTuple):
    state: Array
    input: Array
    next_state: Array


class Windows(NamedTuple):
    """Stretches to run a model along: (count, m), then (count, steps, p, n or 1)."""

    start: Array
    inputs: Array
    outputs: Array
    mask: Array  # 0 where a stretch has run past the end of its episode


@dataclass(frozen=True)
class Samples:
    """All runs end to end. A span [a, b) lists the rows that have a past and a successor."""

    x: Array
    u: Array
    spans: Index
    delays: int
    y: Array | None = None  # the readings, where x holds estimates of them and of hidden states

    @classmethod
    def of(cls, data: Trajectories, delays: int, feedthrough: bool) -> "Samples":
        """With feedthrough, the input stored at row k is the one recorded with x_{k+1}."""
        u = np.zeros((sum(map(len, data.states)), data.p))
        spans, first = [], 0
        for states, inputs in zip(data.states, data.inputs, strict=True):
            acting = inputs[1:] if feedthrough else inputs[: len(states) - 1]
            u[first : first + len(acting)] = acting
            if len(acting) > delays:
                spans.append((first + delays, first + len(acting)))
            first += len(states)
        return cls(np.concatenate(data.states), u, np.array(spans, int).reshape(-1, 2), delays)

    def __len__(self) -> int:
        return int(np.sum(self.spans[:, 1] - self.spans[:, 0]))

    @property
    def readings(self) -> Array:
        return self.x if self.y is None else self.y

    @property
    def longest(self) -> int:
        return int(np.max(self.spans[:, 1] - self.spans[:, 0]))

    @cached_property
    def run_edges(self) -> tuple[Index, Index]:
        """For each row, the first and the last of its span. Between spans, the next one's."""
        span = np.searchsorted(self.spans[:-1, 1], np.arange(len(self.x)))
        return self.spans[span, 0], self.spans[span, 1]

    def rows(self, past: int = 0) -> Index:
        """Every row that starts a pair and has `past` earlier states in its episode."""
        first = self.spans[:, 0] + past
        counts = np.maximum(self.spans[:, 1] - first, 0)
        return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    def draw(self, count: int | None, rng: np.random.Generator, past: int = 0) -> Index:
        """At most `count` of those rows, at random."""
        rows = self.rows(past)
        return rows if count is None or len(rows) <= count else rng.choice(rows, count, False)

    def states(self, rows: Index) -> Array:
        outputs = [self.x.take(rows - k, axis=0) for k in range(self.delays + 1)]
        inputs = [self.u.take(rows - k, axis=0) for k in range(1, self.delays + 1)]
        return np.concatenate(outputs + inputs, axis=-1)

    def pairs(self, rows: Index) -> Pairs:
        return Pairs(self.states(rows), self.u.take(rows, axis=0), self.states(rows + 1))

    def windows(self, steps: int, budget: int, rng: np.random.Generator) -> Windows:
        """Stretches of `steps` steps, at most about `budget` steps in all."""
        steps = min(steps, self.longest)
        return self.stretches(*self.window_rows(steps, budget, rng), steps)

    def window_rows(self, steps: int, budget: int, rng: np.random.Generator) -> tuple[Index, Index]:
        """The first row of each such window, and the end of its span."""
        slack = np.maximum(self.spans[:, 1] - self.spans[:, 0] - steps, 0)
        overlap = int(np.clip(budget // max(len(self), 1), 1, 4))  # what the budget allows
        counts = 1 + -(-overlap * slack // steps)
        span = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(span)) - np.repeat(np.cumsum(counts) - counts, counts)
        first = self.spans[span, 0] + place * slack[span] // np.maximum(counts[span] - 1, 1)
        chosen = rng.permutation(len(first))[: max(-(-budget // steps), 4)]
        return first[chosen], self.spans[span[chosen], 1]

    def stretches(self, first: Index, end: Index, steps: int) -> Windows:
        """From each of the rows `first`, for `steps` steps or until its `end`."""
        rows = first[:, None] + np.arange(steps)
        mask = (rows < end[:, None])[..., None].astype(float)
        rows = np.minimum(rows, end[:, None] - 1)
        return Windows(self.states(first), self.u[rows], self.readings[rows + 1], mask)

    def split(self, part: int, parts: int = FOLDS) -> tuple["Samples", "Samples"]:
        """(the rest, one part in `parts`): whole episodes if there are enough, else a stretch."""
        lengths = self.spans[:, 1] - self.spans[:, 0]
        if lengths.max() * 2 * parts <= lengths.sum():
            # A fixed shuffle, since runs often cycle through a few kinds of input.
            held = np.random.default_rng(0).permutation(len(lengths)) % parts == part % parts
            return self._over(self.spans[~held]), self._over(self.spans[held])
        edges = len(self) * (parts - part % parts - np.array([1, 0])) // parts
        before = np.cumsum(lengths) - lengths
        cuts = self.spans[:, :1] + np.clip(edges - before[:, None], 0, lengths[:, None])
        ends = [np.c_[self.spans[:, 0], cuts[:, 0]], np.c_[cuts[:, 1], self.spans[:, 1]]]
        return self._over(np.concatenate(ends)), self._over(cuts)

    def after(self, whole: "Samples", rows: int) -> "Samples":
        """What of this part lies so many rows into its run in the whole. At most half goes."""
        first, end = self.spans.T
        earliest = whole.run_edges[0][first] + min(rows, whole.longest // 2)
        later = self._over(np.c_[np.maximum(first, earliest), end])
        return later if len(later) else self

    def _over(self, spans: Index) -> "Samples":
        return replace(self, spans=spans[spans[:, 1] > spans[:, 0]])
