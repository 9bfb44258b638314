"""What a few seeds can tell: Student's intervals, of one method and of a paired difference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """The ends are NaN with one seed, or if a run diverged."""

    middle: float = np.nan
    low: float = np.nan
    high: float = np.nan


def mean(values: Sequence[float]) -> Interval:
    x = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        if len(x) < 2 or not np.isfinite(x).all():
            return Interval(float(x.mean())) if len(x) else Interval()
    half = stdtrit(len(x) - 1, (1 + CONFIDENCE) / 2) * x.std(ddof=1) / np.sqrt(len(x))
    return Interval(float(x.mean()), float(x.mean() - half), float(x.mean() + half))


def typical(values: Sequence[float]) -> Interval:
    """The geometric mean, as errors and costs vary by factors. The plain one unless all are > 0."""
    if not len(values) or min(values) <= 0:
        return mean(values)
    return Interval(*np.exp(mean(np.log(values).tolist())).tolist())


class Paired(NamedTuple):
    difference: Interval
    lower: int  # the seeds on which it is below the baseline
    seeds: int


def paired(values: dict[int, float], baseline: dict[int, float]) -> Paired:
    """By seed, since the runs of one seed share their data."""
    differences = [values[seed] - baseline[seed] for seed in values.keys() & baseline.keys()]
    return Paired(mean(differences), sum(x < 0 for x in differences), len(differences))
