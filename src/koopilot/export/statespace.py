"""The lifted model for python-control."""

from typing import TYPE_CHECKING

import numpy as np

from koopilot.errors import SettingError
from koopilot.model.model import Model

if TYPE_CHECKING:
    from control import StateSpace


def to_statespace(model: Model) -> "StateSpace":
    """The lifted model, from u - u_eq to x - x_eq, with the data's sample time."""
    import control

    if not isinstance(model, Model):
        raise SettingError("Only a lifted linear model has a state-space form.")
    return control.ss(model.A, model.B, np.eye(model.frame.n, len(model.A)), 0, model.frame.dt)
