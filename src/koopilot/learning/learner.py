"""What all learners share: checking the data, choosing coordinates, and validating."""

import logging
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from koopilot import checks
from koopilot.data.samples import Samples, Windows
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.learning.noise import sensor_noise
from koopilot.model.frame import Frame
from koopilot.model.model import Model, Predictor
from koopilot.model.scores import free_run_error

log = logging.getLogger(__name__)
Fitted = TypeVar("Fitted", bound=Predictor)
STARTS = 64  # training states kept in the model for the pre-flight check
VALIDATION_STEPS, VALIDATION_BUDGET = 200, 6000
DELAYS, NEGLIGIBLE = (0, 1, 2, 3, 4, 6), 1e-3
SHORT_RECORD = 3000  # pairs
_THREADS = ThreadpoolController()


@dataclass(frozen=True, kw_only=True)
class Learner(ABC, Generic[Fitted]):
    """
    equilibrium: (x_eq, u_eq), or None to estimate one from the data.
    delays: how many earlier outputs and inputs join the state, or "auto" to choose on validation.
    feedthrough: whether an output depends on the input of the same sample.
    """

    equilibrium: Any = None
    delays: Any = 0
    feedthrough: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if self.delays != "auto":
            checks.whole("delays", self.delays, 0)
        checks.flag("feedthrough", self.feedthrough)
        checks.whole("seed", self.seed, 0)

    def fit(self, data: Trajectories) -> Fitted:
        if not isinstance(data, Trajectories):
            raise DataError("fit takes koopilot.Trajectories(states, inputs, dt).")
        if self.delays == "auto":
            delays = self._scout(data)._fewest_delays(data)
            log.info("delays=%d, chosen on validation data", delays)
            return replace(self, delays=delays).fit(data)
        model = self._fit_quietly(data)
        if isinstance(model, Model):
            model = self._with_noise(model, data)
        for notice in model.training.notices:
            log.warning(notice)
        return model

    def _fit_quietly(self, data: Trajectories) -> Fitted:
        samples = Samples.of(data, self.delays, self.feedthrough)
        frame = self._frame(data, samples)
        samples = replace(samples, x=samples.x - frame.x_eq, u=samples.u - frame.u_eq)
        starts = samples.states(samples.draw(STARTS, np.random.default_rng(0)))
        # One thread is as fast at these sizes, and rounding then does not depend on the core count.
        with _THREADS.limit(limits=1):
            return self._fit(samples, replace(frame, starts=starts))

    def _with_noise(self, model: Any, data: Trajectories) -> Any:
        """The model with its sensors' noise and, if there is any, a second fit."""
        samples, frame = Samples.of(data, self.delays, self.feedthrough), model.frame
        samples = replace(samples, x=samples.x - frame.x_eq, u=samples.u - frame.u_eq)
        noise, second = sensor_noise(model, samples), None
        if noise.any():
            with suppress(DataError), _THREADS.limit(limits=1):  # the rest may be too little
                second = self._second_fit(samples.split(2)[0], frame)
        return replace(model, noise=noise, second=second)

    def _second_fit(self, samples: Samples, frame: Frame) -> Fitted:
        return replace(self, seed=self.seed + 1)._fit(samples, frame)

    def _scout(self, data: Trajectories) -> "Learner[Any]":
        """A learner quick enough to be tried with each number of delays."""
        return self

    def _fewest_delays(self, data: Trajectories) -> int:
        """The fewest that validate within 5% of the best."""
        errors: dict[int, float] = {}
        for delays in DELAYS:
            try:
                model = replace(self, delays=delays)._fit_quietly(data)
            except (DataError, SettingError):  # too little data, or too large a lifting
                if not errors:
                    raise
                break
            errors[delays] = max(model.training.validation_error or 0.0, NEGLIGIBLE)
            if errors[delays] == NEGLIGIBLE or errors[delays] > 3 * min(errors.values()):
                break
        return min(d for d, error in errors.items() if error <= 1.05 * min(errors.values()))

    @abstractmethod
    def _fit(self, samples: Samples, frame: Frame) -> Fitted:
        """Learn from samples measured from the given equilibrium, or else from the data's mean."""

    def _frame(self, data: Trajectories, samples: Samples) -> Frame:
        needed = max(10, 2 * ((data.n + data.p) * (self.delays + 1) + 1))
        if len(samples) < needed:
            raise DataError(
                f"Too little data: {len(samples)} usable steps, where {data.n} states, {data.p} "
                f"inputs and {self.delays} delays need at least {needed}. Record more, or use "
                "fewer delays. (Rows must be samples: is an array transposed?)"
            )
        rows = samples.rows()
        x, u = samples.x.T.copy(), samples.u.T.take(rows, axis=1)
        x_range, u_range = (np.array([a.min(axis=1), a.max(axis=1)]) for a in (x, u))
        for names, (low, high), problem in (
            (data.state_names, x_range, "State {!r} is constant. Leave that column out."),
            (data.input_names, u_range, "Input {!r} never varies, so its effect cannot be learned. "
                                        "Excite it, or leave it out."),
        ):  # fmt: skip
            for i in np.flatnonzero(high - low <= 1e-13 * np.abs(high)):
                raise DataError(problem.format(names[i]))
        origin = (
            (x.mean(axis=1), u.mean(axis=1))
            if self.equilibrium is None
            else checks.operating_point(self.equilibrium, data.n, data.p)
        )
        return Frame(
            dt=data.dt,
            delays=int(self.delays),
            feedthrough=bool(self.feedthrough),
            state_names=data.state_names,
            input_names=data.input_names,
            x_eq=origin[0],
            u_eq=origin[1],
            x_scale=x.std(axis=1),
            u_scale=u.std(axis=1),
            x_range=x_range,
            u_range=u_range,
            starts=np.zeros(0),
        )


def validation_windows(held_out: Samples) -> Windows:
    """The same windows for every learner and seed, so that validation errors compare."""
    return held_out.windows(VALIDATION_STEPS, VALIDATION_BUDGET, np.random.default_rng(0))


def validate(model: Predictor, held_out: Samples) -> float:
    return free_run_error(model, validation_windows(held_out))


def standardised(samples: Samples, frame: Frame) -> Samples:
    return replace(samples, x=samples.x / frame.x_scale, u=samples.u / frame.u_scale)


def rounded(scaled: Samples) -> Samples:
    """To a millionth of a standard deviation.

    Training a network magnifies a difference in the last bit. After this the same record in other
    units is the same bits, and so gives the same model.
    """
    x, u = (np.round(values * 2**20) / 2**20 for values in (scaled.x, scaled.u))
    return replace(scaled, x=x, u=u)


def annotated(model: Fitted, *notices: str, **facts: Any) -> Fitted:
    training = replace(model.training, notices=model.training.notices + notices, **facts)
    return replace(model, training=training)
