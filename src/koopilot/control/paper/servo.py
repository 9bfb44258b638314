"""The paper's servo: LQR on the lifted model with an integrator."""

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.law import Law
from koopilot.control.memory import Memory
from koopilot.control.riccati import optimal_gain, with_integrator
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification


class IntegratingServo(Law):
    """v = integral_gain w - gain z, with w_k = w_{k-1} + r - y_k.

    The gains minimise Σ x'Qx + w' Q_integral w + u'Ru. At a limit, w is set back to match.
    """

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        assert settings.Q_integral is not None
        frame, size = spec.model.frame, len(self.model.A)
        Q, R = arguments.state_weights(frame, size, settings.Q, settings.R)
        on_sum = arguments.unitless(settings.Q_integral, frame.x_scale[self.track])
        gain, self.spectral_radius = optimal_gain(
            *with_integrator(self.model, self.track), scipy.linalg.block_diag(Q, on_sum), R
        )
        self.gain, self.integral_gain = gain[:, :size], -gain[:, size:]
        self.windup_gain = np.linalg.pinv(self.integral_gain)
        self.takes_rows = not (spec.filter or frame.turns)

    def act(self, memory: Memory, r: Array) -> Array:
        z = self._lift(memory.estimate.state)
        w = (0 if memory.integral is None else memory.integral) + r[0] - z[..., self.track]
        wanted = w.dot(self.integral_gain.T) - z.dot(self.gain.T)
        memory.integral = w + (self.limits.clip(wanted)[1] - wanted).dot(self.windup_gain.T)
        return wanted

    def take_over(self, memory: Memory, before: Memory | None) -> None:
        """Set w to the value that would have asked for the input applied."""
        if before is None or before.integral is None:
            w, asked = np.zeros(len(self.track)), -self.gain @ self._lift(memory.estimate.state)
        else:
            w, asked = before.integral, before.v
        memory.integral = w + self.windup_gain @ (memory.v - asked)

    def succeed(self, before: Law, memory: Memory) -> None:
        self.take_over(memory, None)
