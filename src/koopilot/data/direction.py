"""Which of two signals drives the other, from the data alone: what steps, and what leads."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter
from scipy.signal import lfilter

from koopilot.checks import Array, Index

Runs = Sequence[Array]  # of one signal
MOST_ROWS = 20_000
LEADS = 0.05  # a signal that tells less than this share of another's change does not drive it
EXACTLY = 1e-3  # of a signal's changes: what a law leaves unexplained, once its log is rounded
MOVE = 0.1  # of a signal's range
FEWEST_MOVES = 4  # so that each fold of a record leaves some to learn from and one to judge on


def levels(signals: Array) -> Array:
    """Each column (samples, count) in a few coarse steps across its range."""
    return np.round(
        (signals - signals.min(axis=0)) / (np.ptp(signals, axis=0) + 1e-300) / (2 * MOVE)
    )


def moves(runs: Sequence[Array]) -> int:
    """How often any of these signals (samples, count) goes to another level.

    A new run starts from a new state, which is as good as a move.
    """
    return int(np.diff(levels(np.concatenate(runs)), axis=0).any(axis=1).sum()) + len(runs) - 1


def drives(cause: Runs, effect: Runs) -> float:
    """Positive if the first signal seems to drive the second, and negative for the reverse.

    Beyond ±1 there is little doubt. Of 300 random plants' logs, one in three taken in closed loop,
    the input scores above 0.3 on 291 and below -0.5 on one.
    """
    steps = np.log10((abruptness(cause) + 1e-3) / (abruptness(effect) + 1e-3))
    return float(steps + 2 * (lead(cause, effect) - lead(effect, cause)))


def abruptness(runs: Runs) -> float:
    """Its largest lasting change in one sample, as a share of its range. A plant smooths."""
    smooth = [median_filter(run, 5, mode="nearest") for run in runs if len(run) > 1]
    largest = max((np.abs(np.diff(run)).max() for run in smooth), default=0)
    return float(largest / (np.ptp(np.concatenate(smooth or [[0]])) + 1e-300))


def lead(cause: Runs, effect: Runs) -> float:
    """Of the effect's coming change, the share that its own past leaves open and the cause's tells.

    This is Granger's test, at the look-ahead where it finds most.
    """
    lengths = np.array([min(len(u), len(y)) for u, y in zip(cause, effect, strict=True)])
    lengths = np.diff(np.minimum(np.cumsum(lengths), MOST_ROWS), prepend=0)
    cause, effect = (
        [run[:n] for run, n in zip(runs, lengths, strict=True) if n] for runs in (cause, effect)
    )
    lags = 3 ** np.arange(int(max(np.ceil(np.log(lengths.max() / 8) / np.log(3)), 1)))
    own, other, found = _pasts(effect, lags), _pasts(cause, lags), 0.0
    for ahead in lags[:4]:
        change = np.concatenate([y[ahead:] - y[:-ahead] for y in effect])
        alone, aid = (np.concatenate([past[:-ahead] for past in runs]) for runs in (own, other))
        if len(change) > 10 * len(lags):
            alone = np.c_[alone, np.ones(len(alone))]
            left = unexplained(change, np.c_[alone, aid]) / unexplained(change, alone)
            by_chance = 3 * ahead * len(lags) / len(change)  # three times what it usually finds
            found = max(found, 1 - left - by_chance)
    return float(found)


def runs_by_itself(runs: Runs) -> bool:
    """Whether its changes follow from its own last few, as those of a sine or two do."""
    rows = [sliding_window_view(np.diff(run[:MOST_ROWS]), 5) for run in runs if len(run) > 20]
    if not rows:
        return False
    changes = np.concatenate(rows)
    return unexplained(changes[:, -1], changes[:, :-1]) < EXACTLY * float(np.mean(changes**2))


def _pasts(runs: Runs, lags: Index) -> list[Array]:
    """The signal through first-order filters: a long memory in few columns."""
    return [
        np.transpose([run[0] + lfilter([1 / lag], [1, 1 / lag - 1], run - run[0]) for lag in lags])
        for run in runs
    ]


def unexplained(signal: Array, by: Array) -> float:
    by = by / (np.abs(by).max(axis=0) + 1e-300)
    left = signal - by @ np.linalg.lstsq(by, signal)[0]
    return float(np.mean(left**2) + 1e-12 * np.mean(signal**2) + 1e-300)
