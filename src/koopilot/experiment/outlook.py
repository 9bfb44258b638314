"""Where the outputs are heading by the rough models, and how a step in an input would bend that."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.experiment.bank import RoughModel

Models = list[list[RoughModel]]  # for each output and input
SHORTEST, LONGEST = 8, 1000  # samples of a look-ahead
RISEN = 0.9  # of a step response's peak
SHORTEST_TREND = 8  # samples that a trend is taken from


class Outlook(NamedTuple):
    """The outputs of several sets of models stand side by side, and all must keep the fences."""

    held: Array  # (samples, outputs): with the inputs left as they are
    steps: Array  # (p, samples, outputs): what a unit step in each adds

    def later(self, samples: int) -> "Outlook":
        """For a step that is made only after so many samples."""
        steps = np.pad(self.steps, ((0, 0), (samples, 0), (0, 0)))
        return Outlook(self.held, steps[:, : len(self.held)])

    def excess(self, j: int, changes: Array, fences: Array) -> Array:
        """For each change of input j, the worst output's RMS distance beyond its fences (2, n)."""
        y = self.held + changes[:, None, None] * self.steps[j]
        low, high = np.tile(fences, y.shape[-1] // fences.shape[-1])
        beyond = np.maximum(np.maximum(low - y, y - high), 0)
        return np.sqrt(np.mean(beyond**2, axis=1)).max(axis=1)


def pace(model: RoughModel, size: float, distance: float) -> int:
    """The samples in which a step of this size has risen, or has moved the output so far.

    A plant that swings is given time to swing back.
    """
    y = size * model.response(np.ones(LONGEST))
    y *= np.sign(y[-1])
    rise = int(np.argmax(y >= min(RISEN * y.max(), distance)))
    return max(rise + 2 * (rise - model.dead_time) * model.swings, SHORTEST)


def outlook(models: Models, u: Array, y: Array, samples: int) -> Outlook:
    """From the readings y so far, and the inputs u between them.

    What the models miss of the latest readings goes on as a load would: its trend dies out with
    the plant's slowest mode.
    """
    past, held = len(y), np.vstack([u, np.tile(u[-1], (samples + 1, 1))]).T
    own = np.array([sum(map(RoughModel.response, row, held)) for row in models]).T
    window = min(max(samples // 4, SHORTEST_TREND), past)
    t = np.arange(window) - (window - 1) / 2
    missed = np.tile(y[-window:], len(models) // y.shape[1]) - own[past - window : past]
    poles = np.array([max(one.slowest for one in row) for row in models])
    ahead = t[-1] * (poles > 0) + np.cumsum(poles ** np.arange(1, samples + 1)[:, None], axis=0)
    trend = missed.mean(axis=0) + ahead * (t @ missed) / (t @ t)
    steps = [[model.response(np.ones(samples + 1))[1:] for model in row] for row in models]
    return Outlook(own[past:] + trend, np.transpose(steps, (1, 2, 0)))
