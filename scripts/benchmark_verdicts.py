"""The verdict of a control task on a log, against what its controller does on the plant.

Swapped, unrelated and too-short logs are mixed in with the population's own. The verdict's marks
were chosen on seeds 0 to 149. Two arguments may give the first seed and the count.
"""

import logging
import sys
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import population_loops
from benchmark_loops import fitted
from benchmark_population import WORKERS
from common import settings, table
from population import Case, Drift, case

import koopilot as kp
from koopilot.pipeline.schema import build
from koopilot.pipeline.sources import scenario_of

FIRST, COUNT = 2000, 200
TASKS = "pid", "servo", "mpc"
KINDS = ["As logged"] * 7 + ["Swapped", "Unrelated", "Too short"]


def log_of(seed: int, one: Case) -> tuple[str, kp.Trajectories]:
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng([seed, 20])
    y, u = one.data.states[0], one.data.inputs[0]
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
    return kind, kp.Trajectories(y, u, 1.0)


class Outcome(NamedTuple):
    kind: str
    passed: bool
    holds: bool  # on the plant


def outcome(seed: int) -> Outcome:
    """The tasks take turns. Each gets the input's limits, and set points that the log covers."""
    logging.disable(logging.WARNING)
    one, name = case(seed), TASKS[seed % len(TASKS)]
    kind, data = log_of(seed, one)
    first, second = map(float, population_loops.set_points(one))
    asked: dict[str, Any] = {
        "u_min": -1,
        "u_max": 1,
        "beside_pid": False,
        "first_set_point": first,
        "set_point": second,
    }
    if kind == "Swapped":  # the user sees the other column's values
        asked |= {
            "u_min": data.inputs[0].min(),
            "u_max": data.inputs[0].max(),
            "first_set_point": "null",
            "set_point": "null",
        }
    given = (f"system.control.{key}={value}" for key, value in asked.items())
    task = build("task.", settings("system=oven", f"task={name}", *given)["task"])
    try:
        scenario = scenario_of(data, {})
        assert scenario.training is not None
        result = task.run(fitted(scenario.training, seed), scenario)
    except kp.DataError:
        return Outcome(kind, False, False)
    holds = result.controller is not None and population_loops.run(one, result.controller).holds
    return Outcome(kind, result.success, holds)


def row(name: str, found: list[Outcome]) -> list[object]:
    passed, holds = np.transpose([one[1:] for one in found])
    counts = passed, passed & ~holds, holds, holds & ~passed
    return [name, len(found), *(int(one.sum()) for one in counts)]


def main(first: int = FIRST, count: int = COUNT) -> None:
    with get_context("spawn").Pool(WORKERS) as pool:
        found = pool.map(outcome, range(first, first + count), chunksize=1)
    groups = {kind: [one for one in found if one.kind == kind] for kind in KINDS} | {"All": found}
    header = "Log", "Runs", "Passed", "Of those, fail on the plant", "Hold", "Of those, refused"
    table(header, (row(*group) for group in groups.items() if group[1]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
