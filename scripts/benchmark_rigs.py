"""Loops on noisy rigs with no tuning."""

import logging
from collections.abc import Iterator
from itertools import product
from typing import Any

from common import OUTPUTS, table
from rigs import BENCHES, CHATTER, STEADY

import koopilot as kp
from koopilot.pipeline import cache

RECIPES = {"oblique": kp.Recipe(), "subspace": kp.Recipe(hidden=0)}


def model(rig: str, name: str = "oblique") -> Any:
    learner, data = kp.Oblique(delays="auto", recipe=RECIPES[name]), BENCHES[rig].log(0)
    return cache.fit_once(learner, data, cache.model_path(learner, data, OUTPUTS))[0]


def loops() -> None:
    def rows() -> Iterator[list[str]]:
        for rig, name in product(BENCHES, RECIPES):
            bench, fitted, cells = BENCHES[rig], model(rig, name), []
            for kind in (kp.PID, kp.Servo, kp.MPC, kp.NMPC):
                error, steady, chatter = bench.judge(kind(fitted, [0], **bench.limits))
                verdict = "" if steady <= STEADY and chatter <= CHATTER else " **fails**"
                cells.append(f"{error:.3f}, {steady:.3f}, {chatter:.3f}{verdict}")
            yield [rig, f"`{name}`", f"{fitted.training.validation_error:.3f}", *cells]

    table(["Rig", "Model", "Validation", "PID", "Servo", "MPC", "NMPC"], rows())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    loops()
