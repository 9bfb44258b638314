"""Transfer functions that explain one output's readings about as well as the best one does."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning.linear.realisation import block
from koopilot.learning.linear.transfer import Transfer
from koopilot.learning.linearisation import Linearisation
from koopilot.learning.uncertainty import PLAUSIBLE

# Schwarz's criterion is made to choose. It rules out a second lag or a drift that the log merely
# cannot confirm, so for the uncertainty its differences count for less. With this, a form that
# is one parameter too large keeps about half the best one's odds.
TEMPERING = 4.0
SHARES = (1, 1 / 2, 1 / 4, 1 / 8)  # of a step, tried in turn


def draws(ranked: list[Transfer], count: int, rng: np.random.Generator) -> list[Transfer]:
    """From the forms that were tried, each by its probability, and normally about its fit."""
    kind = ranked[0].form.integrators, ranked[0].form.unstable
    forms = [one for one in ranked if (one.form.integrators, one.form.unstable) == kind]
    odds = np.exp([(forms[0].criterion - one.criterion) / (2 * TEMPERING) for one in forms])
    counts = rng.multinomial(count, odds / odds.sum())
    found = [draw for one, k in zip(forms, counts, strict=True) for draw in _about(one, k, rng)]
    return [found[k] for k in rng.permutation(count)]


def linearisation(transfer: Transfer) -> Linearisation:
    A, B, ages = block(transfer)
    delays = transfer.delays.clip(0)
    count = transfer.form.integrators
    return Linearisation(
        A + np.eye(len(A)), B, 0, count, np.full(len(ages), count), delays, np.array(ages)
    )


def _about(fit: Transfer, count: int, rng: np.random.Generator) -> list[Transfer]:
    """What the readings leave open stays within a large step of the fit."""
    if not count:
        return []
    J = fit.jacobian() / np.sqrt(np.mean(fit.errors() ** 2))
    precision = J.T @ J + np.diag(1 / fit.scales**2)
    steps = rng.multivariate_normal(
        np.zeros(len(precision)), np.linalg.inv(precision), count, check_valid="ignore"
    )
    found = []
    for step in steps:
        moved = _within_reach(fit, step, step @ precision @ step)
        solved = moved.innovations
        numerators = rng.multivariate_normal(
            solved.numerators.ravel(), solved.covariance, check_valid="ignore"
        )
        found.append(replace(moved, drawn=numerators.reshape(solved.numerators.shape)))
    return found


def _within_reach(fit: Transfer, step: Array, foreseen: float) -> Transfer:
    """Along what the readings leave open the deviance soon bends, so such a step is shortened."""
    for share in SHARES:
        moved = fit.at(fit.parameters + share * step)
        rise = moved.innovations.deviance - fit.innovations.deviance
        if rise < PLAUSIBLE * (foreseen + 1) and np.isfinite(moved.innovations.covariance).all():
            return moved
    return fit
