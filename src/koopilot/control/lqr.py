"""Stabilisation at the equilibrium."""

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Controller
from koopilot.control.riccati import optimal_gain
from koopilot.model.model import Model


class LQR(Controller):
    """u = u_eq - K z, clipped to its limits. K minimises Σ x'Qx + u'Ru on the lifted model."""

    def __init__(
        self,
        model: Model,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, u_min, u_max)
        frame = model.frame
        self.Q, self.R = arguments.weights(Q, R, frame.x_scale, frame.u_scale)
        lifted_Q = np.pad(self.Q, (0, len(model.A) - frame.n))
        self.K, self.spectral_radius = optimal_gain(
            model.A, model.B, lifted_Q, self.R, model.z_scale, frame.u_scale
        )

    def step(self, x: ArrayLike) -> Array:
        """The input to apply after measuring x."""
        return self._step(x, np.zeros(0))

    def _act(self, s: Array, basis: Array, r: Array) -> Array:
        return self._limit(self.model.frame.u_eq - self.model.embed(s, basis).dot(self.K.T))
