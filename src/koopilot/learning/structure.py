"""A model's structure: delays, or hidden states behind the inputs' dead times."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples


class Tap(NamedTuple):
    """An input as it acts on the next reading. An age of -1 is feedthrough."""

    input: int
    age: int


class Fold(NamedTuple):
    """The part of a record that is held out."""

    part: int
    parts: int


class Structure(NamedTuple):
    """A standardised record, as a model of this structure is trained on it.

    samples: their x holds estimates of the state, and their u the taps.
    settling: the rows at the start of each run in which those estimates still lack a past.
    integrating: the outputs whose level does not affect the plant.
    states: those estimates, by a regression that leaves a fold out, if a regression gives them.
    """

    samples: Samples
    taps: tuple[Tap, ...]
    settling: int = 0
    integrating: tuple[int, ...] = ()
    states: Callable[[Fold | None], Array] | None = None

    def without(self, fold: Fold | None) -> "Structure":
        """States that had seen the fold would carry its noise, and flatter a model with many."""
        if self.states is None:
            return self
        return self._replace(samples=replace(self.samples, x=self.states(fold)))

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
