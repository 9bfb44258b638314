"""The windows on which every learner's model is validated, and its error there."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array, Index
from koopilot.data.samples import Samples, Windows

CEILING = 10.0  # standard deviations; a diverged run counts as this far off
GOOD_ENOUGH = 1e-3  # smaller errors make no difference to a loop, so they end a search
STEPS, BUDGET = 200, 6000  # in one validation window, and in all of them
MOST_GROWTH = 10.0  # of an unstable mode, over as much of a free run as means anything


def predictable_steps(radius: float) -> int:
    """For this spectral radius. Beyond them, a free run's error is mostly its start's, grown."""
    return max(int(np.log(MOST_GROWTH) / np.log(max(radius, 1 + 1e-9))), 5)


def score(residuals: Array, mask: Array) -> float:
    """Mean RMSE of the windows: the geometric mean over their first tenth and their whole length.

    The short term matters for a chaotic plant, where over a long run no model beats the average.
    """
    squares = np.mean((np.fmin(np.abs(residuals), CEILING) * mask) ** 2, axis=-1).cumsum(axis=1)
    counts = mask[..., 0].cumsum(axis=1)
    rmse = np.sqrt(squares * counts).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return float(np.sqrt(rmse[len(rmse) // 10] * rmse[-1]))


def validation_windows(held_out: Samples, steps: int = STEPS) -> Windows:
    """The same windows for every learner and seed, so that validation errors compare."""
    return held_out.windows(steps, BUDGET, np.random.default_rng(0))


def approaches(record: Samples, held_out: Samples, steps: int) -> tuple[Windows, Index]:
    """Windows that may begin before the held-out rows and count only on those, and their rows.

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
    windows = replace(record, x=record.readings, y=None).stretches(first, end, steps)
    rows = first[:, None] + np.arange(steps)
    return windows._replace(mask=windows.mask * (rows >= begin[:, None])[..., None]), rows
