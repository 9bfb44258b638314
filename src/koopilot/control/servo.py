"""Set-point tracking: about a steady-state target, or with the paper's integrator."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.control import arguments
from koopilot.control.controller import SMOOTHING, Memory
from koopilot.control.lqr import StateFeedback
from koopilot.control.riccati import lifted_names, optimal_gain, refuse_unstabilisable
from koopilot.control.signals import Missing
from koopilot.control.target import SteadyState
from koopilot.errors import DesignError, SettingError
from koopilot.model.model import Model

GENTLE = 1e-4  # the default integrator acts over about 100 samples, so that it seldom overshoots
UNTRACKED = 0.01  # the default weight on the other states, as a share: enough to damp them


class Servo(StateFeedback):
    """u = u* - K (z - z*): LQR about the steady state (z*, u*) that holds the set point.

    That target allows for the estimated disturbances, so no steady error is left. A set point that
    the limits put out of reach gives way to the nearest one, and `notice` says so.

    The paper's servo, u = u_eq - K z + K_integral w with w_k = w_{k-1} + r - y_k, is used instead
    if `Q_integral` is given, or if Q or R is and there is no filter. Its gains minimise
    Σ x'Qx + w' Q_integral w + u'Ru, and at a limit w is set back to match (anti-windup).

    track: the states to hold, by position; at most one for each input.
    The other arguments are those of `LQR`.
    """

    kind = "Servo"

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
        filter: float | str = "auto",
    ) -> None:
        shared = {"u_min": u_min, "u_max": u_max, "filter": filter}
        super().__init__(model, track=track, Q=Q, R=R, Q_integral=Q_integral, **shared)
        frame, own_weights = model.frame, Q is not None or R is not None
        self._follow(servo_outputs(track, frame.n, frame.settable))
        self.Q, self.R = arguments.weights(Q, R, frame.x_scale, frame.u_scale[: frame.settable])
        if Q_integral is not None or arguments.as_published(model, own_weights, self.filter):
            if Q_integral is None:
                Q_integral = 1.0 if own_weights else self.Q.diagonal()[self.track] * GENTLE
            self._design_with_integrator(Q_integral)
            self._use_observer(drift_gain=0.0)
            self.takes_rows = not (self.filter or frame.turns)
        else:
            self._integrating_system()  # refuses outputs that no constant input holds
            if not own_weights:
                self.Q = self.Q * np.where(np.isin(range(frame.n), self.track), 1, UNTRACKED)
            self._design()
            self._use_observer(SMOOTHING)
            evenly = np.eye(len(self.track))
            self.steady = SteadyState(self.unitless, self.track, evenly, self.limits)

    @property
    def K_integral(self) -> Array:
        """The paper's servo's gain on w, in the plant's units."""
        return self.model.frame.u_scale[:, None] * self.integral_gain / self._r_scale

    def step(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        missing: Missing = None,
        disturbances: ArrayLike | None = None,
    ) -> Array:
        """The input (p,) to apply after measuring x (n,), for set point r.

        Of a preview, only the first row counts. The other arguments are as for `LQR.step`.
        """
        return self._step(x, r, applied, missing, disturbances)

    def act(self, memory: Memory, r: Array) -> Memory:
        if self.steady is not None:
            return super().act(memory, r)
        z = self._lift(memory.estimate.state)
        integral = (0 if memory.carry is None else memory.carry) + r[0] - z[..., self.track]
        wanted = integral.dot(self.integral_gain.T) - z.dot(self.gain.T)
        u, v = self._limited(wanted)
        return Memory(memory.estimate, u, v, integral + (v - wanted).dot(self.windup_gain.T))

    def _take_over(self, before: Memory | None, memory: Memory) -> Memory:
        """Set the integrator to the value that would have asked for the input applied."""
        if self.steady is not None:
            return memory
        if before is None or before.carry is None:
            integral, asked = 0.0, -self.gain @ self._lift(memory.estimate.state)
        else:
            integral, asked = before.carry, before.v  # type: ignore[assignment]
        return memory._replace(carry=integral + self.windup_gain @ (memory.v - asked))

    def _design_with_integrator(self, Q_integral: ArrayLike) -> None:
        on_integral = arguments.weight("Q_integral", Q_integral, len(self.track), definite=True)
        Q, R = self._weights()
        Q = scipy.linalg.block_diag(Q, arguments.unitless(on_integral, self._r_scale))
        gain, self.spectral_radius = optimal_gain(*self._integrating_system(), Q, R)
        self.gain, on_sum = np.hsplit(gain, [len(self.model.A)])
        self.integral_gain, self.windup_gain = -on_sum, np.linalg.pinv(-on_sum)

    def _integrating_system(self) -> tuple[Array, Array]:
        """The model with w added to its state."""
        model, count = self.unitless, len(self.track)
        C = np.eye(len(model.A))[self.track]
        A = np.block([[model.A, np.zeros((len(model.A), count))], [-C @ model.A, np.eye(count)]])
        B, names = np.vstack([model.B, -C @ model.B]), lifted_names(model)
        try:
            refuse_unstabilisable(A, B, names + [names[i] for i in self.track])
        except DesignError as error:
            raise DesignError(
                f"No constant input holds the tracked outputs at a set point. {error}"
            ) from None
        return A, B


def servo_outputs(track: Sequence[int], n: int, p: int) -> Index:
    index = checks.positions("track", track, n)
    if len(index) > p:
        raise SettingError(
            f"A servo cannot hold {len(index)} tracked outputs with {p} input(s). "
            "Track fewer, or use MPC, which trades them off."
        )
    return index
