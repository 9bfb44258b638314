"""Learners with a neural lifting (Uchida and Duraisamy, arXiv 2308.13051)."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.learning import evidence
from koopilot.learning.assembly import annotated, at_equilibrium
from koopilot.learning.backlash import with_backlash
from koopilot.learning.baselines.edmd import EDMD
from koopilot.learning.damping import best_damped, damped
from koopilot.learning.learner import Learner
from koopilot.learning.noise import with_resolutions
from koopilot.learning.preparation import Record
from koopilot.learning.recipe import Factory, Recipe, open_design
from koopilot.model.model import Model


@dataclass(frozen=True, kw_only=True)
class Oblique(Learner[Model]):
    """Two-stage learning: an orthogonal projection on half the data, then an oblique one on all.

    With `delays="auto"` it finds the order, the dead times, integrators and any feedthrough by
    itself. A log that cannot show a nonlinearity gets a linear model.
    """

    recipe: Recipe = field(default_factory=Recipe)
    _second_stage: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.recipe, Recipe):
            raise SettingError(f"recipe must be a koopilot.Recipe, not {self.recipe!r}.")
        if self.recipe.terms and (self.delays != 0 or self.feedthrough or not self._second_stage):
            raise SettingError("terms are for stage 2, on a state that is all measured: delays=0.")

    @property
    def own_lifting(self) -> Factory | None:
        return self.recipe.features if callable(self.recipe.features) else None

    def _learn(self, data: Trajectories) -> Model:
        if self.recipe.optimiser == "bfgs" or (self.delays == "auto" and not self._second_stage):
            return super()._learn(data)
        record = self._prepared(data, impute=True)
        model = with_resolutions(annotated(self._fit(record), *record.notices), data)
        return with_backlash(model, data) if self.delays == "auto" else model

    def _fit(self, record: Record) -> Model:
        recipe = self.recipe
        if recipe.optimiser == "bfgs":
            model = self._by_the_paper(record)
        else:
            from koopilot.learning.two_stage.fit import fit

            model = fit(record, recipe, self._second_stage, self.delays == "auto", self.seed)
        if recipe.damping is None or not model.lifting.size:
            return model
        return (
            best_damped(model) if recipe.damping == "auto" else damped(model, float(recipe.damping))
        )

    def _by_the_paper(self, record: Record) -> Model:
        from koopilot.learning.layers import in_float64
        from koopilot.learning.paper.literal import LiteralTrainer

        with in_float64(gradients=True):
            model = LiteralTrainer(record, self.recipe, self._second_stage, self.seed).train()
        model = model if record.anchored else at_equilibrium(model)
        if not self.recipe.fallback:
            return model
        linear = EDMD(degree=1, equilibrium=self.equilibrium, delays=self.delays)._fit(record)
        ours, theirs = (one.training.validation_error or 0.0 for one in (model, linear))
        if ours < theirs:
            return evidence.beside(model, linear)
        return evidence.fallen_back(linear, f"it validates at {theirs:.3g}, against {ours:.3g}")

    def _quick_variant(self) -> Learner[Any]:
        """A brief stage 1."""
        recipe = Recipe(restarts=1, iterations=12, damping=None)
        return LKIS(recipe=recipe, equilibrium=self.equilibrium, feedthrough=self.feedthrough)


@dataclass(frozen=True, kw_only=True)
class LKIS(Oblique):
    """Stage 1 alone, on all the data: the paper's "normal NN" baseline (LKIS-DMD with inputs)."""

    recipe: Recipe = field(default_factory=lambda: Recipe.paper(normalise=True, features=None))
    _second_stage: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class OnAllData(Oblique):
    """The sparse network alone, with nothing held out: for a few runs along one path.

    earlier: its model of fewer of those runs, to start from.
    """

    earlier: Model | None = None

    @staticmethod
    def suits(learner: Oblique, data: Trajectories) -> bool:
        from koopilot.learning.two_stage.families import DIRECTIONS

        measured = (
            learner.delays == 0 and not learner.recipe.terms and data.n + data.p <= DIRECTIONS
        )
        return measured and learner.recipe.optimiser != "bfgs" and open_design(learner.recipe)

    def _fit(self, record: Record) -> Model:
        from koopilot.learning.two_stage import few_runs

        return few_runs.fit(record, self.recipe, self.earlier, self.seed)
