"""Set-point tracking by state feedback."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control.controller import Tracking
from koopilot.control.law import Law
from koopilot.control.lqr import StateFeedback
from koopilot.control.paper.servo import IntegratingServo
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.control.trajectory.laws import TimeVaryingServo
from koopilot.model.model import Model


class Servo(Tracking):
    """u = u* - K (z - z*): LQR about the steady state (z*, u*) that holds the set point.

    That target allows for the estimated disturbances, so no steady error is left. A set point that
    the limits put out of reach gives way to the nearest one, and `notice` says so.

    The paper's servo, with an integrator, is used instead if `Q_integral` is given, or if Q or R is
    and there is no filter.

    track: the states to hold, by position; at most one for each input.
    reference: rows of the tracked states, of which row k is for the k-th sample since `reset`. The
        last is held, or with `repeat` they begin again. The law then works about a plan that
        follows them, and R weighs the changes of the feedback.
    start: all the states at the first sample. By default the plant rests at the first row.
    The other arguments are those of `LQR`.
    """

    kind = "Servo"
    law: StateFeedback | IntegratingServo | TimeVaryingServo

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
        speed: float = 1.0,
        filter: float | str = "auto",
        safe_input: ArrayLike | None = None,
        u_preferred: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        start: ArrayLike | None = None,
        repeat: bool = False,
    ) -> None:
        super().__init__(
            model, track=track, Q=Q, R=R, Q_integral=Q_integral, u_min=u_min, u_max=u_max,
            speed=speed, filter=filter, safe_input=safe_input, u_preferred=u_preferred,
            reference=reference, start=start, repeat=repeat,
        )  # fmt: skip

    @property
    def K(self) -> Array:
        """The gain on z in the plant's units."""
        if isinstance(self.law, TimeVaryingServo):
            raise AttributeError("A servo that follows a reference has a gain for each sample.")
        return self.model.frame.u_scale[:, None] * self.law.gain / self.model.z_scale

    @property
    def K_integral(self) -> Array:
        """The paper's servo's gain on the sum of r - y, in the plant's units."""
        if not isinstance(self.law, IntegratingServo):
            raise AttributeError("Only the paper's servo has K_integral: give Q_integral.")
        frame = self.model.frame
        return frame.u_scale[:, None] * self.law.integral_gain / frame.x_scale[self.track]

    def _law(self, asked: Specification, settings: Settings) -> Law:
        if asked.follows:
            return TimeVaryingServo(asked, settings)
        return (IntegratingServo if settings.paper else StateFeedback)(asked, settings)
