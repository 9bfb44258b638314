"""Learners that regress the next state on state and input, with no linear structure."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.learning.learner import Learner, annotated, standardised, validate
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting
from koopilot.model.model import NonlinearModel, Training

MOST_PAIRS = 100_000


@dataclass(frozen=True, kw_only=True)
class DirectLearner(Learner[NonlinearModel]):
    @abstractmethod
    def _regress(self, points: Array, change: Array) -> Lifting:
        """The map from [s, v] to the state's change, all of unit spread."""

    def _fit(self, samples: Samples, frame: Frame) -> NonlinearModel:
        training = standardised(samples, frame).split(0)[0]
        s, v, following = training.pairs(
            training.draw(MOST_PAIRS, np.random.default_rng(self.seed))
        )
        change = (following - s)[:, : frame.n]
        spread = np.sqrt(np.mean(change**2, axis=0))
        lifting = self._regress(np.hstack([s, v]), change / spread)
        per_unit = 1 / np.r_[frame.s_scale, frame.u_scale][:, None]
        lifting = replace(lifting, W=lifting.W * per_unit, L=lifting.L * per_unit)
        lifting = lifting.mixed(np.diag(spread * frame.x_scale))
        model = NonlinearModel(frame, lifting, np.zeros(frame.n), Training())
        return annotated(model, validation_error=validate(model, samples.split(0)[1]))
