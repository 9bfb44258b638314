"""Learners that regress the next state on state and input, with no linear structure."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import MOST_ROWS
from koopilot.learning.evidence import validated
from koopilot.learning.learner import Learner
from koopilot.learning.preparation import Record
from koopilot.model.lifting import Lifting
from koopilot.model.model import NonlinearModel, Training


@dataclass(frozen=True, kw_only=True)
class DirectLearner(Learner[NonlinearModel]):
    @abstractmethod
    def _regress(self, points: Array, change: Array) -> Iterator[Lifting]:
        """Candidates for the map from [s, v] to the state's change, all scaled to unit variance."""

    def _fit(self, record: Record) -> NonlinearModel:
        frame = record.frame
        training, held_out = record.scaled.split(0)[0], record.samples.split(0)[1]
        s, v, following = training.pairs(training.draw(MOST_ROWS, np.random.default_rng(self.seed)))
        change = (following - s)[:, : frame.n]
        std = np.sqrt(np.mean(change**2, axis=0))
        per_unit, models = 1 / np.r_[frame.s_scale, frame.u_scale], []
        for scaled in self._regress(np.hstack([s, v]), change / std):
            lifting = scaled.scaled(per_unit).mixed(np.diag(std * frame.x_scale))
            model = NonlinearModel(frame, lifting, np.zeros(frame.n), Training())
            models.append(validated(model, held_out))
        return min(models, key=lambda model: model.training.validation_error or 0.0)
