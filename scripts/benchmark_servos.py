"""The default learner on random servos with friction, beside the best linear model that it finds.

Defaults were chosen on seeds 0 to 39, so the figures are taken on others. Two arguments may give
the first seed and the count.
"""

import logging
import sys
from multiprocessing import get_context

import numpy as np
import servo_population
from common import table

import koopilot as kp

FIRST, COUNT, WORKERS = 1000, 20, 2
RECIPES = {"Default": kp.Recipe(), "Linear": kp.Recipe(hidden=0)}


def errors(seed: int) -> list[float]:
    logging.disable(logging.WARNING)
    log = servo_population.log(seed)
    learners = (kp.Oblique(delays="auto", recipe=one, seed=seed) for one in RECIPES.values())
    return [log.error(learner.fit(log.data)) for learner in learners]


def main(first: int = FIRST, count: int = COUNT) -> None:
    with get_context("spawn").Pool(WORKERS) as pool:
        found = pool.map(errors, range(first, first + count), chunksize=1)
    quartiles = np.quantile(found, [0, 0.25, 0.5, 0.75, 1], axis=0).T
    rows = [
        [name, *map("{:.2g}".format, row)] for name, row in zip(RECIPES, quartiles, strict=True)
    ]
    table(["Model", "Best", "Lower quartile", "Median", "Upper quartile", "Worst"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
