"""The model that the paper writes down for its Example 1, χ+ = sin χ + u."""

from dataclasses import dataclass

import numpy as np

from koopilot.errors import SettingError
from koopilot.learning.evidence import validated
from koopilot.learning.learner import Learner
from koopilot.learning.preparation import Record
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model, Training


@dataclass(frozen=True, kw_only=True)
class SineModel(Learner[Model]):
    """z = [χ, sin χ] with B = [1, 0]. Nothing is learned; its state prediction is exact."""

    def _fit(self, record: Record) -> Model:
        frame = record.frame
        if (frame.m, frame.p) != (1, 1):
            raise SettingError("This model belongs to experiment=example1: one state, one input.")
        lifting = Lifting.plain("sin", np.ones((1, 1)), np.zeros(1))
        model = Model(frame, lifting, np.zeros(1), Training(), np.eye(2, k=1), np.eye(2, 1))
        return validated(model, record.samples)
