"""What all learners share: their arguments, and the way from a log to a model."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
import scipy.linalg  # noqa: F401  (its own BLAS must be loaded for the thread limit to see it)
from threadpoolctl import ThreadpoolController

from koopilot import checks
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.learning import evidence
from koopilot.learning.assembly import Fitted, annotated
from koopilot.learning.exclusive import with_exclusive_inputs
from koopilot.learning.periodic import repeating
from koopilot.learning.preparation import Record, prepare
from koopilot.learning.windows import GOOD_ENOUGH
from koopilot.model.model import Model

log = logging.getLogger(__name__)
DELAYS = (0, 1, 2, 3, 4, 6)
DOUBLING = 1.15  # how many times as accurate one output must be, for twice the delays
_THREADS = ThreadpoolController()


@dataclass(frozen=True, kw_only=True)
class Learner(ABC, Generic[Fitted]):
    """
    equilibrium: (x_eq, u_eq), or None to estimate one from the data.
    delays: how many earlier outputs and inputs join the state, or "auto" to choose on validation.
    feedthrough: whether an output depends on the input of the same sample.
    angles: the states, by position, with each turn of which the dynamics repeat. They are in
        radians, unless the log wraps them at 360 or their name says degrees.
    """

    equilibrium: Any = None
    delays: Any = 0
    feedthrough: bool = False
    seed: int = 0
    angles: Any = ()

    def __post_init__(self) -> None:
        if self.delays != "auto":
            checks.whole("delays", self.delays, 0)
        checks.flag("feedthrough", self.feedthrough)
        checks.whole("seed", self.seed, 0)

    @property
    def own_lifting(self) -> Callable[..., Any] | None:
        """The user's code that the model will run, and that `load` must be given."""
        return None

    def fit(self, data: Trajectories) -> Fitted:
        model = self._quietly(data)
        for notice in model.training.notices:
            log.warning(notice)
        return model

    def _quietly(self, data: Trajectories) -> Fitted:
        if not isinstance(data, Trajectories):
            raise DataError("fit takes koopilot.Trajectories(states, inputs, dt).")
        # One thread is as fast at these sizes, and rounding then does not depend on the core count.
        with _THREADS.limit(limits=1), np.errstate(all="ignore"):
            model = self._learn(data)
        if isinstance(model, Model):
            model = with_exclusive_inputs(model, data)  # type: ignore[assignment]
        return model

    def _learn(self, data: Trajectories) -> Fitted:
        if self.delays == "auto":
            return replace(self, delays=self._quick_variant()._best_delays(data))._learn(data)
        record = self._prepared(data)
        model = self._fit(record)
        if model.lifting.size:
            model = replace(model, linear=evidence.linear_model(record))
        if isinstance(model, Model):
            model = self._with_noise(model, record)  # type: ignore[assignment]
        notices = *record.notices, *evidence.input_warning(evidence.input_flaws(record))
        return annotated(repeating(model), *notices)

    def _prepared(self, data: Trajectories, impute: bool = False) -> Record:
        delays = 0 if self.delays == "auto" else self.delays
        named: Any = checks.positions("angles", self.angles, data.n) if np.size(self.angles) else []
        periodic = [int(i) for i in named]
        return prepare(
            data, delays, self.feedthrough, self.equilibrium, impute=impute, periodic=periodic
        )

    def _with_noise(self, model: Model, record: Record) -> Model:
        """The model with its sensors' noise and, if there is any, a second fit to vet a loop on."""
        samples, frame = record.samples, record.frame
        dx, du = model.frame.x_eq - frame.x_eq, model.frame.u_eq - frame.u_eq
        centred = replace(samples, x=samples.x - dx, u=samples.u - du)
        noise, second = evidence.noise_of(model, centred), None
        if noise.any():
            with suppress(DataError):  # four fifths of the record may be too little
                part = replace(record, samples=samples.split(2)[0])
                second = repeating(replace(self, seed=self.seed + 1)._fit(part))
        return replace(model, noise=noise, second=second)  # type: ignore[arg-type]

    def _quick_variant(self) -> "Learner[Any]":
        """A learner quick enough to be tried with each number of delays."""
        return self

    def _best_delays(self, data: Trajectories) -> int:
        """By the validation error. These learners give no standard error, so size has a price."""
        merits: dict[int, float] = {}
        for delays in DELAYS:
            learner = replace(self, delays=delays)
            try:
                error = learner._fit(learner._prepared(data)).training.validation_error or 0.0
            except (DataError, SettingError):  # too little data, or too large a lifting
                if not delays:
                    raise
                error = np.inf
            merits[delays] = error * DOUBLING ** (np.log2(delays + 1) / np.sqrt(data.n))
            if error < GOOD_ENOUGH:
                break
        return min(merits, key=merits.__getitem__)

    @abstractmethod
    def _fit(self, record: Record) -> Fitted:
        """The model of this record."""
