"""How far a test dares to go: the size of its moves, how long it holds them, and its thresholds.

A threshold is a line short of a bound, at which the test turns back. It is given as a share of the
way from where the output began to that bound.
"""

import numpy as np

from koopilot.checks import Array

# The numbers were chosen on random plants: see scripts/benchmark_experiment.py.
FIRST_SIZE, FIRST_HOLD = 0.02, 10  # of an input's range, and samples
GROWTH, SLOWING, LONGEST_PROBE = 1.3, 1.2, 200  # from one move to the next
QUICK = 50  # samples. A plant with a shorter pace leaves time to grow in smaller strides
PROBES = 20  # unanswered moves, of which the last five are of full size
FIRST_THRESHOLD, LEAST_THRESHOLD, LAST_THRESHOLD = 0.2, 0.4, 0.6
ONWARD = 0.25  # how much further than the output has been a rough model is trusted
SURPRISE = 0.05  # how far an output may pass its threshold before the thresholds are drawn in
BRAKING = 3.0  # times the usual size, for a move that turns the plant back


class Growth:
    """Arrays have an entry for each input."""

    def __init__(self, p: int) -> None:
        self.sizes = np.full(p, FIRST_SIZE / GROWTH)
        self.tried = np.zeros(p)  # the largest level that has been held
        self.made = np.zeros(p, int)  # moves
        self.covering = np.zeros(p, int)  # those of them that were answered, and of full size
        self.grows_at = np.zeros(p, int)  # the sample before which a size must not grow
        self.reached = 0.0  # the furthest way that an output has gone
        self.threshold = self.widest = FIRST_THRESHOLD
        self.last_threshold = LAST_THRESHOLD

    @property
    def braking(self) -> Array:
        """The size of a move that turns the plant back. Beyond a dead band, the gain may leap."""
        return np.clip(GROWTH * self.tried, self.sizes, BRAKING * self.sizes)

    @property
    def in_vain(self) -> np.ndarray:
        """Whether it has had several long moves of full size, and none that was answered."""
        return (self.made > PROBES) & (self.sizes == 1) & (self.covering == 0)

    def note(self, way: float, modelled: bool) -> None:
        """An output that gets well past its threshold shows that the models deserve less trust."""
        self.reached = max(self.reached, way)
        if modelled and (overshoot := way - self.widest - SURPRISE) > 0:
            self.last_threshold = min(
                self.last_threshold, max(LAST_THRESHOLD - overshoot, LEAST_THRESHOLD)
            )
            self.threshold = min(self.threshold, self.last_threshold)

    def retreat(self, u: Array) -> None:
        """These levels have proved too large."""
        most = np.where(u != 0, np.maximum(np.abs(u) / GROWTH, FIRST_SIZE), 1)
        self.sizes, self.tried = np.minimum(self.sizes, most), np.minimum(self.tried, most / GROWTH)

    def hold(self, j: int, pace: int | None, luck: float, now: int) -> float:
        """At the plant's pace once that is known, but never long beside the test so far."""
        usual = FIRST_HOLD * SLOWING ** min(self.made[j] - 1, 100)
        if pace is None:
            return min(usual, LONGEST_PROBE) * luck**0.3
        share = luck if self.covering[j] else max(luck, 0.6)
        return min(share * pace, 2 * usual, max(LONGEST_PROBE, now / 10))

    def advance(self, j: int, pace: int | None, dead_time: int, hasty: bool, now: int) -> None:
        """One more move. It may be larger, once the answer to the last growth can have come."""
        opened = self.threshold >= min(self.last_threshold, self.reached + ONWARD)
        full = (hasty or self.sizes[j] >= 0.5) and opened
        self.made[j] += 1
        self.covering[j] += pace is not None and (full or self.reached > 0.9 * self.last_threshold)
        if now >= self.grows_at[j]:
            stride = 0 if hasty else 1 if pace is None else np.clip(pace / QUICK, 0.3, 1)
            self.sizes[j] = min(self.sizes[j] * GROWTH**stride, 1)
            self.grows_at[j] = now + dead_time
            self.threshold = min(
                self.reached + ONWARD, GROWTH * self.threshold, self.last_threshold
            )
            self.widest = max(self.widest, self.threshold)
