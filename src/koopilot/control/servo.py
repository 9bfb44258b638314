"""Set-point tracking with integral action."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from koopilot.checks import Array, Index
from koopilot.control import arguments
from koopilot.control.controller import Controller
from koopilot.control.riccati import optimal_gain
from koopilot.errors import DesignError, SettingError
from koopilot.model.model import Model

GENTLE = 1e-4  # the default integrator acts over about 100 samples, so that it seldom overshoots


class Servo(Controller):
    """The paper's servo: w_k = w_{k-1} + r - y_k and u_k = u_eq - K z_k + K_integral w_k.

    The gains minimise Σ x'Qx + w' Q_integral w + u'Ru. While an input is at its limit, the
    integrator is set back to the value that asks for the input actually applied (anti-windup).
    """

    def __init__(
        self,
        model: Model,
        track: Sequence[int],
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        Q_integral: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, u_min, u_max)
        frame, size = model.frame, len(model.A)
        self.track = servo_outputs(track, frame.n, frame.p)
        count = len(self.track)
        self.Q, self.R = arguments.weights(Q, R, frame.x_scale, frame.u_scale)
        if Q_integral is None:
            Q_integral = self.Q.diagonal()[self.track] * GENTLE if Q is None and R is None else 1.0
        on_integral = arguments.weight("Q_integral", Q_integral, count, definite=True)

        C = np.eye(size)[self.track]
        A = np.block([[model.A, np.zeros((size, count))], [-C @ model.A, np.eye(count)]])
        B = np.vstack([model.B, -C @ model.B])
        weights = scipy.linalg.block_diag(np.pad(self.Q, (0, size - frame.n)), on_integral)
        scale = np.r_[model.z_scale, frame.x_scale[self.track]]
        try:
            gain, self.spectral_radius = optimal_gain(A, B, weights, self.R, scale, frame.u_scale)
        except DesignError as error:
            raise DesignError(
                f"{error} (In a servo, a mode at 1 means that no constant input holds the tracked "
                "outputs at a set point.)"
            ) from None
        self.K, self.K_integral = gain[:, :size], -gain[:, size:]
        self.K_windup = np.linalg.pinv(self.K_integral / frame.u_scale[:, None]) / frame.u_scale
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._integral: Array = np.zeros(len(self.track))

    def step(self, x: ArrayLike, r: ArrayLike) -> Array:
        """The input to apply after measuring x, for set point r."""
        return self._step(x, self._reference(r))

    def _act(self, s: Array, basis: Array, r: Array) -> Array:
        z = self.model.embed(s, basis)
        integral = self._integral + (r - self.model.frame.x_eq[self.track]) - z[..., self.track]
        wanted = integral.dot(self.K_integral.T) - z.dot(self.K.T) + self.model.frame.u_eq
        u = self._limit(wanted)
        self._integral = integral + (u - wanted).dot(self.K_windup.T)
        return u


def servo_outputs(track: Sequence[int], n: int, p: int) -> Index:
    index = arguments.tracked(track, n)
    if len(index) > p:
        raise SettingError(
            f"A servo cannot hold {len(index)} tracked outputs with {p} input(s). "
            "Track fewer, or use MPC, which trades them off."
        )
    return index
