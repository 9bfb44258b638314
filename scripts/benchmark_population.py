"""The default learner on random plants and logs, beside a textbook fit.

Defaults were chosen on seeds 0 to 299, so the figures are taken on others. Two arguments may give
the first seed and the count.
"""

import logging
import sys
import time
from collections.abc import Sequence
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import textbook
from common import table
from population import Case, case

import koopilot as kp
from koopilot.checks import Array
from koopilot.learning.outliers import without_outliers
from koopilot.model.characteristics import SETTLED, Interval

FIRST, COUNT, WORKERS = 1000, 300, 2
RIGHT = 0.1  # the largest miss of a step response that is right, as a share of its size
SMALL = 1e-3  # a step that shows the linearisation


class Outcome(NamedTuple):
    linear: bool
    test: str
    right: bool
    textbook_right: bool
    warned: bool
    gain: bool  # whether the interval holds the truth
    settling_time: bool | None  # None if the plant does not settle
    dead_time: bool
    seconds: float


def outcome(seed: int) -> Outcome:
    logging.disable(logging.WARNING)
    one, began = case(seed), time.process_time()
    model = kp.Oblique(delays="auto", seed=seed).fit(one.data)
    seconds, plant, said = time.process_time() - began, one.plant, model.characteristics[0]
    truth = plant.step_response(*one.step, plant.patience)
    gain, settling_time = true_figures(one, model)

    def right(response: Array) -> bool:
        return bool(np.abs(response - truth).max() <= RIGHT * np.abs(truth).max())

    return Outcome(
        plant.linear,
        one.test,
        right(step_response(model, one)),
        right(textbook_response(one)),
        any("too poor" in notice for notice in model.training.notices),
        said.integrators == plant.integrators and holds(said.gain, gain),
        None if settling_time is None else holds(said.settling_time, settling_time, 0.5),
        holds(said.dead_time, plant.dead_time, 0.01),
        seconds,
    )


def step_response(model: kp.Model, one: Case) -> Array:
    """From where the model rests under the first input, or else from its equilibrium."""
    steps, s = one.plant.patience, np.zeros(model.frame.m)
    inputs = np.array(one.step) - model.frame.u_eq * one.plant.stable
    if one.plant.stable:
        s = model.roll(s, np.full((3 * steps, 1), inputs[0]))[-1]
    held, stepped = (model.roll(s, np.full((steps, 1), v))[:, 0] for v in inputs)
    return np.r_[0, stepped - held]


def textbook_response(one: Case) -> Array:
    """It gets the log without its outliers, and is told whether that begins at rest."""
    data = without_outliers(one.data, False)[0]
    u = data.inputs[0][:, 0]
    with np.errstate(all="ignore"):
        unit = textbook.step_response(
            data.states[0][: len(u), 0], u, one.test == "bumps", one.plant.patience
        )
    return (one.step[1] - one.step[0]) * unit


def true_figures(one: Case, model: kp.Model) -> tuple[float, float | None]:
    """Gain and settling time at the model's equilibrium. A step test can show only its own step."""
    plant, rest = one.plant, float(model.equilibrium[1][0])
    if not plant.stable:
        return plant.gain * plant.numerator[-1] / plant.denominator[-1 - plant.integrators], None
    before, after = one.step if one.test == "bumps" else (rest, rest + SMALL)
    response = plant.step_response(before, after, 6 * plant.patience)
    outside = np.flatnonzero(np.abs(response - response[-1]) > SETTLED * abs(response[-1]))
    return response[-1] / (after - before), outside.max(initial=0) + 0.5


def holds(interval: Interval, truth: float, rounding: float = 0.0) -> bool:
    return bool(interval.low - rounding <= truth <= interval.high + rounding)


def row(name: str, found: Sequence[Outcome]) -> list[object]:
    def share(field: str) -> str:
        known = [getattr(one, field) for one in found if getattr(one, field) is not None]
        return f"{np.mean(known):.0%}" if known else ""

    right = [sum(one.right for one in found), sum(one.textbook_right for one in found)]
    covered = map(share, ("gain", "settling_time", "dead_time"))
    return [name, len(found), *right, *covered, f"{np.median([o.seconds for o in found]):.1f} s"]


def main(first: int = FIRST, count: int = COUNT) -> None:
    with get_context("spawn").Pool(WORKERS) as pool:
        found = pool.map(outcome, range(first, first + count), chunksize=1)
    groups = {
        f"{kind}, {test}": [one for one in found if (one.linear, one.test) == (linear, test)]
        for kind, linear in (("Linear", True), ("Nonlinear", False))
        for test in ("bumps", "random steps", "closed loop")
    }
    header = ["Plant and log", "Logs", "`oblique` right", "Textbook right"]
    header += ["Gain held", "Settling time held", "Dead time held", "Median fit"]
    table(header, (row(*group) for group in (groups | {"All": found}).items() if group[1]))
    for right in (True, False):
        warned = [one.warned for one in found if one.right == right]
        print(f"Warned of {sum(warned)} of {len(warned)} {'right' if right else 'wrong'} models.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
