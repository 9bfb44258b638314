"""Whether a PID was running while a log was taken, and its gains if the log shows them."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.data.direction import EXACTLY, MOST_ROWS, Runs, runs_by_itself, unexplained

EXPLAINED = 0.9  # of the input's moves, for the fitted gains to be worth telling
LAGS = 20  # of the reading, that stand for a controller's derivative and its filters
ANSWERS = 0.5  # a correlation between the input's and the reading's moves within one sample


class RunningPID(NamedTuple):
    """In the parallel form, with time in samples. NaN where the log does not show them."""

    kp: float = np.nan
    ki: float = np.nan
    kd: float = np.nan


def running_pid(u: Array, y: Array, r: Array | None) -> RunningPID | None:
    """By least squares on the velocity form, between the input's limits and the set point's steps:

    Δu = -kp Δy + ki (r - y) - kd Δ²y.
    """
    free = (u > u.min()) & (u < u.max())
    rows = np.flatnonzero(free[2:] & free[1:-1]) + 2
    if r is not None:
        rows = rows[(r[rows] == r[rows - 1]) & (r[rows] == r[rows - 2])]
    du, dy = u[rows] - u[rows - 1], y[rows] - y[rows - 1]
    if len(rows) < 30 or np.mean(du != 0) < 0.3 or not dy.any():
        return None
    if r is not None:
        terms = np.c_[-dy, r[rows] - y[rows], y[rows - 1] - y[rows - 2] - dy]
        gains = np.linalg.lstsq(terms, du)[0]
        if np.sum((du - terms @ gains) ** 2) < (1 - EXPLAINED) * np.sum(du**2):
            return RunningPID(*gains.tolist())
    # A plant smooths its input, so only a controller can answer a reading's noise at once.
    rough = [np.diff(np.clip(x, *np.quantile(x, [0.02, 0.98]))) for x in (du, dy)]
    noisy = np.mean(rough[1] ** 2) > np.var(dy) / 10
    answers = abs(rough[0] @ rough[1]) > ANSWERS * np.prod(np.linalg.norm(rough, axis=1))
    return RunningPID() if noisy and answers else None


def holds_one_set_point(inputs: Runs, readings: Runs) -> bool:
    """Whether an integrating controller explains all of the input's moves, with no set point.

    Such a log fits the controller's inverse better than the plant. A plant that answers at once can
    be solved for its input too, but needs only the reading's changes for that, and not its level.
    """
    u, y = max(zip(inputs, readings, strict=True), key=lambda run: len(run[0]))
    free = (u > u.min()) & (u < u.max())
    k = np.flatnonzero(free[LAGS:] & free[LAGS - 1 : -1])[:MOST_ROWS] + LAGS
    du = u[k] - u[k - 1]
    if len(k) < 5 * LAGS or np.mean(du != 0) < 0.5 or runs_by_itself([u]):
        return False
    changes = np.transpose([y[k - j] - y[k - j - 1] for j in range(LAGS)])
    left = unexplained(du, np.c_[changes, y[k] - y.mean(), np.ones(len(k))])
    return left < EXACTLY * float(np.mean(du**2)) and 10 * left < unexplained(du, changes)
