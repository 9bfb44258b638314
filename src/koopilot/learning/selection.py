"""The one rule by which delays, orders, networks, iterates and the linear fallback are chosen.

Every candidate predicts data that it was not trained on, and the lowest error there wins. Size has
a price: small gains are within what validation can tell, and are often lost beyond the data.
"""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples, Windows

CEILING = 10.0  # standard deviations; a diverged run counts as this far off
EXACT = 1e-6  # errors below this differ only by rounding
GOOD_ENOUGH = 1e-3  # smaller errors make no difference to a loop
QUIET = 0.1  # a free-run error below this leaves feedback no room for a bias over 1%, its square
THREEFOLD = 3  # see `warily`
STEPS, BUDGET = 200, 6000  # in one validation window, and in all of them


class Candidate(Protocol):
    @property
    def error(self) -> float: ...

    @property
    def free_error(self) -> float: ...

    @property
    def size(self) -> float: ...

    @property
    def price(self) -> float:
        """How many times as accurate a model of twice the size has to be."""


C = TypeVar("C", bound=Candidate)
Rung = TypeVar("Rung")


def merit(candidate: Candidate) -> float:
    """Lower is better."""
    return float(candidate.error * candidate.price ** np.log2(candidate.size))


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
        if leader.free_error < GOOD_ENOUGH or not any(one is leader for one in tried[-patience:]):
            break
    return ranked(tried)


def over_horizons(one_step: float, few_steps: float, free_run: float) -> float:
    """A geometric mean, in which a third is for the first few samples, where a loop lives."""
    short = np.hypot(np.sqrt(one_step * few_steps), GOOD_ENOUGH)
    return float(short ** (1 / 3) * free_run ** (2 / 3))


def warily(one_step: float, free_run: float) -> float:
    """What takes the place of `over_horizons` under feedback, or where a drift is all that is left.

    Under feedback the later inputs give the disturbance away, and a blend of the plant with the
    controller's inverse would forecast best. Under a drift, the best forecast is a lucky one. So
    only one sample ahead counts, and the free run once it is quiet. An innovation is mostly noise,
    so a gain there counts threefold.
    """
    return float(np.hypot(one_step, GOOD_ENOUGH) ** THREEFOLD * min(free_run, QUIET) ** (2 / 3))


def score(misses: Array, mask: Array) -> float:
    """Mean RMSE of the windows: the geometric mean over their first tenth and their whole length.

    The short term matters for a chaotic plant, where over a long run no model beats the average.
    """
    squares = np.mean((np.fmin(np.abs(misses), CEILING) * mask) ** 2, axis=-1).cumsum(axis=1)
    counts = mask[..., 0].cumsum(axis=1)
    rmse = np.sqrt(squares * counts).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return float(np.sqrt(rmse[len(rmse) // 10] * rmse[-1]))


def balanced_score(misses: Array, mask: Array) -> float:
    """`score`, where an output that no model predicts does not hide the gains in the others."""
    each = np.array([score(one, mask) for one in np.split(misses, misses.shape[-1], axis=-1)])
    return float(np.exp(np.mean(np.log(np.hypot(each, each.mean() / 10) + 1e-300))))


def typical(misses: Array, mask: Array) -> float:
    """The geometric mean of the RMSEs of the windows and outputs, so that no one of them rules.

    One that is far below the usual no longer counts in full.
    """
    counts = mask.sum(axis=1)
    squares = np.sum((np.fmin(np.abs(misses), CEILING) * mask) ** 2, axis=1) / np.maximum(counts, 1)
    usual = np.median(squares, axis=0)
    logarithms = np.log((squares + usual + usual.mean() / 100) / 2 + 1e-300).mean(axis=1)
    return float(np.exp(logarithms @ counts[:, 0] / max(counts.sum(), 1) / 2))


def validation_windows(held_out: Samples, steps: int = STEPS) -> Windows:
    """The same windows for every learner and seed, so that validation errors compare."""
    return held_out.windows(steps, BUDGET, np.random.default_rng(0))


def approaches(record: Samples, held_out: Samples, steps: int) -> Windows:
    """Validation windows that may begin before the held-out rows, and count only on those.

    A short held-out stretch would otherwise never show how a model does far from its start.
    """
    steps = min(steps, record.longest)
    inner = min(steps, max(held_out.longest // 2, STEPS // 4), held_out.longest)
    budget = max(min(BUDGET, 2 * len(held_out)), 6 * inner)
    first, end = held_out.window_rows(inner, budget, np.random.default_rng(0))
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
