"""What all learners share: checking the data, choosing coordinates, and validating."""

import logging
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

import numpy as np
import scipy.linalg  # noqa: F401  (its own BLAS must be loaded for the thread limit to see it)
from threadpoolctl import ThreadpoolController

from koopilot import checks
from koopilot.data.samples import Samples
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.learning import evidence, selection
from koopilot.learning.assembly import Fitted, annotated
from koopilot.model.frame import Frame
from koopilot.model.model import Model

log = logging.getLogger(__name__)
STARTS = 64  # training states kept in the model for the pre-flight check
DELAYS = (0, 1, 2, 3, 4, 6)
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
        # One thread is as fast at these sizes, and rounding then does not depend on the core count.
        with _THREADS.limit(limits=1), np.errstate(all="ignore"):
            model = self._learn(data)
        for notice in model.training.notices:
            log.warning(notice)
        return model

    def _learn(self, data: Trajectories) -> Fitted:
        if self.delays == "auto":
            return replace(self, delays=self._scout()._best_delays(data))._learn(data)
        samples, frame = self._prepared(data, self.delays)
        model = self._fit(samples, frame)
        if model.lifting.size:
            model = replace(model, linear=evidence.linear_model(samples, frame))
        if isinstance(model, Model):
            model = self._with_noise(model, samples, frame)  # type: ignore[assignment]
        return annotated(model, *evidence.input_warnings(samples, frame))

    def _with_noise(self, model: Model, samples: Samples, frame: Frame) -> Model:
        """The model with its sensors' noise and, if there is any, a second fit."""
        dx, du = model.frame.x_eq - frame.x_eq, model.frame.u_eq - frame.u_eq
        centred = replace(samples, x=samples.x - dx, u=samples.u - du)
        noise, second = evidence.noise_of(model, centred), None
        if noise.any():
            with suppress(DataError):  # four fifths of the record may be too little
                second = replace(self, seed=self.seed + 1)._fit(samples.split(2)[0], frame)
        return replace(model, noise=noise, second=second)  # type: ignore[arg-type]

    def _prepared(self, data: Trajectories, delays: int) -> tuple[Samples, Frame]:
        """The samples, measured from the given equilibrium or else from the data's mean."""
        samples = Samples.of(data, delays, self.feedthrough)
        frame = self._frame(data, samples)
        samples = replace(samples, x=samples.x - frame.x_eq, u=samples.u - frame.u_eq)
        starts = samples.states(samples.draw(STARTS, np.random.default_rng(0)))
        return samples, replace(frame, starts=starts)

    def _scout(self) -> "Learner[Any]":
        """A learner quick enough to be tried with each number of delays."""
        return self

    def _best_delays(self, data: Trajectories) -> int:
        def tried(delays: int) -> _Delays:
            weights = data.n * (data.n + data.p) * (delays + 1)
            learner = replace(self, delays=delays)
            try:
                error = learner._fit(*learner._prepared(data, delays)).training.validation_error
            except (DataError, SettingError):  # too little data, or too large a lifting
                if not delays:
                    raise
                error = np.inf
            return _Delays(delays, error or 0.0, weights, data.n)

        return selection.climb(DELAYS, tried, patience=3)[0].delays

    @abstractmethod
    def _fit(self, samples: Samples, frame: Frame) -> Fitted:
        """Learn from samples measured from the given equilibrium, or else from the data's mean."""

    def _frame(self, data: Trajectories, samples: Samples) -> Frame:
        needed = max(10, 2 * ((data.n + data.p) * (samples.delays + 1) + 1))
        if len(samples) < needed:
            raise DataError(
                f"Too little data: {len(samples)} usable steps, where {data.n} states, {data.p} "
                f"inputs and {samples.delays} delays need at least {needed}. Record more, or use "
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
            delays=int(samples.delays),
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
            disturbances=data.disturbances,
        )


class _Delays(NamedTuple):
    delays: int
    error: float
    size: int
    outputs: int


def rounded(scaled: Samples) -> Samples:
    """To a millionth of a standard deviation.

    Training a network magnifies a difference in the last bit. After this the same record in other
    units is the same bits, and so gives the same model.
    """
    x, u = (np.round(values * 2**20) / 2**20 for values in (scaled.x, scaled.u))
    return replace(scaled, x=x, u=u)
