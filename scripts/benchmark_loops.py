"""Loops against the best PID, the pre-flight check against the plant, and false trips.

python scripts/benchmark_loops.py [standard] [column] [preflight] [trips]
"""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import population
import population_loops
import standard_plants
from common import OUTPUTS, chosen, table

import koopilot as kp
from koopilot.checks import Array
from koopilot.control.frequency import Band, ClosedLoop, Process
from koopilot.control.operating import equilibrium
from koopilot.control.preflight import check
from koopilot.control.preflight.margins import linearised
from koopilot.pipeline import cache

KINDS: tuple[Any, ...] = kp.PID, kp.Servo, kp.MPC
LIMITS: dict[str, Any] = {"u_min": -1, "u_max": 1}
SEEDS = range(2000, 2060)  # the defaults were chosen on seeds 0 to 119, and mended on 1000 to 1059
# Beside each default design, one of these: from the gentle to those that no one should fly.
TUNINGS = (
    {"speed": 0.5},
    {"speed": 4},
    {"speed": 0.03},
    {"speed": 10},
    {"speed": 1.3},
    {"speed": 2.5},
)


def fitted(data: kp.Trajectories, seed: int = 0, options: dict[str, Any] | None = None) -> Any:
    learner = kp.Oblique(seed=seed, **({"delays": "auto"} if options is None else options))
    return cache.fit_once(learner, data, cache.model_path(learner, data, OUTPUTS))[0]


def on_the_true_plant(controller: Any, plant: standard_plants.Standard) -> tuple[float, float]:
    """Σ |y| after a unit load, and the peak sensitivity."""
    (A, B, C), frame, band = plant.sampled, controller.model.frame, Band(per_decade=100)
    states, characteristic = band.response(A, B * frame.u_scale)
    process = Process(np.tensordot(C / frame.x_scale, states, 1), characteristic)
    loop = ClosedLoop(band, process, linearised(controller, band, equilibrium(controller.model)))
    if not loop.stable.item():
        return np.inf, np.inf
    error = loop.load_error(controller.track, frame.x_scale / frame.u_scale).item()
    return error, float(np.abs(1 - loop.T).max())


def standard() -> None:
    found = []
    for seed, plant in enumerate(standard_plants.batch()):
        data, noise = plant.log(seed)
        model = fitted(data)
        best = [
            plant.best_pid_error(noise, chatter) for chatter in (population_loops.CHATTER, np.inf)
        ]
        ours = [on_the_true_plant(kind(model, [0], **LIMITS), plant) for kind in KINDS]
        found.append([[error / best[0], error / best[1], peak] for error, peak in ours])

    def cell(values: Array) -> str:
        return f"{np.median(values):.2f} (worst {values.max():.2f})"

    rows = [
        [kind.kind, cell(quiet), f"{np.median(free):.2f}", cell(peak), f"{np.mean(peak < 2):.0%}"]
        for kind, (quiet, free, peak) in zip(KINDS, np.transpose(found, (1, 2, 0)), strict=True)
    ]
    errors = "Load error over the best PID's", "If that may chatter"
    table([f"{len(found)} standard plants", *errors, "True Ms", "Under 2"], rows)


def column() -> None:
    plant = standard_plants.WoodBerry()
    model = fitted(plant.log())

    def rows() -> Iterator[list[str]]:
        for kind in KINDS:
            law, errors = kind(model, [0, 1], **LIMITS), []
            for r, load in (([1, 0], 0), ([0, 1], 0), ([0, 0], [0.1, 0]), ([0, 0], [0, 0.1])):
                law.reset()
                y, *_ = plant.run(lambda k, y, law=law, r=r: law.step(y, r), 200, load)
                errors.append(f"{np.abs(y - r).sum():.1f}")
            yield [kind.kind, *errors, f"{kp.preflight(law).peak_sensitivity:.2f}"]

    steps = "Top's set point", "Bottom's", "Load on the reflux", "On the steam"
    table(["Wood and Berry's column: Σ error", *steps, "Ms"], rows())


def vetted(seed: int, model: Any) -> Iterator[tuple[bool, bool, population_loops.Run]]:
    """For the default design and one other: whether it is the default, passes, and how it runs."""
    case = population.case(seed)
    truth, set_points = population_loops.truth_of(case), population_loops.covered_set_points(case)
    for settings in ({}, TUNINGS[seed // len(KINDS) % len(TUNINGS)]):
        try:
            law = KINDS[seed % len(KINDS)](model, [0], **LIMITS, **settings)
        except kp.DesignError:
            continue
        passed = check.vetted(law, set_points[1]).passed
        yield not settings, passed, population_loops.run(truth, law, set_points)


def preflight() -> None:
    found = [
        one for seed in SEEDS for one in vetted(seed, fitted(population.case(seed).data, seed))
    ]
    rows = []
    for name, defaults in (("Default", [True]), ("Other speeds", [False]), ("All", [True, False])):
        passed, holds = np.transpose(
            [(said, run.holds) for own, said, run in found if own in defaults]
        )
        rows.append(
            [name, len(holds), (~holds).sum(), (passed & ~holds).sum(), (holds & ~passed).sum()]
        )
    table(["Designs", "Count", "Fail on the plant", "Wrongly passed", "Wrongly failed"], rows)


def trips() -> None:
    """Default designs, compiled, with the plant's own drift and outliers."""
    runs = []
    for seed in SEEDS:
        case = population.case(seed)
        law = KINDS[seed % len(KINDS)](fitted(case.data, seed), [0], **LIMITS).compiled("float")
        truth = population_loops.truth_of(case, drifting=True)
        set_points = population_loops.covered_set_points(case)
        runs += [population_loops.run(truth, law, set_points, k) for k in range(20)]
    samples, tripped = sum(run.samples for run in runs), sum(run.tripped for run in runs)
    table(["Sound runs", "Samples", "Trips"], [[len(runs), f"{samples:,}", tripped]])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in chosen(standard, column, preflight, trips):
        part()
