"""The extended Kalman filter of a machine on the move.

There the model's error changes as the machine goes. So beside a load on the inputs, which stays,
each output has a drift of its own, which fades.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.control.disturbances import Channels, moving_channels
from koopilot.control.observer import Estimate, ExtendedKalman
from koopilot.control.settings import Filter
from koopilot.model.model import Model


class MovingKalman(ExtendedKalman):
    """`first` is the plan's row [s, v] for the start."""

    def __init__(self, model: Model, filter: Filter, offset_free: bool, first: Array) -> None:
        self.first = first
        super().__init__(model, filter, offset_free, iterations=1)

    @property
    def lag(self) -> float:
        """The drifts take up a step of the load first, so its estimate is not extrapolated."""
        return 0.0

    def _linear_model(self) -> tuple[Array, Array, Channels]:
        m = self.model.frame.m
        A, B = np.hsplit(self.model.jacobian(self.first[:m], self.first[m:]), [m])
        return A, B, moving_channels(self.model)

    def start(self, y: Array, v: Array | None, load: Array) -> tuple[Estimate, Array]:
        """As the plan does. What is not measured differs from it as it would at rest."""
        frame, (s, planned) = self.model.frame, np.split(self.first, [self.model.frame.m])
        s = s + self.along[: frame.m] @ (frame.nearest_turn(y, s) - s[: frame.n])
        estimate = self.knowing(np.r_[y, s[frame.n :]])._replace(load=load)
        return estimate, planned if v is None else v
