"""The bounds on the inputs, and on their change in a sample."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.arguments import Bounds
from koopilot.model.frame import Frame

AT_LIMIT = 1e-4  # the solvers keep a bound only to their tolerance


class Limits:
    """`low`, `high`, `fall` and `rise` are in the plant's units, and the other two are unitless.

    Each has an entry for every input. The measured disturbances are unbounded.
    """

    def __init__(self, frame: Frame, inputs: Bounds, changes: Bounds) -> None:
        self.frame, free = frame, np.full(frame.disturbances, np.inf)
        self.low, self.high = np.r_[inputs[0], -free], np.r_[inputs[1], free]
        self.fall, self.rise = np.r_[changes[0], -free], np.r_[changes[1], free]
        for side in (self.low, self.high, self.fall, self.rise):
            side.flags.writeable = False
        self.inputs = self.unitless(self.low), self.unitless(self.high)
        self.changes = self.fall / frame.u_scale, self.rise / frame.u_scale
        self.paced = bool(np.isfinite(changes).any())

    def unitless(self, u: Array) -> Array:
        return (u - self.frame.u_eq) / self.frame.u_scale

    def clip(self, v: Array, last: Array | None = None) -> tuple[Array, Array]:
        """The unitless v within the limits, and within reach of the `last` input, as (u, v)."""
        frame = self.frame
        u = frame.u_eq + frame.u_scale * v
        if self.paced and last is not None:
            u = np.minimum(np.maximum(u, last + self.fall), last + self.rise)
        u = np.minimum(np.maximum(u, self.low), self.high)
        return u, (u - frame.u_eq) / frame.u_scale

    @property
    def off(self) -> Array:
        """The input nearest to zero, in the plant's units."""
        return np.clip(0, self.low, self.high)

    def narrowed(self, share: float) -> "Limits":
        """With this share of the way from each limit to `off` left out."""
        p = self.frame.settable
        low, high = ((1 - share) * side + share * self.off for side in (self.low, self.high))
        return Limits(self.frame, (low[:p], high[:p]), (self.fall[:p], self.rise[:p]))

    @property
    def lacking(self) -> list[str]:
        """The names of the inputs that lack a lower or an upper limit."""
        free = ~np.isfinite(self.high - self.low)[: self.frame.settable]
        return [self.frame.input_names[i] for i in np.flatnonzero(free)]

    def reached(self, v: Array) -> np.ndarray:
        return (v <= self.inputs[0] + AT_LIMIT) | (v >= self.inputs[1] - AT_LIMIT)
