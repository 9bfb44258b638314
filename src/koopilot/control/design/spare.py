"""What inputs do that the set points leave free: where they rest, and which share a split range."""

from itertools import combinations

import numpy as np

from koopilot.checks import Array
from koopilot.control.brief import Brief
from koopilot.control.design.horizon import LONGEST
from koopilot.control.design.settings import Split

OFF = 0.05  # of an input's range: the log has had it off if it came this near to its lower limit


def preferred(brief: Brief) -> Array | None:
    """The user's. Else the middle of the data, or off for the two sides of a split range."""
    if not brief.spare:
        return None
    frame = brief.model.frame
    u = frame.u_range.mean(axis=0)
    for i, j, _ in splits(brief):
        u[[i, j]] = brief.limits.low[[i, j]]
    if brief.u_preferred is not None:
        u[: frame.settable] = brief.u_preferred
    return brief.limits.unitless(u) * (np.arange(frame.p) < frame.settable)


def splits(brief: Brief) -> tuple[Split, ...]:
    """The pairs that the log never had on together, and that move the outputs opposite ways."""
    model, low = brief.unitless, brief.limits.inputs[0]
    if not brief.spare or (brief.u_preferred is not None and _on(brief).sum() > 1):
        return ()
    # The mean over the data: a cooler has no effect where the plant is at ambient.
    starts, found = model.frame.starts, list[Split]()
    mean = model.jacobian(starts, np.zeros((len(starts), model.frame.p))).mean(axis=0)
    A, B = np.hsplit(mean, [model.frame.m])
    x, off = np.zeros_like(B), np.abs(model.frame.u_range[0] - low) < OFF * brief.spans
    off &= np.isfinite(brief.limits.high)
    for _ in range(LONGEST + max(model.frame.dead_times, default=0)):
        x = A @ x + B
    effects = x[brief.watched].T
    for i, j in combinations(np.flatnonzero(off).tolist(), 2):
        taken = any({i, j} & {one.first, one.second} for one in found)
        if f"exclusive_{i}_{j}" in model.training.choices and not taken:
            ratio = -(effects[i] @ effects[j]) / (effects[i] @ effects[i])
            found += [Split(i, j, float(ratio))] if ratio > 0 else []
    return tuple(found)


def _on(brief: Brief) -> np.ndarray:
    """The inputs that the user prefers above their lower limits."""
    return brief.u_preferred > brief.limits.low[: brief.model.frame.settable]
