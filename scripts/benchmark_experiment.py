"""`kp.Experiment` on the random plants that are stable or integrate: bounds, length, and the model.

Its defaults were chosen on seeds below 2000. Two arguments may give the first seed and the count.
"""

import logging
import sys
from contextlib import suppress
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from benchmark_population import RIGHT, WORKERS, step_response
from common import table
from population import Case, case

import koopilot as kp

FIRST, COUNT, FITTED = 2000, 300, 5  # every so many logs are also fitted
LONGEST = 8000


class Outcome(NamedTuple):
    dynamics: str
    farthest: float  # as a share of the way to a bound
    samples: int
    failure: str
    right: bool | None = None


def recorded(one: Case, seed: int) -> tuple[kp.Experiment, float]:
    """Each bound is a third to all of the way that half the input's range moves a stable plant."""
    plant, rng = one.plant, np.random.default_rng([seed, 21])
    rest = rng.uniform(-0.5, 0.5) * plant.stable
    start = plant.run(lambda k, y: rest, np.zeros(1), rest)[0]
    room = abs(plant.gain) * rng.uniform(1 / 3, 1, 2) * [-1, 1]
    low, high = start + room
    test = kp.Experiment(1.0, u_min=-1, u_max=1, x_min=low, x_max=high, rest=rest, seed=seed)
    errors, outputs = one.sensor.errors(rng, LONGEST), []

    def law(k: int, y: float) -> float:
        if test.done:
            raise StopIteration
        outputs.append(y)
        return test.step([one.sensor.shown(y + errors[k])])[0]

    with suppress(StopIteration):
        plant.run(law, one.drift.loads(rng, LONGEST), rest)
    return test, float(np.max((np.array(outputs)[:, None] - start) / room))


def outcome(seed: int, fit: bool = True) -> Outcome | None:
    logging.disable(logging.WARNING)
    if (one := case(seed)).plant.dynamics == "unstable":
        return None
    test, farthest = recorded(one, seed)
    found = Outcome(one.plant.dynamics, farthest, len(test.data.states[0]), test.failure)
    if not fit or seed % FITTED or test.failure:
        return found
    model = kp.Oblique(delays="auto", seed=seed).fit(test.data)
    truth = one.plant.step_response(*one.step, one.plant.patience)
    miss = np.abs(step_response(model, one) - truth).max() / np.abs(truth).max()
    return found._replace(right=bool(miss <= RIGHT))


def row(name: str, found: list[Outcome]) -> list[object]:
    fitted, samples = (
        [one.right for one in found if one.right is not None],
        [one.samples for one in found],
    )
    return [
        name,
        len(found),
        sum(one.farthest > 1 for one in found),
        sum(bool(one.failure) for one in found),
        f"{np.median([one.farthest for one in found]):.0%}",
        f"{np.median(samples):,.0f} ({max(samples):,})",
        f"{sum(fitted)} of {len(fitted)}",
    ]


def main(first: int = FIRST, count: int = COUNT) -> None:
    with get_context("spawn").Pool(WORKERS) as pool:
        found = [one for one in pool.map(outcome, range(first, first + count), chunksize=1) if one]
    groups = {
        "Stable": [one for one in found if "integrator" not in one.dynamics],
        "Integrator": [one for one in found if one.dynamics == "integrator"],
        "Double integrator": [one for one in found if one.dynamics == "double integrator"],
        "All": found,
    }
    header = "Plants", "Count", "A bound passed", "Ended early", "Way to a bound, median"
    rows = (row(*group) for group in groups.items() if group[1])
    table([*header, "Samples, median (most)", "Model right"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
