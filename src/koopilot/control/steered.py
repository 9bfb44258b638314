"""A model as a controller sees it: unitless, and with no hold on the measured disturbances."""

from dataclasses import dataclass, fields

import numpy as np

from koopilot.checks import Array
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Steered(Model):
    """The disturbances' columns of B and of the Jacobian are zero, so no design ever moves them.

    They reach the predictor all the same, as part of the load.
    """

    whole: Lifting

    @property
    def transition(self) -> Lifting:
        return self.whole

    def jacobian(self, s: Array, v: Array) -> Array:
        jacobian = super().jacobian(s, v)
        jacobian[..., self.frame.m + self.frame.settable :] = 0
        return jacobian


def steered(model: Model) -> Model:
    unitless, frame = model.unitless, model.frame
    if not frame.disturbances:
        return unitless
    parts = {field.name: getattr(unitless, field.name) for field in fields(unitless)}
    parts["B"] = unitless.B * (np.arange(frame.p) < frame.settable)
    return Steered(**parts, whole=unitless.transition)
