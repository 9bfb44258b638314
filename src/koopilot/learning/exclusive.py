"""Pairs of inputs that a log never has on together, such as a heater and a cooler."""

from itertools import combinations

import numpy as np

from koopilot.data.trajectories import Trajectories
from koopilot.learning.assembly import with_findings
from koopilot.model.model import Model

ON = 0.05  # of an input's range, above the lowest that it has been
CHANCE = 0.1  # they overlap for less than this share of the time that independent inputs would


def with_exclusive_inputs(model: Model, data: Trajectories) -> Model:
    """Each such pair goes into `training.choices`, as `exclusive_0_1`."""
    u = np.concatenate(data.inputs)[:, : data.p - data.disturbances]
    on = u > u.min(axis=0) + ON * np.ptp(u, axis=0)
    pairs = {
        f"exclusive_{i}_{j}": 1.0
        for i, j in combinations(range(u.shape[1]), 2)
        if np.mean(on[:, i] & on[:, j]) < CHANCE * on[:, i].mean() * on[:, j].mean()
    }
    return with_findings(model, pairs) if pairs else model
