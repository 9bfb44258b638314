"""Where the outputs are heading by the rough models, and how a step in an input would bend that."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.experiment.bank import RoughModel

Models = list[list[RoughModel]]  # for each output and input
SHORTEST, LONGEST = 8, 1000  # samples of a look-ahead
BRISK = 20  # samples: a few pass before a reading is believed and a move takes hold
STOPPED = 0.1  # of a step response's steepest slope
UNCERTAINTY = 0.4  # of a response that turns on itself, since no later move can take its error back
SHORTEST_TREND = 8  # samples that a trend is taken from


class Outlook(NamedTuple):
    """The outputs of several sets of models, side by side. All must keep the thresholds."""

    held: Array  # (samples, outputs): with the inputs left as they are
    steps: Array  # (p, samples, outputs): what a unit step in each adds
    uncertainties: Array  # the same shape: by how much that may be wrong

    def later(self, samples: int) -> "Outlook":
        """For a step that is made only after so many samples."""
        late = (np.pad(one, ((0, 0), (samples, 0), (0, 0))) for one in self[1:])
        return Outlook(self.held, *(one[:, : len(self.held)] for one in late))

    def begun(self, share: float) -> "Outlook":
        """Only that share of it past the dead time, unless a later move could not turn it back."""
        quick = len(self.held) - self._late < 2 * BRISK
        if quick or self.uncertainties.max() > 0.1 * UNCERTAINTY * np.abs(self.steps).max():
            return self
        end = self._late + 1 + int(share * (len(self.held) - self._late))
        return Outlook(self.held[:end], self.steps[:, :end], self.uncertainties[:, :end])

    def around(self, thresholds: Array) -> Array:
        """The thresholds, moved out to wherever the outputs will go before any step can act."""
        certain = self.held[: self._late + 2].reshape(-1, thresholds.shape[1])
        return np.array(
            [np.r_[thresholds, certain].min(axis=0), np.r_[thresholds, certain].max(axis=0)]
        )

    @property
    def _late(self) -> int:
        return int(self.steps.any(axis=(0, 2)).argmax())

    def excess(self, j: int, changes: Array, thresholds: Array) -> Array:
        """For each change of input j, the worst RMS distance beyond the thresholds (2, n)."""
        y = self.held + changes[:, None, None] * self.steps[j]
        low, high = np.tile(thresholds, y.shape[-1] // thresholds.shape[-1])
        beyond = np.maximum(
            np.maximum(low - y, y - high) + np.abs(changes)[:, None, None] * self.uncertainties[j],
            0,
        )
        return np.sqrt(np.mean(beyond**2, axis=1)).max(axis=1)


class Pace(NamedTuple):
    """In samples, after a step."""

    span: int  # until the answer has all but stopped, or has gone a given distance
    hasty: bool  # whether it goes that far too soon to be turned back


def pace(model: RoughModel, size: float, distance: float) -> Pace:
    y, late = size * model.response(np.ones(LONGEST)), model.dead_time
    y *= np.sign(y[-1])
    slopes = np.abs(np.diff(y)) if model.oscillates else np.diff(y)
    moving = int(np.flatnonzero(slopes >= STOPPED * slopes.max())[-1]) * bool(slopes.any())
    far = int(np.flatnonzero(y > distance).min(initial=LONGEST))
    span = max(moving if model.oscillates else min(moving, far), SHORTEST)
    return Pace(span, far - late < max(BRISK, late))


def outlook(models: Models, u: Array, y: Array, spans: Index) -> Outlook:
    """From the readings y so far, and the inputs u between them.

    Each row of models is followed for its own span of samples, and then stands still.
    What the models miss of the latest readings goes on as a load would: its trend dies out with
    the plant's slowest mode.
    """
    samples = int(spans.max())
    past, held = len(y), np.vstack([u, np.tile(u[-1], (samples + 1, 1))]).T
    own = np.array([sum(map(RoughModel.response, row, held)) for row in models]).T
    window = min(max(samples // 4, SHORTEST_TREND), past)
    t = np.arange(window) - (window - 1) / 2
    missed = np.tile(y[-window:], len(models) // y.shape[1]) - own[past - window : past]
    poles = np.array([max(one.slowest for one in row) for row in models])
    ahead = t[-1] * (poles > 0) + np.cumsum(poles ** np.arange(1, samples + 1)[:, None], axis=0)
    trend = missed.mean(axis=0) + ahead * (t @ missed) / (t @ t)
    steps = [[model.response(np.ones(samples + 1))[1:] for model in row] for row in models]
    rows = np.minimum(np.arange(samples)[:, None], spans - 1), np.arange(len(spans))
    ahead = np.transpose(steps, (1, 2, 0))[:, *rows]
    # Of a step that rings or first goes the wrong way, the part that is taken back again.
    ways = np.abs(np.diff(ahead, axis=1, prepend=0)).sum(axis=1) - np.abs(ahead[:, -1])
    peaks = np.abs(ahead).max(axis=1) + 1e-300
    uncertainties = np.abs(ahead) * (UNCERTAINTY * np.minimum(ways / peaks, 1))[:, None]
    return Outlook((own[past:] + trend)[rows], ahead, uncertainties)
