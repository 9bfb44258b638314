"""Stabilisation at the equilibrium."""

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Controller, Memory
from koopilot.control.riccati import optimal_gain
from koopilot.control.signals import Missing
from koopilot.control.target import SteadyState
from koopilot.model.model import Model


class StateFeedback(Controller):
    """v = v* - gain (z - z*), about the target (z*, v*), or about the equilibrium if none."""

    gain: Array

    @property
    def K(self) -> Array:
        """The gain on z in the plant's units."""
        return self.model.frame.u_scale[:, None] * self.gain / self.model.z_scale

    def act(self, memory: Memory, r: Array) -> Memory:
        z, v = self._lift(memory.estimate.state), np.zeros(1)
        if self.steady is not None:
            memory = self._aimed(memory, r[0])
            assert memory.target is not None
            z, v = z - self._lift(memory.target.state), memory.target.input
        u, v = self._limited(v - z.dot(self.gain.T))
        return memory._replace(u=u, v=v)

    def _weights(self) -> tuple[Array, Array]:
        """Unitless, on z and on v."""
        frame = self.model.frame
        Q = arguments.unitless(self.Q, frame.x_scale)
        return np.pad(Q, (0, len(self.model.A) - frame.n)), arguments.input_weight(frame, self.R)

    def _design(self) -> None:
        model = self.unitless
        self.gain, self.spectral_radius = optimal_gain(model.A, model.B, *self._weights())


class LQR(StateFeedback):
    """u = u_eq - K z, clipped to its limits. K minimises Σ x'Qx + u'Ru on the lifted model.

    Q (n, n), R (p, p): each a number, a diagonal or a matrix. With neither, they follow the data.
    u_min, u_max: a number or p of them; None is unbounded.
    filter: as for `Estimator`. With a filter, z is the estimate's and a constant load is cancelled.
    """

    kind = "LQR"

    def __init__(
        self,
        model: Model,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        filter: float | str = "auto",
    ) -> None:
        super().__init__(model, Q=Q, R=R, u_min=u_min, u_max=u_max, filter=filter)
        frame = model.frame
        self.Q, self.R = arguments.weights(Q, R, frame.x_scale, frame.u_scale[: frame.settable])
        self._design()
        self._use_observer(drift_gain=0.0)
        self.takes_rows = not (self.filter or frame.disturbances or frame.turns)
        if not self.takes_rows:
            self.steady = SteadyState(self.unitless, self.watched, np.eye(frame.n), self.limits)

    def step(
        self,
        x: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        missing: Missing = None,
        disturbances: ArrayLike | None = None,
    ) -> Array:
        """The input (p,) to apply after measuring x (n,).

        applied: the input that really acted since the last step, if not the one returned then.
        missing: the sensors, by position or name, whose entries in x are to be ignored.
        disturbances: the present values of the measured ones, if the model has any.
        """
        return self._step(x, (), applied, missing, disturbances)
