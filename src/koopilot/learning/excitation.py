"""What kind of test a log was: how much its inputs did, and whether a controller set them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopilot.data.direction import FEWEST_MOVES, levels, moves
from koopilot.learning.causality import same_sample
from koopilot.learning.preparation import Record


class Excitation(NamedTuple):
    """
    rich: whether the log can show a nonlinearity, and can be split to check one.
    graded: whether an input takes three levels or more. Two say nothing of the curve between them.
    feedback: whether the inputs answer the readings.
    feedthrough: whether the readings answer the same sample's input, though the user did not
        say so.
    """

    rich: bool
    graded: bool
    feedback: bool
    feedthrough: bool


def excitation(record: Record) -> Excitation:
    samples, frame = record.rounded, record.frame
    u = samples.u[samples.rows()]
    graded = any(len(np.unique(column)) > 2 for column in levels(u).T)
    feedback, feedthrough = same_sample(samples, frame.settable) if frame.settable else (False,) * 2
    if record.unmended is not None and frame.settable and not feedback:
        unmended = replace(samples, x=record.unmended / frame.x_scale)
        feedback, _ = same_sample(unmended, frame.settable)
    feedback = record.excited or (feedback and not frame.feedthrough)
    rich = (
        moves([samples.u[first:end] for first, end in samples.spans]) >= FEWEST_MOVES or not frame.p
    )
    return Excitation(
        bool(rich), graded, feedback, feedthrough and not (feedback or frame.feedthrough)
    )
