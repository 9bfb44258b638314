"""The one rule by which candidates are compared and chosen.

Every candidate forecasts the same blocks of held-out readings, from one sample ahead to a whole
free run. The criterion is the mean logarithm of its RMSE, over the blocks, horizons and outputs.
How a difference between two candidates varies from block to block gives its standard error. The
choice is the smallest candidate that is behind the best by at most one standard error for each
tenfold saving in weights. That is Breiman's rule, but for a saving too slight to be worth anything.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from koopilot.checks import Array

EXACT = 1e-6  # standard deviations; errors below this differ only by rounding


@dataclass(frozen=True, eq=False)
class Errors:
    """
    variances: the mean squared errors, (blocks, horizons, outputs).
    weights: of the horizons.
    ceilings: for each horizon, the RMSE above which it tells nothing more of the plant.
    """

    variances: Array
    weights: Array
    ceilings: Array

    @classmethod
    def joined(cls, folds: Sequence["Errors"]) -> "Errors":
        return replace(folds[0], variances=np.concatenate([one.variances for one in folds]))

    @property
    def criterion(self) -> float:
        return float(self._by_block.mean())

    @property
    def free_run_counts(self) -> bool:
        """Whether some output's usual error at the last horizon is below its ceiling."""
        return bool((np.median(self.variances[:, -1], axis=0) < self.ceilings[-1] ** 2).any())

    def standard_error(self, other: "Errors") -> float:
        """Of the difference between the two criteria."""
        differences = self._by_block - other._by_block
        return float(differences.std() / np.sqrt(max(len(differences) - 1, 1)))

    @cached_property
    def _by_block(self) -> Array:
        """A block or an output that is predicted far better than the others gains little more."""
        usual = np.median(self.variances, axis=0)
        floor = usual / 10 + usual.mean(axis=-1, keepdims=True) / 100 + EXACT**2
        rmse = np.minimum(np.sqrt(self.variances + floor), self.ceilings[:, None])
        return np.log(rmse).mean(axis=-1) @ self.weights / self.weights.sum()


class Judged(Protocol):
    @property
    def errors(self) -> Errors: ...

    @property
    def size(self) -> int:
        """The number of weights that were fitted."""


C = TypeVar("C", bound=Judged)


def ranked(candidates: Iterable[C]) -> list[C]:
    return sorted(candidates, key=lambda one: one.errors.criterion)


def best(candidates: Iterable[C]) -> C:
    return ranked(candidates)[0]


def behind(one: Judged, leader: Judged, sigmas: float = 1.0) -> bool:
    """Whether it is worse by more than so many standard errors, and by more than rounding."""
    gap = one.errors.criterion - leader.errors.criterion
    return gap > sigmas * one.errors.standard_error(leader.errors) + EXACT


def smallest_within(sigmas: float, candidates: Iterable[C]) -> C:
    """Of those that are behind the best by at most so many standard errors."""
    field = list(candidates)
    leader = best(field)
    return min((one for one in field if not behind(one, leader, sigmas)), key=lambda one: one.size)


def choice(candidates: Iterable[C]) -> C:
    leader, *others = ranked(candidates)
    close = [one for one in others if not behind(one, leader, np.log10(leader.size / one.size))]
    return min([leader, *close], key=lambda one: one.size)
