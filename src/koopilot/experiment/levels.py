"""The input of a test: random levels, which grow, and which change early to keep the bounds.

Inputs are measured from rest in shares of their range, and outputs from where they began in shares
of the width between their bounds. A fence is a line short of a bound, at which the test turns back.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.experiment.bank import Bank, Fit, RoughModel
from koopilot.experiment.outlook import Models, Outlook, outlook, pace

# The numbers were chosen on random plants: see scripts/benchmark_experiment.py.
FIRST_SIZE, FIRST_HOLD = 0.02, 10  # of an input's range, and samples
GROWTH, SLOWING, LONGEST_PROBE = 1.3, 1.2, 200  # from one move to the next
PROBES = 20  # unanswered moves, of which the last five are of full size
ANSWER = 60.0  # the evidence that drift and noise do not reach by chance
FIRST_FENCE, LAST_FENCE = 0.2, 0.7  # shares of the way to a bound
ONWARD = 0.25  # how much further than the output has been a rough model is trusted
INSIDE = 0.9  # of the fences, for a new level, so that noise does not end it at once
SLACK = 0.002  # by which a level may do worse than the best one, and still be drawn
LATE = 0.1  # of the pace: how much sooner than seems needed it turns back
BRAKING = 3.0  # times the usual size, to turn back a plant that does not settle by itself
SURPRISE, SHRINKING = 0.06, 0.7  # an output so far past its fence makes the moves smaller
HOLDS = 0.2, 1.5  # times the plant's pace
CHOICES = 33


class Levels:
    """limits (2, p) and bounds (2, n) are rows of lows and highs."""

    def __init__(
        self, limits: Array, bounds: Array, floor: Array, rng: np.random.Generator
    ) -> None:
        p, n = limits.shape[1], bounds.shape[1]
        self.limits, self.bounds, self.rng = limits, bounds, rng
        self.bank = Bank(n, p, floor)
        self.u, self.sizes = np.zeros(p), np.full(p, FIRST_SIZE / GROWTH)
        self.made = np.zeros(p, int)  # moves of each input
        self.moves = np.zeros(p, int)  # those of them that were answered, and covered the range
        self.reached = 0.0  # the share of the way to a bound that the outputs have gone
        self.fence, self.last_fence = FIRST_FENCE, LAST_FENCE
        self.turn, self.held, self.luck = p - 1, FIRST_HOLD, 1.0  # of the last move
        self.grows_at = np.zeros(p, int)  # the sample before which a size must not grow
        self.surprised = False
        self._log = np.zeros((1024, n + p))

    @property
    def answered(self) -> np.ndarray:
        """For each input."""
        return np.max([[fit.evidence for fit in row] for row in self.bank.fits], axis=0) > ANSWER

    @property
    def ignored(self) -> np.ndarray:
        """For each input, whether it has had several long moves of full size in vain."""
        return (self.made > PROBES) & (self.sizes == 1) & ~self.answered

    @property
    def doubt(self) -> float:
        """Of the input whose effect is least well known, in the output that shows it best."""
        return float(np.min([[fit.doubt for fit in row] for row in self.bank.fits], axis=0).max())

    def listen(self, y: Array) -> None:
        if (k := self.bank.count) == len(self._log):
            self._log = np.vstack([self._log, self._log])
        self._log[k] = np.r_[y, self.u]
        self.bank.update(self.u, y)

    def next(self, y: Array) -> Array:
        self.listen(y)
        self.held += 1
        way = float(np.max(y / self.bounds))
        models = [[_believed(fit, k, way) for fit in row] for k in (0, 1) for row in self.bank.fits]
        paces = self._paces(models)
        self._judge(way, max(paces))
        readings, inputs = np.hsplit(self._log[: self.bank.count], [len(y)])
        ahead = outlook(models, inputs[1:], readings, max(paces))
        settles = all(one.slowest ** (3 * max(paces)) < 0.3 for row in models for one in row)
        reach = self.sizes * (1 if settles else BRAKING)
        if self.held >= self._hold(paces[self.turn]):
            self.turn = j = (self.turn + 1) % len(self.u)
        elif (culprit := self._must_turn(ahead, reach, max(paces))) is None:
            return self.u
        else:
            j = culprit
        if self.held >= min(FIRST_HOLD, self._hold(paces[j])):
            self._count(j, paces[j], max(row[j].dead_time for row in models))
        self._move(j, ahead, reach[j])
        return self.u

    def _paces(self, models: Models) -> list[int]:
        """For each input, that of the slowest output that answers it."""
        return [
            max(pace(row[j], size, self.fence) for row in models)
            for j, size in enumerate(np.minimum(self.sizes, 0.5))
        ]

    def _judge(self, way: float, pace: int) -> None:
        """An output that gets well past its fence shows that the models are not to be trusted."""
        surprised = bool(way > self.fence + SURPRISE and self.answered.any())
        if surprised and not self.surprised:
            self.sizes = np.maximum(SHRINKING * self.sizes, FIRST_SIZE)
            self.grows_at[:] = self.bank.count + pace
        if surprised:
            self.last_fence = min(
                self.last_fence, max(LAST_FENCE - (way - self.fence - SURPRISE), 0.4)
            )
        self.reached, self.surprised = max(self.reached, way), surprised

    def _hold(self, pace: int) -> float:
        """At the plant's pace once that is known, and never much longer than the hold before."""
        usual = FIRST_HOLD * SLOWING ** min(self.made[self.turn] - 1, 100)
        if self.answered[self.turn]:
            return min(max(self.luck, 0.7 * (not self.moves[self.turn])) * pace, 2 * usual) / len(
                self.u
            )
        return min(usual, LONGEST_PROBE) * self.luck**0.3 / len(self.u)

    def _must_turn(self, ahead: Outlook, reach: Array, pace: int) -> int | None:
        """The input to move now, if a little later no move could keep the fences and one helps."""
        fences = self.fence * self.bounds
        if not (excess := ahead.excess(0, np.zeros(1), fences)[0]):
            return None

        def least(outlook: Outlook, sizes: Array) -> list[float]:
            changes = (self._choices(j, sizes[j]) - u for j, u in enumerate(self.u))
            return [outlook.excess(j, one, fences).min() for j, one in enumerate(changes)]

        if not min(least(ahead.later(2 + int(LATE * pace)), self.sizes)):
            return None
        now = least(ahead, reach)
        return int(np.argmin(now)) if excess > min(now) + SLACK else None

    def _count(self, j: int, pace: int, dead_time: int) -> None:
        """One more move. It may be larger, if the answer to the last growth has been seen."""
        opened = self.fence >= min(self.last_fence, self.reached + ONWARD)
        covers = (self.sizes[j] >= 0.5 and opened) or self.reached > INSIDE * self.last_fence
        self.made[j] += 1
        self.moves[j] += self.answered[j] and covers
        if self.bank.count >= self.grows_at[j] and not self.surprised:
            self.sizes[j] = min(GROWTH * self.sizes[j], 1)
            self.grows_at[j] = self.bank.count + dead_time
            self.fence = min(self.reached + ONWARD, GROWTH * self.fence)
        self.fence = min(self.fence, self.last_fence)

    def _choices(self, j: int, size: float) -> Array:
        low, high = self.limits[:, j]
        return np.linspace(max(-size, low), min(size, high), CHOICES)

    def _move(self, j: int, ahead: Outlook, reach: float) -> None:
        """To a level that keeps within the fences, a far one being likelier than a near one."""
        for size in (self.sizes[j], reach):
            levels = self._choices(j, size)
            excess = ahead.excess(j, levels - self.u[j], INSIDE * self.fence * self.bounds)
            if excess.min() <= SLACK:
                break
        levels = levels[excess <= excess.min() + SLACK]
        distances = np.abs(levels - self.u[j]) + 1e-9
        drawn = self.rng.choice(levels, p=distances / distances.sum())
        self.u, self.held = self.u.copy(), 0
        # While the moves still grow they go to and fro, as far as they may.
        self.u[j] = drawn if self.moves[j] else levels[distances.argmax()]
        self.luck = float(np.exp(self.rng.uniform(*np.log(HOLDS))))


def _believed(fit: Fit, which: int, way: float) -> RoughModel:
    """A model that may be chance is ignored, unless the output has strayed and it must do."""
    model: RoughModel = (fit.likeliest, fit.steadiest)[which]
    needed = ANSWER / 4 if way > FIRST_FENCE else ANSWER
    return model if fit.evidence > needed else RoughModel(np.zeros(2), np.zeros(2), 0)
