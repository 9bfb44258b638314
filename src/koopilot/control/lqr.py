"""Stabilisation at the equilibrium."""

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Controller
from koopilot.control.law import Law
from koopilot.control.memory import Memory
from koopilot.control.riccati import optimal_gain
from koopilot.control.settings import Settings
from koopilot.control.signals import Missing
from koopilot.control.specification import Specification
from koopilot.model.model import Model


class StateFeedback(Law):
    """v = v* - gain (z - z*), about the target (z*, v*), or about the equilibrium if none."""

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        frame, model = spec.model.frame, self.model
        weights = arguments.state_weights(frame, len(model.A), settings.Q, settings.R)
        self.gain, self.spectral_radius = optimal_gain(model.A, model.B, *weights)
        self.takes_rows = not (len(spec.track) or spec.filter or frame.disturbances or frame.turns)
        if not self.takes_rows:
            self._aim_for(np.eye(len(self.track)))

    def act(self, memory: Memory, r: Array) -> Array:
        z = self._lift(memory.estimate.state)
        if (target := memory.target) is None:
            return -z.dot(self.gain.T)
        return target.input - self.gain.dot(z - self._lift(target.state))


class LQR(Controller):
    """u = u_eq - K z, clipped to its limits. K minimises Σ x'Qx + u'Ru on the lifted model.

    Q (n, n), R (p, p): each a number, a diagonal or a matrix. With neither, they are chosen to
        reject a load best within the margins.
    u_min, u_max: a number or p of them; None is unbounded.
    speed: below 1 is gentler and has wider margins, and above 1 quicker.
    filter: False turns it off, and a number scales its process noise: above 1 is quicker. With a
        filter, z is the estimate's and a constant load is cancelled.
    safe_input: what `step` returns once the controller has `tripped`. Without it, a trip is only
        reported.
    u_preferred: where spare inputs return to; by default the middle of the data.
    """

    kind = "LQR"
    law: StateFeedback

    def __init__(
        self,
        model: Model,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        speed: float = 1.0,
        filter: float | str = "auto",
        safe_input: ArrayLike | None = None,
        u_preferred: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            model, Q=Q, R=R, u_min=u_min, u_max=u_max, speed=speed, filter=filter,
            safe_input=safe_input, u_preferred=u_preferred,
        )  # fmt: skip

    @property
    def K(self) -> Array:
        """The gain on z in the plant's units."""
        return self.model.frame.u_scale[:, None] * self.law.gain / self.model.z_scale

    def step(
        self,
        x: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        missing: Missing = None,
        disturbances: ArrayLike | None = None,
        skipped: int = 0,
    ) -> Array:
        """The input (p,) to apply after measuring x (n,). The rest is as for `Servo.step`."""
        return self._step(x, (), applied, missing, disturbances, skipped)

    def _law(self, asked: Specification, settings: Settings) -> Law:
        return StateFeedback(asked, settings)
