"""A controller on one of the random plants: two set points that its log covers, and then a load."""

from typing import Any, NamedTuple

import numpy as np
from population import CURVES, Case

from koopilot.checks import Array

LOAD = 0.1  # a twentieth of the input's range
STEADY, CHATTER = 0.05, 0.02  # of the log's spread, beyond the noise; of the input's range


class Run(NamedTuple):
    """Errors are mean absolute ones, as shares of the step between the set points."""

    follow: float
    load: float
    steady: float  # the worst RMS error in the last third of a stretch, over what is allowed
    chatter: float
    samples: int
    tripped: bool

    @property
    def holds(self) -> bool:
        return self.steady <= 1 and self.chatter <= CHATTER


def set_points(case: Case) -> Array:
    plant = case.plant
    if not plant.stable:
        return np.quantile(case.data.states[0], [0.3, 0.7])
    low, high = case.step
    inputs = 0.85 * low + 0.15 * high, 0.15 * low + 0.85 * high
    return np.array([plant.run(lambda k, y: u, np.zeros(1), u)[0] for u in inputs])  # noqa: B023


def run(case: Case, controller: Any, seed: int = 0, drifting: bool = False) -> Run:
    plant, rng, (first, second) = case.plant, np.random.default_rng(seed), set_points(case)
    dwell = max(3 * plant.patience, 150)
    goals, errors = np.repeat([first, second, second], dwell), case.sensor.errors(rng, 3 * dwell)
    toward = np.sign(CURVES[plant.valve](case.step[1]) or 1) * plant.stable or 1
    loads = toward * LOAD * (np.arange(3 * dwell) >= 2 * dwell)
    inputs = np.zeros(3 * dwell)

    def law(k: int, y: float) -> float:
        reading = case.sensor.shown(float(np.clip(np.nan_to_num(y), -1e9, 1e9)) + errors[k])
        inputs[k] = controller.step(np.array([reading]), goals[k])[0]
        return inputs[k]

    controller.reset()
    with np.errstate(all="ignore"):
        y = plant.run(
            law, loads + drifting * case.drift.loads(rng, 3 * dwell), case.step[0] * plant.stable
        )
        misses = np.nan_to_num(y - goals, nan=np.inf).reshape(3, -1)
        allowed = STEADY * case.data.states[0].std() + case.sensor.noise + case.sensor.count / 2
        steady = np.sqrt(np.mean(misses[:, -(dwell // 3) :] ** 2, axis=1)).max() / allowed
    moves = np.diff(inputs.reshape(3, -1)[:, -(dwell // 3) :]) / 2
    follow, load = np.abs(misses[1:]).mean(axis=1) / abs(second - first)
    return Run(follow, load, steady, np.sqrt(np.mean(moves**2)), len(y), controller.tripped)
