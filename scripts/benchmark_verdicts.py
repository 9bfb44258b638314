"""The verdict of a control task on a log, and its advice, against what happens on the plant.

The logs are of every kind in the two populations, and some are spoiled. The verdict's marks were
chosen on seeds below 3000. Two arguments may give the first seed and the count.
"""

import logging
import re
import sys
from multiprocessing import get_context
from typing import Any, NamedTuple

import log_population
import numpy as np
import population_loops
from benchmark_loops import TUNINGS, fitted
from benchmark_population import WORKERS
from common import settings, table
from population import Case, Drift, case
from population_loops import Truth

import koopilot as kp
from koopilot.pipeline import methods
from koopilot.pipeline.sources import scenario_of
from koopilot.tasks.task import Scenario

FIRST, COUNT = 3000, 132
TASKS = "pid", "servo", "mpc"
SPOILED = "Swapped", "Unrelated", "Too short"
WIDER = {
    "Several inputs": log_population.several_inputs,
    "Short log": log_population.short_log,
    "Whole state": log_population.whole_state,
    "Under feedback": log_population.under_feedback,
}
KINDS = [*["Single loop"] * 4, *WIDER, *SPOILED]
OFFER = re.compile("passes with `(.*)`")


class Outcome(NamedTuple):
    kind: str
    settings: str  # "default", "careless" or "advised"
    passed: bool
    holds: bool  # on the plant
    reason: str


def spoiled(kind: str, seed: int, one: Case) -> kp.Trajectories:
    rng, y, u = np.random.default_rng([seed, 20]), one.data.states[0], one.data.inputs[0]
    if kind == "Swapped":
        y, u = u, y
    elif kind == "Unrelated":  # the weather, or the output of another plant under other inputs
        weather = Drift(np.exp(-1 / one.plant.pace), 1.0).loads(rng, len(y))
        other = case(seed + 10**6).data.states[0][: len(y), 0]
        y = other if len(other) == len(y) and rng.random() < 0.5 else weather
        y = one.data.states[0].mean() + one.data.states[0].std() * (y - y.mean()) / y.std()
    elif kind == "Too short":  # it ends early in the answer to its first large move
        first = int(np.argmax(np.abs(u - u[0]) > 0.1 * np.ptp(u)))
        rows = max(int(first + one.plant.dead_time + rng.uniform(0.1, 0.7) * one.plant.pace), 20)
        y, u = y[:rows], u[:rows]
    return kp.Trajectories(y, u, 1.0)


def logged(kind: str, seed: int) -> tuple[kp.Trajectories, dict[str, Any], Truth]:
    """The log, the learner's arguments and the plant."""
    if kind in WIDER:
        log = WIDER[kind](seed, np.random.default_rng([seed, 26]))
        return log.data, log.options, log.truth
    one = case(seed)
    return spoiled(kind, seed, one), {"delays": "auto"}, population_loops.truth_of(one)


def asked(kind: str, seed: int, data: kp.Trajectories, truth: Truth) -> list[str]:
    """What the user types: the tasks take turns, at set points anywhere in the log's range.

    That range leaves out the outermost 1% of the readings at each end, as some are outliers.
    """
    name, u = TASKS[seed % len(TASKS)], np.concatenate(data.inputs)
    ends = np.quantile(np.concatenate(data.states)[:, truth.track], [0.01, 0.99], axis=0)
    first, second = np.random.default_rng([seed, 31]).uniform(ends[0], ends[1], ends.shape).tolist()
    low, high = np.array([u.min(axis=0), u.max(axis=0)]) if kind == "Swapped" else truth.limits
    given = {"u_min": low.tolist(), "u_max": high.tolist(), "track": truth.track}
    given |= {"first_set_point": first, "set_point": second, "beside_pid": False}
    return [f"task={name}", *(f"system.control.{key}={value}" for key, value in given.items())]


def judged(
    typed: list[str], model: Any, scenario: Scenario, truth: Truth
) -> tuple[bool, bool, str]:
    task: Any = methods.task(settings("system=oven", *typed)["task"])
    result = task.run(model, scenario)
    given = (getattr(task, name, None) for name in ("first_set_point", "set_point"))
    set_points = [np.ravel(r) for r in given if r is not None]
    law, start = result.controller, model.frame.x_eq
    holds = law is not None and population_loops.run(truth, law, set_points, start=start).holds
    return result.success, holds, result.reason


def outcomes(seed: int) -> list[Outcome]:
    """A sound log is run by default and at another speed. Any setting offered is then typed in."""
    logging.disable(logging.WARNING)
    kind = KINDS[seed % len(KINDS)]
    data, options, truth = logged(kind, seed)
    try:
        # Where the whole state is measured, a forecast can start from one sample.
        scenario = scenario_of(data, {}, warmup=10 if "delays" in options else 1)
        assert scenario.training is not None
        model = fitted(scenario.training, seed, options)
    except kp.DataError as error:
        return [Outcome(kind, "default", False, False, str(error))]
    runs, found = {"default": asked(kind, seed, data, truth)}, []
    if kind not in SPOILED:
        speed = TUNINGS[seed // len(TASKS) % len(TUNINGS)]["speed"]
        runs["careless"] = [*runs["default"], f"task.speed={speed}"]
    for name, typed in runs.items():
        found.append(Outcome(kind, name, *judged(typed, model, scenario, truth)))
        if offer := OFFER.search(found[-1].reason):
            advised = judged([*typed, *offer[1].split()], model, scenario, truth)
            found.append(Outcome(kind, "advised", *advised))
    return found


def row(name: str, found: list[Outcome]) -> list[object]:
    passed, holds = np.transpose([(one.passed, one.holds) for one in found])
    counts = passed, passed & ~holds, holds, holds & ~passed
    return [name, len(found), *(int(one.sum()) for one in counts)]


def show(found: list[Outcome]) -> None:
    default = [one for one in found if one.settings == "default"]
    groups = {kind: [one for one in default if one.kind == kind] for kind in KINDS} | {
        "At another speed": [one for one in found if one.settings == "careless"],
        "With the setting that a FAIL offered": [one for one in found if one.settings == "advised"],
        "All": found,
    }
    header = "Log", "Runs", "Passed", "Of those, fail on the plant", "Hold", "Of those, refused"
    table(header, (row(*group) for group in groups.items() if group[1]))


def main(first: int = FIRST, count: int = COUNT) -> None:
    with get_context("spawn").Pool(WORKERS) as pool:
        each = pool.map(outcomes, range(first, first + count), chunksize=1)
    show([one for found in each for one in found])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
