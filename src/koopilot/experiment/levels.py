"""The input of a test: random levels, which change early if the rough models foresee a threshold.

Inputs are measured from rest in shares of their range, and outputs from where they began in shares
of the width between their bounds.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.experiment.bank import NO_ANSWER, Bank
from koopilot.experiment.goals import Goals
from koopilot.experiment.growth import FIRST_HOLD, FIRST_THRESHOLD, SURPRISE, Growth
from koopilot.experiment.outlook import SHORTEST, Models, Outlook, outlook, pace
from koopilot.experiment.readings import IN_A_ROW

ANSWER = 60.0  # the evidence that drift and noise do not reach by chance
INSIDE = 0.9  # of the thresholds, for a new level, so that noise does not end it at once
SLACK = 0.002  # by which a level may do worse than the best one, and still be drawn
LATE = 0.1  # of the look-ahead: how much sooner than seems needed it turns back
BOLD = 0.5  # of the look-ahead: how long a level must keep the thresholds before it is turned back
HOLDS = 0.2, 1.5  # times the plant's pace
LEAST_MOVE = 0.2  # of the usual size
CHOICES = 33


class Levels:
    """limits (2, p) are rows of lows and highs. The inputs move in turn."""

    def __init__(self, limits: Array, goals: Goals, floor: Array, rng: np.random.Generator) -> None:
        p, n = limits.shape[1], goals.bounds.shape[1]
        self.limits, self.goals, self.bounds, self.rng = limits, goals, goals.bounds, rng
        self.bank, self.growth, self.u = Bank(n, p, floor), Growth(p), np.zeros(p)
        self.turn, self.held, self.luck = p - 1, FIRST_HOLD, 1.0  # of the last move
        self._log = np.zeros((1024, n + p))

    @property
    def answered(self) -> np.ndarray:
        """For each input."""
        return np.max([[fit.evidence for fit in row] for row in self.bank.fits], axis=0) > ANSWER

    @property
    def uncertainty(self) -> float:
        """Of the input whose effect is least well known, in the output that shows it best."""
        return float(
            np.min([[fit.uncertainty for fit in row] for row in self.bank.fits], axis=0).max()
        )

    def listen(self, y: Array) -> None:
        if (k := self.bank.count) == len(self._log):
            self._log = np.vstack([self._log, self._log])
        self._log[k] = np.r_[y, self.u]
        self.bank.update(self.u, y)

    def next(self, y: Array) -> Array:
        self.listen(y)
        growth, now, answered, ways = self.growth, self.bank.count, self.answered, y / self.bounds
        growth.note(ways.max(), bool(answered.any()))
        self.goals.note(y)
        self.held += 1
        if self.held > IN_A_ROW:
            growth.tried = np.maximum(growth.tried, np.abs(self.u))
        if self._runs_away(ways):
            growth.retreat(self.u)
            self.u, self.held = 0 * self.u, 0
            return self.u

        models = self._believed(ways.max())
        spans, hasty = self._paces(models)
        readings, inputs = np.hsplit(self._log[:now], [len(y)])
        ahead = outlook(
            models, inputs[1:], readings, spans.max(axis=1).clip(max=max(now // 2, SHORTEST))
        )
        # The slowest output sets an input's pace, by the quickest of its models.
        slowest = spans.reshape(-1, len(y), len(self.u)).min(axis=0).max(axis=0)
        paces = [
            int(span) if known else None for span, known in zip(slowest, answered, strict=True)
        ]
        holds = [growth.hold(j, one, self.luck, now) / len(paces) for j, one in enumerate(paces)]

        if due := self.held >= holds[self.turn]:
            self.turn = (self.turn + 1) % len(paces)
        if (j := self.turn if due else self._must_turn(ahead)) is not None:
            if due or self.held >= FIRST_HOLD:
                late = max(row[j].dead_time for row in models)
                growth.advance(j, paces[j], late, hasty[:, j].any(), now)
            covering = due and growth.covering[j]
            if covering and (sought := self.goals.sought):
                self._seek(j, ahead.begun(BOLD), sought)
            else:
                self._move(j, ahead.begun(BOLD) if covering else ahead, due)
        return self.u

    def _runs_away(self, ways: Array) -> bool:
        """Whether an output has sped up since the last move, and is now well past its threshold.

        Then that move is to blame, whatever the models say.
        """
        now, n = self.bank.count - 1, self.bounds.shape[1]
        then, before = (self._log[max(now - k * self.held, 0), :n] / self.bounds for k in (1, 2))
        sped_up = ways - then > np.maximum(2 * (then - before), 2 * SURPRISE)
        return bool(self.u.any() and np.any(sped_up & (ways > self.growth.widest + 2 * SURPRISE)))

    def _believed(self, way: float) -> Models:
        """A model that may be chance is ignored, unless the output has strayed and it must do."""
        needed, fits = ANSWER / 4 if way > FIRST_THRESHOLD else ANSWER, self.bank.fits
        return [
            [fit.models[k] if fit.evidence > needed else NO_ANSWER for fit in row]
            for k in range(len(fits[0][0].models))
            for row in fits
        ]

    def _paces(self, models: Models) -> np.ndarray:
        sizes, threshold = np.minimum(self.growth.sizes, 0.5), self.growth.threshold
        found = [[pace(*one, threshold) for one in zip(row, sizes, strict=True)] for row in models]
        return np.moveaxis(np.array(found), -1, 0)

    def _must_turn(self, ahead: Outlook) -> int | None:
        """The input to move now, if that helps and a later move could not keep the thresholds."""
        thresholds = self.growth.threshold * self.bounds
        if not (excess := ahead.excess(0, np.zeros(1), thresholds)[0]):
            return None

        def least(outlook: Outlook, sizes: Array) -> list[float]:
            changes = (self._choices(j, sizes[j]) - u for j, u in enumerate(self.u))
            return [outlook.excess(j, one, thresholds).min() for j, one in enumerate(changes)]

        if not min(least(ahead.later(2 + int(LATE * len(ahead.held))), self.growth.sizes)):
            return None
        now = least(ahead, self.growth.braking)
        return int(np.argmin(now)) if excess > min(now) + SLACK else None

    def _choices(self, j: int, size: float) -> Array:
        low, high = self.limits[:, j]
        return np.linspace(max(-size, low), min(size, high), CHOICES)

    def _seek(self, j: int, ahead: Outlook, sought: tuple[int, int]) -> None:
        """To the level that takes an output furthest toward its goal, within the thresholds."""
        (side, i), n = sought, self.bounds.shape[1]
        changes = self._choices(j, self.growth.sizes[j]) - self.u[j]
        excess = ahead.excess(j, changes, self.growth.threshold * self.bounds)
        changes = changes[excess <= excess.min() + SLACK]
        toward = (2 * side - 1) * ahead.steps[j, -1, i::n].mean()
        self.u = self.u + changes[np.argmax(toward * changes)] * np.eye(len(self.u))[j]
        self.held, self.luck = 0, 1.0
        self.goals.tries[sought] += 1

    def _move(self, j: int, ahead: Outlook, due: bool) -> None:
        """To a level that keeps within the thresholds, a far one being likelier than a near one."""
        growth, thresholds = self.growth, INSIDE * self.growth.threshold * self.bounds
        # A move that is due is made, or a wrong model could forbid all that would refute it.
        least = due * LEAST_MOVE * min(growth.sizes[j], 0.5)
        for size in (growth.sizes[j], growth.braking[j]):
            changes = self._choices(j, size) - self.u[j]
            changes = changes[np.abs(changes) >= least]
            if ahead.excess(j, changes, ahead.around(thresholds)).min() <= SLACK:
                break  # hard braking is only for a plant that would get further out
        excess = ahead.excess(j, changes, thresholds)
        changes = changes[excess <= excess.min() + SLACK]
        odds = np.abs(changes) + 1e-9
        drawn = self.rng.choice(changes, p=odds / odds.sum())
        # While the moves still grow they go to and fro, as far as they may.
        change = drawn if growth.covering[j] else changes[odds.argmax()]
        self.u, self.held = self.u + change * np.eye(len(self.u))[j], 0
        self.luck = float(np.exp(self.rng.uniform(*np.log(HOLDS))))
