"""The process model: a transfer function of low order, with dead times, for each output."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from koopilot.checks import Index
from koopilot.data.samples import MOST_ROWS, SOME_ROWS, Samples
from koopilot.learning.linear import posterior
from koopilot.learning.linear.likelihood import Channel
from koopilot.learning.linear.realisation import Realisation
from koopilot.learning.linear.search import search, with_whole_dead_times
from koopilot.learning.linear.transfer import Transfer
from koopilot.learning.preparation import Record
from koopilot.learning.structure import Tap, tapped

FEWEST_ROWS = 1500  # in the search, however many outputs and inputs share it
CHARACTERISTIC_TIMES = 10  # the least that those rows span
# A finer reading is dithered to this share of its standard deviation. Else the fit would spend its
# few parameters on details from one sample to the next that make no difference to a loop.
LEAST_NOISE = 1e-3
NEAR_NOISE = 1.5  # innovations within so many times the noise leave a larger model little to gain
MOST_NOISE = 0.2  # of the standard deviation: a larger estimate more likely shows a quick plant


class Process:
    """With a `lead` of 1, an input may act within its own sample."""

    def __init__(self, record: Record, lead: int) -> None:
        self.record, self.lead, frame = record, lead, record.frame
        rows = max(
            SOME_ROWS // (frame.n * max(frame.p, 1)),
            FEWEST_ROWS,
            CHARACTERISTIC_TIMES * record.characteristic_times.min(),
        )
        self._rows = _liveliest(record.rounded, int(rows))
        self.tried = [search(self._channel(i, self._rows)) for i in range(frame.n)]
        self.transfers = [with_whole_dead_times(ranked[0]) for ranked in self.tried]

    @cached_property
    def realisation(self) -> Realisation:
        return Realisation(self.transfers, self.record.rounded, self.lead)

    @property
    def steerable(self) -> bool:
        """Outputs that share a mode each have a copy of it, which no input can move apart.

        That does no harm if the copies die out by themselves.
        """
        lasting = sum(bool(one.form.integrators or one.form.unstable) for one in self.transfers)
        return lasting <= max(self.record.frame.settable, 1) and not self.record.frame.turns

    @property
    def size(self) -> int:
        """Its poles, its numerators' coefficients, and a level for each output."""
        return sum(
            one.form.lags + one.form.unstable + one.numerators.size + 1 for one in self.transfers
        )

    @property
    def stable(self) -> bool:
        return not any(one.form.integrators or one.form.unstable for one in self.transfers)

    @property
    def explains_all(self) -> bool:
        """Whether it predicts each reading about as well as the sensor's noise allows."""
        return all(
            np.std(one.errors()) < min(NEAR_NOISE * one.channel.noise, MOST_NOISE)
            for one in self.transfers
        )

    @property
    def taps(self) -> tuple[Tap, ...]:
        """For each input, its dead time to the output on which it acts most clearly."""
        best = self.transfers
        clearest = np.argmax([one.significance for one in best], axis=0)
        return tuple(Tap(i, int(best[k].ages[i]) - self.lead) for i, k in enumerate(clearest))

    def without(self, held_out: Samples) -> list[Transfer]:
        """Fitted again with these readings withheld."""
        withheld = np.isin(self._rows, held_out.rows() + 1)
        if withheld.mean() > 1 / 2:  # then the search saw little else of a long record
            rows = np.setdiff1d(_liveliest(self.record.rounded, MOST_ROWS), held_out.rows() + 1)
            return self._fitted_to([self._channel(i, rows) for i in range(self.record.frame.n)])
        channels = [one.channel for one in self.transfers]
        return self._fitted_to(
            [replace(one, y=np.where(withheld, np.nan, one.y)) for one in channels]
        )

    @cached_property
    def on_all_data(self) -> list[Transfer]:
        rows = _liveliest(self.record.rounded, MOST_ROWS)
        return self._fitted_to([self._channel(i, rows) for i in range(self.record.frame.n)])

    def draws(self, count: int, rng: np.random.Generator) -> list[list[Transfer]]:
        """Equally plausible models, each with a transfer function for every output."""
        each = [posterior.draws(ranked, count, rng) for ranked in self.tried]
        return [list(draw) for draw in zip(*each, strict=True)]

    def _fitted_to(self, channels: list[Channel]) -> list[Transfer]:
        pairs = zip(self.transfers, channels, strict=True)
        return [replace(one, channel=channel, fixed=True).fitted() for one, channel in pairs]

    def _channel(self, output: int, rows: Index) -> Channel:
        record, samples = self.record, self.record.rounded
        u = tapped(samples, tuple(Tap(i, -self.lead) for i in range(record.frame.p)))
        begins = (np.diff(rows, prepend=-2) > 1) | (samples.run_edges[0][rows] == rows)
        first = np.maximum.accumulate(np.where(begins, np.arange(len(rows)), 0))
        noise = max(record.noise[output], LEAST_NOISE)
        dither = np.random.default_rng(output).normal(size=len(samples.x))[rows]
        y = samples.x[rows, output] + np.sqrt(noise**2 - record.noise[output] ** 2) * dither
        return Channel(y, u[rows], first, record.characteristic_times[output], noise)


def _liveliest(samples: Samples, most: int) -> Index:
    """About so many rows, in whole runs or long stretches: those in which the signals vary most."""
    pieces = [
        np.arange(begin, begin + min(most, end + 1 - first))
        for first, end in samples.spans
        for begin in np.linspace(
            first, max(end + 1 - most, first), 1 + 2 * (end - first) // most, dtype=int
        )
    ]
    signals = np.c_[samples.x, samples.u]
    pieces.sort(key=lambda rows: -np.sum(signals[rows[:-1]].std(axis=0)))
    chosen = np.zeros(len(signals), bool)
    for rows in pieces:
        if chosen.sum() >= most:
            break
        chosen[rows] = True
    return np.flatnonzero(chosen)
