"""What inputs do that the set points leave free: where they rest, and which share a split range."""

from itertools import combinations

import numpy as np

from koopilot.checks import Array
from koopilot.control.settings import Split
from koopilot.control.specification import Specification
from koopilot.control.tuning.horizon import LONGEST

OFF = 0.05  # of an input's range: the log has had it off if it came this near to its lower limit


def preferred(spec: Specification) -> Array | None:
    """The user's. Else the middle of the data, or off for the two sides of a split range."""
    if not spec.spare:
        return None
    frame = spec.model.frame
    u = frame.u_range.mean(axis=0)
    for i, j, _ in splits(spec):
        u[[i, j]] = spec.limits.low[[i, j]]
    if spec.u_preferred is not None:
        u[: frame.settable] = spec.u_preferred
    return spec.limits.unitless(u) * (np.arange(frame.p) < frame.settable)


def splits(spec: Specification) -> tuple[Split, ...]:
    """The pairs that the log never had on together, and that move the outputs opposite ways."""
    model, low = spec.unitless, spec.limits.inputs[0]
    if not spec.spare or (spec.u_preferred is not None and _on(spec).sum() > 1):
        return ()
    # The mean over the data: a cooler has no effect where the plant is at ambient.
    starts, found = model.frame.starts, list[Split]()
    mean = model.jacobian(starts, np.zeros((len(starts), model.frame.p))).mean(axis=0)
    A, B = np.hsplit(mean, [model.frame.m])
    x, off = np.zeros_like(B), np.abs(model.frame.u_range[0] - low) < OFF * spec.spans
    off &= np.isfinite(spec.limits.high)
    for _ in range(LONGEST + max(model.frame.dead_times, default=0)):
        x = A @ x + B
    effects = x[spec.watched].T
    for i, j in combinations(np.flatnonzero(off).tolist(), 2):
        taken = any({i, j} & {one.first, one.second} for one in found)
        if f"exclusive_{i}_{j}" in model.training.choices and not taken:
            ratio = -(effects[i] @ effects[j]) / (effects[i] @ effects[i])
            found += [Split(i, j, float(ratio))] if ratio > 0 else []
    return tuple(found)


def _on(spec: Specification) -> np.ndarray:
    """The inputs that the user prefers above their lower limits."""
    return spec.u_preferred > spec.limits.low[: spec.model.frame.settable]
