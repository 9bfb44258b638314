"""What happened in a step."""

from enum import IntFlag

import numpy as np

from koopilot.checks import Array
from koopilot.model.frame import Frame
from koopilot.model.lifting import FAR
from koopilot.model.trust import OUTSIDE


class Status(IntFlag):
    """Any number of these hold at once: test one with `kp.Status.LIMITED in controller.status`."""

    REJECTED = 1
    LIMITED = 2
    OUT_OF_REACH = 4
    OUTSIDE_DATA = 8
    CUT_SHORT = 16
    MISMATCH = 32
    TRIPPED = 64

    def __str__(self) -> str:
        return ", ".join(str(flag.name).lower().replace("_", " ") for flag in self) or "ok"


MEANINGS = {
    Status.REJECTED: "an outlier was left out",
    Status.LIMITED: "an input is at one of its limits",
    Status.OUT_OF_REACH: "no input within the limits holds the set point",
    Status.OUTSIDE_DATA: "an output has left the range of the training data",
    Status.CUT_SHORT: "the solver stopped before it had the best plan",
    Status.MISMATCH: "the plant does not answer as the model does",
    Status.TRIPPED: "a sensor or an actuator is taken to be broken",
}


def usual_range(frame: Frame) -> Array:
    """Rows of the data's lowest and highest outputs. An angle is at home in any turn."""
    seen = frame.x_range.copy()
    for i, *_ in frame.turns:
        seen[:, i] = -FAR, FAR
    return seen


def familiar(frame: Frame) -> Array:
    """Rows of the lowest and the highest outputs that count as within the data."""
    seen = usual_range(frame)
    return seen + OUTSIDE * np.outer([-1, 1], np.ptp(seen, axis=0))
