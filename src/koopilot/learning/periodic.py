"""Angles, for the learners that fit single steps: fit within one turn, and repeat that."""

from dataclasses import replace

import numpy as np

from koopilot.data import angles
from koopilot.data.trajectories import Trajectories
from koopilot.learning.assembly import Fitted
from koopilot.model.lifting import FAR, ExtrapolationBounds
from koopilot.model.model import Model


def turn_by_turn(data: Trajectories, turns: tuple[angles.Turn, ...]) -> Trajectories:
    """The same steps, moved by whole turns so that each begins within the first."""
    spans, offsets = [], []
    for run, x in enumerate(data.states):
        offset = x - angles.wrapped(x, turns)
        crossings = np.flatnonzero(~np.isclose(offset[1:-1], offset[:-2]).all(axis=1)) + 1
        for first, last in zip([0, *crossings], [*crossings, len(x) - 1], strict=True):
            spans.append((run, first, last + 1))
            offsets.append(offset[first])
    pieces = data.pieces(spans)
    return pieces.changed(states=[x - one for x, one in zip(pieces.states, offsets, strict=True)])


def repeating(model: Fitted) -> Fitted:
    """The model that takes, in every turn, the steps that this one takes in the first."""
    frame, g = model.frame, model.lifting
    if not frame.turns or frame.delays or g.bounds is not None:
        return model
    low, high = np.full(len(g.W), -FAR), np.full(len(g.W), FAR)
    for i, lowest, period in frame.turns:
        low[i], high[i] = lowest - frame.x_eq[i], lowest - frame.x_eq[i] + period
    g = replace(g, bounds=ExtrapolationBounds(low, high, low > -FAR, np.zeros_like(g.L)))
    if not isinstance(model, Model):
        return replace(model, lifting=g)

    # A reads each angle with its whole turns. A further feature counts those, to cancel them.
    columns = [i for i, *_ in frame.turns]
    g = g.mixed(np.eye(g.size, g.size + len(columns)))
    assert g.bounds is not None
    g.bounds.beyond[columns, -len(columns) :] = np.eye(len(columns))
    A = np.pad(model.A, (0, len(columns)))
    A[: frame.m, -len(columns) :] = (np.eye(frame.m) - model.A[: frame.m, : frame.m])[:, columns]
    return replace(model, lifting=g, A=A, B=np.pad(model.B, ((0, len(columns)), (0, 0))))
