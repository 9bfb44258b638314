"""Loops on noisy rigs with no tuning, and how often the pre-flight check is right about them."""

import logging
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from common import OUTPUTS, chosen, table
from rigs import BENCHES, CHATTER, STEADY

import koopilot as kp
from koopilot.pipeline import cache

RECIPES = {"oblique": kp.Recipe(), "subspace": kp.Recipe(hidden=0)}
# (factor on the default R, filter): from the default to designs that no one should fly.
TUNINGS = [(1, "auto"), (0.03, "auto"), (30, "auto"), (1e4, "auto"), (1, 0.02), (1, 10), (0.01, 10),
           (1, False), (1e-4, 3), (0.1, 100), (10, 0.2)]  # fmt: skip


def model(rig: str, name: str = "oblique") -> Any:
    learner, data = kp.Oblique(delays="auto", recipe=RECIPES[name]), BENCHES[rig].log(0)
    return cache.fit_once(learner, data, cache.model_path(learner, data, OUTPUTS))[0]


def loops() -> None:
    def rows() -> Iterator[list[str]]:
        for rig, name in product(BENCHES, RECIPES):
            bench, fitted, cells = BENCHES[rig], model(rig, name), []
            for kind in (kp.Servo, kp.MPC, kp.NMPC):
                error, steady, chatter = bench.judge(kind(fitted, [0], **bench.limits))
                verdict = "" if steady <= STEADY and chatter <= CHATTER else " **fails**"
                cells.append(f"{error:.3f}, {steady:.3f}, {chatter:.3f}{verdict}")
            yield [rig, f"`{name}`", f"{fitted.training.validation_error:.3f}", *cells]

    table(["Rig", "Model", "Validation", "Servo", "MPC", "NMPC"], rows())


def preflight() -> None:
    def rows() -> Iterator[list[object]]:
        total = np.zeros(4, int)
        for rig, bench in BENCHES.items():
            fitted, counts = model(rig), np.zeros(4, int)
            scales = fitted.frame.x_scale, fitted.frame.u_scale
            for kind, (factor, speed) in product((kp.Servo, kp.MPC), TUNINGS):
                weights = {"Q": 10 / scales[0] ** 2, "R": factor / scales[1] ** 2}
                controller = kind(fitted, [0], filter=speed, **weights, **bench.limits)
                said = kp.preflight(controller, bench.set_points[0]).passed
                _, steady, chatter = bench.judge(controller)
                holds = steady <= STEADY and chatter <= CHATTER
                counts += [1, not holds, said and not holds, holds and not said]
            total += counts
            yield [rig, *counts]
        yield ["All", *total]

    table(["Rig", "Designs", "Fail on the rig", "Wrongly passed", "Wrongly failed"], rows())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in chosen(loops, preflight):
        part()
