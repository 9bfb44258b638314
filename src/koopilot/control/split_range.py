"""Inputs that oppose each other, as a heater and a cooler do: one of them at most is on."""

from collections.abc import Sequence

import numpy as np

from koopilot.checks import Array
from koopilot.control.limits import Limits
from koopilot.control.settings import Split


def unopposed(v: Array, limits: Limits, splits: Sequence[Split]) -> Array:
    """The inputs (..., p) with the same effect, less the parts that cancel each other."""
    for i, j, ratio in splits:
        on, v = np.clip(v, *limits.inputs) - limits.inputs[0], v.copy()
        wasted = np.minimum(on[..., i], ratio * on[..., j])
        v[..., i] = limits.inputs[0][i] + on[..., i] - wasted
        v[..., j] = limits.inputs[0][j] + on[..., j] - wasted / ratio
    return v
