"""The controllers' state estimator on its own, as a soft sensor."""

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control import arguments, signals
from koopilot.control.observer import Estimate, ExtendedKalman, Observer, Readings
from koopilot.control.steered import steered
from koopilot.control.tuning.fixed import kalman_filter
from koopilot.errors import DataError, DesignError
from koopilot.model.model import Model


class Estimator:
    """An extended Kalman filter on the model's predictor, with an estimate of the load.

    filter: "auto" filters by the noise that the learner measured, and so does nothing on clean
        data. A number scales the process noise: above 1 is quicker, and below 1 quieter. False
        passes the readings through.
    """

    def __init__(self, model: Model, *, filter: float | str = "auto") -> None:
        if not isinstance(model, Model):
            raise DesignError("An estimator needs a lifted linear model, such as oblique.")
        self.model, unitless = model, steered(model)
        self._observer: Observer = Readings(unitless, 0.0)
        if factor := arguments.filter_factor(model, filter):
            settings = kalman_filter(unitless, factor)
            self._observer = ExtendedKalman(unitless, settings, offset_free=True, iterations=None)
        self.reset()

    def reset(self) -> None:
        """Forget the past. The next step takes the plant to have been at rest where it is."""
        self._estimate: Estimate | None = None

    def step(
        self,
        x: ArrayLike,
        applied: ArrayLike | None = None,
        *,
        missing: signals.Missing = None,
        disturbances: ArrayLike | None = None,
        skipped: int = 0,
    ) -> Array:
        """The outputs (n,) without their noise.

        x: the readings (n,). Those of the sensors listed in `missing` are ignored.
        applied: the input (p,) that has acted since the last step. The first step needs none.
        disturbances: the present values of the measured ones, if the model has any.
        skipped: how many samples have passed since the last step without one.
        """
        frame, observer = self.model.frame, self._observer
        y, seen, v, known, skipped = signals.sample(
            frame, x, applied, missing, disturbances, skipped
        )
        known = np.zeros(0) if known is None else known
        v = v if frame.settable else np.zeros(frame.p)
        with np.errstate(all="ignore"):
            if (estimate := self._estimate) is None:
                estimate = observer.start(y, v, np.r_[np.zeros(frame.settable), known])[0]
            elif v is None:
                raise DataError("Give the input that was applied since the last step.")
            else:
                for _ in range(1 + skipped):
                    estimate = observer.predict(estimate, v)
                y = observer.model.frame.nearest_turn(y, estimate.state)
                estimate = observer.update(estimate, y, seen, v)
        if not signals.modest(estimate.state):
            raise DataError(f"The model overflows, or is NaN, at the measurement {x!r}.")
        self._estimate = estimate.under(known)
        return frame.wrapped(frame.x_eq + frame.x_scale * estimate.state[: frame.n])

    @property
    def load(self) -> Array:
        """The constant that seems to be added to each input, in the input's units."""
        frame = self.model.frame
        load = 0 if self._estimate is None else self._estimate.load
        return (frame.u_scale * load)[: frame.settable]
