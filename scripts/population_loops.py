"""A controller on the true plant behind a random log: some set points in turn, and then a load."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from population import Case

from koopilot import Trajectories
from koopilot.checks import Array

LOAD, CHATTER = 0.05, 0.02  # of the input's range
STEADY = 0.05  # of the log's standard deviation, beyond the noise
Law = Callable[[Array], Array]  # from the readings to the inputs


class Truth(NamedTuple):
    """A plant as only the judge may see it.

    simulate: gives so many rows of outputs. A machine is first placed at the `start` that is given.
    """

    simulate: Callable[[Law, int, np.random.Generator, Array], Array]
    track: list[int]
    limits: Array  # a row of the inputs' lows, and one of their highs
    allowed: Array  # each output's steady error
    dwell: int  # samples at each set point
    angles: tuple[int, ...] = ()


class Run(NamedTuple):
    steady: float  # the worst RMS error in the last third of a stretch, over what is allowed
    chatter: float
    samples: int
    tripped: bool

    @property
    def holds(self) -> bool:
        return self.steady <= 1 and self.chatter <= CHATTER


def truth_of(case: Case, drifting: bool = False) -> Truth:
    plant, sensor = case.plant, case.sensor

    def simulate(law: Law, rows: int, rng: np.random.Generator, _: Array) -> Array:
        errors = sensor.errors(rng, rows)

        def sampled(k: int, y: float) -> float:
            return law(np.array([sensor.shown(float(finite(y)) + errors[k])]))[0]

        loads = drifting * case.drift.loads(rng, rows)
        return plant.run(sampled, loads, case.step[0] * plant.stable)[:, None]

    allowed = allowed_error(case.data, sensor.noise + sensor.count / 2)
    return Truth(simulate, [0], np.array([[-1.0], [1.0]]), allowed, max(3 * plant.patience, 150))


def allowed_error(data: Trajectories, noise: Array | float) -> Array:
    return STEADY * np.concatenate(data.states).std(axis=0) + noise


def finite(outputs: Any) -> Array:
    """A sensor has an end to its scale, even if the plant diverges."""
    return np.clip(np.nan_to_num(outputs), -1e9, 1e9)


def covered_set_points(case: Case) -> Array:
    """Two rows, well within what the log has seen."""
    plant = case.plant
    if not plant.stable:
        return np.quantile(case.data.states[0], [0.3, 0.7], axis=0)
    low, high = case.step
    inputs = 0.85 * low + 0.15 * high, 0.15 * low + 0.85 * high
    return np.array([plant.run(lambda k, y: u, np.zeros(1), u) for u in inputs])  # noqa: B023


def run(
    truth: Truth,
    controller: Any,
    set_points: Sequence[Array] | Array,
    seed: int = 0,
    start: Any = None,
) -> Run:
    """Cancelling the load moves each input toward the middle, so the limits can bear it."""
    goals = np.repeat([*set_points, set_points[-1]], truth.dwell, axis=0)
    middle, width = truth.limits.mean(axis=0), np.ptp(truth.limits, axis=0)
    inputs: list[Array] = []
    loaded = len(goals) - truth.dwell

    def law(readings: Array) -> Array:
        k = len(inputs)
        inputs.append(controller.step(readings, goals[k]))
        load = np.copysign(LOAD * width, inputs[loaded - 1] - middle) if k >= loaded else 0
        return inputs[k] + load

    def endings(rows: Array) -> Array:
        return rows.reshape(-1, truth.dwell, rows.shape[1])[:, -(truth.dwell // 3) :]

    controller.reset()
    with np.errstate(all="ignore"):
        y = truth.simulate(law, len(goals), np.random.default_rng(seed), start)
        errors = y[:, truth.track] - goals
        turns = np.isin(truth.track, truth.angles) * np.round(errors / math.tau)
        errors = (
            endings(np.nan_to_num(errors - math.tau * turns, nan=np.inf))
            / truth.allowed[truth.track]
        )
        steady = np.sqrt(np.mean(errors**2, axis=1)).max()
    moves = np.diff(endings(np.array(inputs)), axis=1) / width
    return Run(steady, np.sqrt(np.mean(moves**2, axis=(0, 1))).max(), len(y), controller.tripped)
