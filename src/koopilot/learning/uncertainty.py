"""How far equally plausible models differ: intervals, the samples worth keeping, and a warning."""

from collections.abc import Sequence

import numpy as np

from koopilot.checks import Array
from koopilot.learning.linearisation import POINTS, Linearisation
from koopilot.learning.preparation import Record
from koopilot.model.characteristics import CONFIDENCE, Characteristic, Interval

DRAWS, POSTERIOR_SAMPLES = 60, 3
PLAUSIBLE = 3.0  # a draw's loss may rise by so many times what the curvature foresees
# Draws know of the noise, and not of what the model's form leaves out. So intervals are made
# this much wider, which gives the gain's about their nominal coverage on random plants.
WIDER = 2.0
BEYOND = 3  # times the longest run: as far as responses are compared
DISAGREE = 0.25  # of the step response. A loop's usual margins cover about so much


Draw = Sequence[Linearisation]  # one for each output


class Uncertainty:
    """`draws` are plausible beside the `best` model.

    They may lie only a small `share` of the way from it, where the whole way would bend a network
    out of shape. Their differences are then scaled up.
    """

    def __init__(
        self, record: Record, best: Draw, draws: Sequence[Draw], share: float = 1.0
    ) -> None:
        self.record, self.best, self.draws, self.share = record, best, draws, share

    def characteristics(self) -> tuple[Characteristic, ...]:
        frame, found = self.record.frame, []
        for i, best in enumerate(self.best):
            own, others = best.figures(), np.array([draw[i].figures() for draw in self.draws])
            others = np.where(np.isfinite(own), own + WIDER * (others - own) / self.share, others)
            tails = (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2
            low, high = np.quantile(
                np.nan_to_num(others, False, np.inf, np.inf, -np.inf),
                tails,
                axis=0,
                method="inverted_cdf",
            )
            table = np.stack([own, np.minimum(low, own), np.maximum(high, own)], axis=-1)
            table[0] *= (frame.x_scale[i] / frame.u_scale / frame.dt**best.integrators)[:, None]
            table[1:] = table[1:].clip(0) * frame.dt
            found += [
                Characteristic(
                    frame.state_names[i],
                    name,
                    int(best.integrators[j]),
                    *map(Interval._make, table[:, j].tolist()),
                )
                for j, name in enumerate(frame.input_names)
            ]
        return tuple(found)

    def disagreement(self) -> float:
        """The largest difference between step responses, as a share, that nine in ten keep."""
        return float(
            np.quantile(np.abs(self._differences(self.draws)).max(axis=1), CONFIDENCE) / self.share
        )

    def most_unlike(self, draws: Sequence[Draw]) -> list[int]:
        """A few of these that span the plausible range. The most extreme tenth is left out."""
        differences = self._differences(draws)
        distance = np.abs(differences).max(axis=1)
        distance[distance > np.quantile(distance, CONFIDENCE)] = -1
        chosen: list[int] = []
        for _ in range(POSTERIOR_SAMPLES):
            chosen.append(int(distance.argmax()))
            distance = np.minimum(
                distance, np.abs(differences - differences[chosen[-1]]).max(axis=1)
            )
        return chosen

    def _differences(self, draws: Sequence[Draw]) -> Array:
        """A row for each draw: its step responses less the best model's, as shares of those."""
        parts, sizes = [], []
        for i, best in enumerate(self.best):
            rate, run = best.rate, self.record.samples.longest
            span = min(BEYOND * run, (5 if rate > 0 else 2) / max(abs(rate), 1e-9))
            span = (
                min(run, 2 * self.record.characteristic_times[i])
                if best.integrators.any()
                else span
            )
            times = np.linspace(0, span + best.ages.max(), POINTS // 4)
            own, *others = (_at(one, times) for one in (best, *(draw[i] for draw in draws)))
            parts.append(np.array(others) - own)
            sizes.append(np.abs(own).max())
        # An output that hardly answers is not judged by its own small response.
        sizes = np.maximum(sizes, DISAGREE * max(sizes)) + 1e-300
        parts = [part / size for part, size in zip(parts, sizes, strict=True)]
        return np.nan_to_num(np.hstack(parts), nan=1e9).clip(-1e9, 1e9)


def _at(linear: Linearisation, times: Array) -> Array:
    stride = int(times[-1] // POINTS + 1)
    columns = zip(linear.response(stride).T, linear.ages, strict=True)
    return np.concatenate(
        [np.interp((times - late) / stride, range(POINTS), y) for y, late in columns]
    )
