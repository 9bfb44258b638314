"""The one rule by which delays, orders, networks, iterates and the linear fallback are chosen.

Every candidate runs freely on data that it was not trained on, and the lowest error there wins.
Size must pay for itself: a model twice as large has to be 1.15 times as accurate. Smaller gains are
within what validation can tell, and are often lost beyond the training data. With several outputs
the price is lower, since the others dilute a gain in one, and chance errors average out.
"""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples, Windows

CEILING = 10.0  # standard deviations; a diverged run counts as this far off
EXACT = 1e-6  # errors below this differ only by rounding
GOOD_ENOUGH = 1e-3  # with such an error, no larger candidate is tried
PRICE = 1.15
STEPS, BUDGET = 200, 6000  # in one validation window, and in all of them


class Candidate(Protocol):
    @property
    def error(self) -> float: ...

    @property
    def size(self) -> float: ...

    @property
    def outputs(self) -> int: ...


C = TypeVar("C", bound=Candidate)
Rung = TypeVar("Rung")


def price(candidate: Candidate) -> float:
    """How many times as accurate a model of twice the size has to be."""
    return float(PRICE ** (candidate.outputs**-0.5))


def merit(candidate: Candidate) -> float:
    """Lower is better."""
    return float(max(candidate.error, EXACT) * price(candidate) ** np.log2(candidate.size))


def ranked(candidates: Iterable[C]) -> list[C]:
    return sorted(candidates, key=merit)


def best(candidates: Iterable[C]) -> C:
    return min(candidates, key=merit)


def climb(ladder: Iterable[Rung], fit: Callable[[Rung], C], patience: int = 2) -> list[C]:
    """Candidates for ever larger rungs, ranked. It stops once `patience` in a row bring nothing."""
    tried: list[C] = []
    for rung in ladder:
        tried.append(fit(rung))
        leader = best(tried)
        if leader.error < GOOD_ENOUGH or not any(one is leader for one in tried[-patience:]):
            break
    return ranked(tried)


def validation_windows(held_out: Samples, steps: int = STEPS) -> Windows:
    """The same windows for every learner and seed, so that validation errors compare."""
    return held_out.windows(steps, BUDGET, np.random.default_rng(0))


def approaches(record: Samples, held_out: Samples, steps: int) -> Windows:
    """Validation windows that may begin before the held-out rows, and count only on those.

    A short held-out stretch would otherwise never show how a model does far from its start.
    """
    steps = min(steps, record.longest)
    inner = min(steps, max(held_out.longest // 2, STEPS // 4), held_out.longest)
    first, end = held_out.window_rows(inner, max(BUDGET, 12 * inner), np.random.default_rng(0))
    begin = held_out.spans[np.searchsorted(held_out.spans[:, 1], end), 0]
    run_begin = record.spans[np.searchsorted(record.spans[:, 1], end), 0]
    earlier = np.maximum(first - (steps - inner), run_begin)
    lead_in = earlier < begin
    first, end, begin = (
        np.r_[a, b[lead_in]] for a, b in ((first, earlier), (end, end), (begin, begin))
    )
    windows = record.stretches(first, end, steps)
    counted = first[:, None] + np.arange(steps) >= begin[:, None]
    return windows._replace(mask=windows.mask * counted[..., None])


def score(misses: Array, mask: Array) -> float:
    """Mean RMSE of the windows: the geometric mean over their first tenth and their whole length.

    The short term matters for a chaotic plant, where over a long run no model beats the average.
    """
    squares = np.mean((np.fmin(np.abs(misses), CEILING) * mask) ** 2, axis=-1).cumsum(axis=1)
    counts = mask[..., 0].cumsum(axis=1)
    rmse = np.sqrt(squares * counts).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return float(np.sqrt(rmse[len(rmse) // 10] * rmse[-1]))
