"""The default learner on random logs of five kinds, beside plain ARX and its own other candidates.

Defaults were chosen on seeds under 400, so the figures are taken on others. Two arguments may give
the first seed and the count. A third as many logs under a strong load are counted apart.
"""

import logging
import sys
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context

import log_population
import numpy as np
from common import table

import koopilot as kp
from koopilot.learning import selection
from koopilot.learning.excitation import excitation
from koopilot.learning.layers import in_float64
from koopilot.learning.two_stage import findings, fit, halving
from koopilot.learning.two_stage.problem import Problem

FIRST, COUNT, WORKERS = 1000, 60, 2
MARKS = 1.3, 1.1  # of the test error: over the best candidate's, and over ARX's


def outcome(source: Callable[[int], log_population.Log], seed: int) -> tuple[str, float, float]:
    """The best of each family is finished as the winner is, and the test picks among them."""
    logging.disable(logging.WARNING)
    log = source(seed)
    learner = kp.Oblique(seed=seed, **log.options)
    record = learner._prepared(log.data, impute=True)
    problem = Problem(record, learner.recipe, True, excitation(record), np.random.default_rng(seed))
    with in_float64(), np.errstate(all="ignore"):
        linear, nonlinear, _ = fit.candidates(problem, learner.delays == "auto")
        families = {one.family: one for one in selection.ranked(linear + nonlinear)[::-1]}
        radius = findings.pole_radius(fit.chosen(linear, []))
        errors = [
            log.error(findings.documented(one, halving.on_all_data(one), radius).predict)
            for one in dict.fromkeys([fit.chosen(linear, nonlinear), *families.values()])
        ]
    return log.kind, errors[0] / min(errors), errors[0] / log.error(log_population.arx(log))


def row(kind: str, ratios: np.ndarray) -> list[object]:
    cells: list[object] = [kind, len(ratios)]
    for column, mark in zip(ratios.T, MARKS, strict=True):
        cells += [f"{np.median(column):.2f}", f"{column.max():.2f}", np.sum(column <= mark)]
    return cells


def main(first: int = FIRST, count: int = COUNT) -> None:
    seeds = range(first, first + count)
    with get_context("spawn").Pool(WORKERS) as pool:
        found = pool.map(partial(outcome, log_population.log), seeds, chunksize=1)
        loaded = partial(outcome, log_population.under_a_strong_load)
        apart = np.array([one[1:] for one in pool.map(loaded, seeds[::3], chunksize=1)])
    kinds, ratios = np.array([one[0] for one in found]), np.array([one[1:] for one in found])
    header = ["Kind", "Logs", "Over the best: median", "Worst", f"Within {MARKS[0]}"]
    header += ["Over ARX: median", "Worst", f"Within {MARKS[1]}"]
    rows = [row(kind, ratios[kinds == kind]) for kind in dict.fromkeys(kinds)]
    table(header, [*rows, row("All", ratios), row("strong load", apart)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
