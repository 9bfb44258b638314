"""The scales from which a design takes its weights and its pace.

A model's own are its data's standard deviations. But the first runs are tiny, or run away. An
output that has hardly moved would be held so tightly that it never does, and one that has run away
too loosely.
"""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.control.trajectory.nominal import LONGEST_REACH
from koopilot.model.model import Model
from koopilot.trials.progress import Goal


def scaled_to_the_task(model: Model, goal: Goal, runs: list[Array], spans: Array) -> Model:
    """An output that is only to be held gets the room that the inputs take to move the others.

    `spans` are the inputs' ranges.
    """
    frame, start = model.frame, np.mean([run[0] for run in runs], axis=0)
    asked = np.sqrt(np.mean(goal.deviations(np.tile(start, (len(goal.reference), 1))) ** 2, axis=0))
    held = (np.ptp(goal.reference, axis=0) == 0) & (asked < frame.x_scale[goal.track])
    scales = np.where(held, frame.x_scale[goal.track], np.minimum(goal.scales(runs), asked))
    v = np.zeros(frame.p)
    jacobian = model.jacobian(frame.stack(start - frame.x_eq, v), v)
    pulse, moved = jacobian[:, frame.m :][:, : len(spans)] * spans / 2, np.zeros(len(scales))
    for _ in range(LONGEST_REACH):
        if np.all(held | (moved >= scales)):
            scales = np.where(held & (moved > 0), moved, scales)
            break
        pulse, moved = jacobian[:, : frame.m] @ pulse, moved + np.abs(pulse[goal.track]).sum(axis=1)
    x_scale = frame.x_scale.copy()
    x_scale[goal.track] = scales
    u_scale = np.r_[spans / np.sqrt(12), frame.u_scale[len(spans) :]]
    return replace(model, frame=replace(frame, x_scale=x_scale, u_scale=u_scale))
