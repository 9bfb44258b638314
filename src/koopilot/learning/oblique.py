"""Learners with a neural lifting (Uchida and Duraisamy, arXiv 2308.13051)."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from koopilot.data.samples import Samples
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.learning.assembly import at_equilibrium
from koopilot.learning.damping import best_damped, damped
from koopilot.learning.edmd import EDMD
from koopilot.learning.learner import SHORT_RECORD, Learner, annotated
from koopilot.learning.recipe import Recipe
from koopilot.model.frame import Frame
from koopilot.model.model import Model
from koopilot.model.scores import geometric_mean

EXACT = 1e-9  # a validation error that only rounding explains
FEW_EVENTS = 10


@dataclass(frozen=True, kw_only=True)
class Oblique(Learner[Model]):
    """Two-stage learning: an orthogonal projection on half the data, then an oblique one on all."""

    recipe: Recipe = field(default_factory=Recipe)
    _second_stage: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.recipe, Recipe):
            raise SettingError(f"recipe must be a koopilot.Recipe, not {self.recipe!r}.")

    def _fit(self, samples: Samples, frame: Frame) -> Model:
        from koopilot.learning.literal import LiteralTrainer
        from koopilot.learning.two_stage import Trainer

        recipe, unknown = self.recipe, self.equilibrium is None
        trainer = LiteralTrainer if recipe.optimiser == "bfgs" else Trainer
        model, folds = trainer(
            samples, frame, recipe, unknown, self._second_stage, self.seed
        ).train()
        if recipe.fallback:
            model = self._or_linear(model, samples, folds)
        if unknown:
            model = at_equilibrium(model)
        if recipe.damping is None or not model.lifting.size:
            return model
        return (
            best_damped(model) if recipe.damping == "auto" else damped(model, float(recipe.damping))
        )

    def _scout(self, data: Trajectories) -> Learner[Any]:
        """A brief stage 1. A short record cannot rank such fits, so it gets the linear one."""
        shared = {"equilibrium": self.equilibrium, "feedthrough": self.feedthrough}
        if sum(map(len, data.states)) < SHORT_RECORD:
            return EDMD(degree=1, **shared)
        return LKIS(recipe=Recipe(restarts=1, iterations=12, damping=None), **shared)

    def _or_linear(self, model: Model, samples: Samples, folds: list[int]) -> Model:
        """The model, unless the linear one does as well on the same validation data."""
        learner = EDMD(degree=1, equilibrium=self.equilibrium, delays=self.delays)
        fits = [learner.fit_centred(samples, model.frame, fold) for fold in folds]
        linear = geometric_mean([fit.training.validation_error or 0.0 for fit in fits])
        ours = model.training.validation_error or 0.0
        scarce = _events(samples) < FEW_EVENTS
        if linear > EXACT and ours < linear / (3 if scarce else 1):
            return annotated(model, linear_validation_error=linear)
        caution = " On so short a record the lifted model must be 3 times better." if scarce else ""
        return annotated(
            replace(fits[0], training=model.training),
            f"Falling back to the linear model: its validation error is {linear:.3g}, and the "
            f"lifted model's is {ours:.3g}.{caution}",
            validation_error=linear,
            linear_validation_error=linear,
            choices={"fallback": 1.0},
        )


@dataclass(frozen=True, kw_only=True)
class LKIS(Oblique):
    """Stage 1 alone, on all the data: the paper's "normal NN" baseline (LKIS-DMD with inputs)."""

    recipe: Recipe = field(default_factory=lambda: Recipe.paper(normalise=True, features=None))
    _second_stage: ClassVar[bool] = False


def _events(samples: Samples) -> float:
    """Roughly how many independent stretches the record holds.

    That is its episodes, or its length over the lag at which the states have moved by their spread.
    """
    x, lag = samples.x / samples.x.std(axis=0), 1
    while lag < len(x) / 2 and np.mean((x[lag:] - x[:-lag]) ** 2) < 1:
        lag += 1 + lag // 4
    return max(len(samples.spans), len(samples) / lag)
