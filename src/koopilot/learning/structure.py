"""A model's structure: delays, or hidden states behind the inputs' dead times."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples


class Tap(NamedTuple):
    """An input as it acts on the next reading. An age of -1 is feedthrough."""

    input: int
    age: int


class Structure(NamedTuple):
    """A standardised record, as a model of this structure is trained on it.

    samples: their x holds estimates of the state, and their u the taps.
    settling: the rows at the start of each run in which those estimates still lack a past.
    integrating: the outputs whose level does not affect the plant.
    """

    samples: Samples
    taps: tuple[Tap, ...]
    settling: int = 0
    integrating: tuple[int, ...] = ()

    @property
    def hidden(self) -> int:
        return self.samples.x.shape[1] - self.samples.readings.shape[1]

    @property
    def dead_time(self) -> int:
        return max((tap.age for tap in self.taps), default=0)


def earliest_ages(taps: tuple[Tap, ...]) -> Array:
    """For each input, the age at which it first acts."""
    return np.array(
        [min(age for own, age in taps if own == i) for i in sorted({i for i, _ in taps})]
    )


def as_logged(samples: Samples) -> Structure:
    """The readings as the state, with the user's delays."""
    return Structure(samples, tuple(Tap(i, 0) for i in range(samples.u.shape[1])))


def tapped(samples: Samples, taps: tuple[Tap, ...]) -> Array:
    """A column for each tap. Before and after a run, an input is taken to be held."""
    first, last = samples.run_edges
    rows = np.arange(len(samples.u))
    columns = [samples.u[(rows - age).clip(first, last - 1), i] for i, age in taps]
    return np.reshape(columns, (len(taps), len(rows))).T.copy()
