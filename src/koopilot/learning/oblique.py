"""Learners with a neural lifting (Uchida and Duraisamy, arXiv 2308.13051)."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from koopilot.data import angles
from koopilot.data.samples import Samples
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.learning import closed_loop, evidence
from koopilot.learning.assembly import annotated, at_equilibrium
from koopilot.learning.baselines.edmd import EDMD
from koopilot.learning.damping import best_damped, damped
from koopilot.learning.learner import Learner
from koopilot.learning.outliers import without_outliers
from koopilot.learning.recipe import Recipe
from koopilot.model.frame import Frame
from koopilot.model.model import Model


@dataclass(frozen=True, kw_only=True)
class Oblique(Learner[Model]):
    """Two-stage learning: an orthogonal projection on half the data, then an oblique one on all.

    With `delays="auto"` it finds the order, the dead times and any feedthrough by itself.
    """

    recipe: Recipe = field(default_factory=Recipe)
    _second_stage: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.recipe, Recipe):
            raise SettingError(f"recipe must be a koopilot.Recipe, not {self.recipe!r}.")

    def _learn(self, data: Trajectories) -> Model:
        auto = self.delays == "auto"
        if self.recipe.optimiser == "bfgs" or (auto and not self._second_stage):
            return super()._learn(data)
        turns, delays = angles.wrapped_angles(data.states), 0 if auto else self.delays
        data = (
            data.changed(states=[angles.unwrapped(x, turns) for x in data.states])
            if turns
            else data
        )
        data, notices = without_outliers(data)
        notices += [f"{data.state_names[i]!r} is taken for an angle that wraps." for i, *_ in turns]
        samples, frame = self._centred(data, delays, turns)
        notices += evidence.input_warnings(samples, frame)
        if data.excitation is None:
            return annotated(self._fit(samples, frame), *notices)
        loop = replace(
            self,
            equilibrium=None,
            delays="auto",
            feedthrough=True,
            recipe=replace(self.recipe, damping=None),
        )
        explained = closed_loop.explained_by_excitation(data, loop._learn)
        return annotated(self._fit(*self._centred(explained, delays, turns)), *notices)

    def _centred(
        self, data: Trajectories, delays: int, turns: tuple[angles.Turn, ...]
    ) -> tuple[Samples, Frame]:
        """Without delays the network reads an angle within one turn, so that sets its scale."""
        samples, frame = self._prepared(data, delays)
        frame = replace(frame, turns=turns)
        if turns and not delays:
            within = self._prepared(
                data.changed(states=[frame.wrapped(x) for x in data.states]), 0
            )[1]
            samples = replace(samples, x=samples.x + frame.x_eq - within.x_eq)
            frame = replace(within, turns=turns)
        return samples, frame

    def _fit(self, samples: Samples, frame: Frame) -> Model:
        recipe, unknown = self.recipe, self.equilibrium is None
        if recipe.optimiser == "bfgs":
            model = self._by_the_paper(samples, frame)
        else:
            from koopilot.learning.two_stage.fit import fit

            model = fit(
                samples,
                frame,
                recipe,
                unknown,
                self._second_stage,
                self.seed,
                self.delays == "auto",
            )
        if unknown:
            model = at_equilibrium(model)
        if recipe.damping is None or not model.lifting.size:
            return model
        return (
            best_damped(model) if recipe.damping == "auto" else damped(model, float(recipe.damping))
        )

    def _by_the_paper(self, samples: Samples, frame: Frame) -> Model:
        from koopilot.learning.paper.literal import LiteralTrainer

        unknown = self.equilibrium is None
        model = LiteralTrainer(
            samples, frame, self.recipe, unknown, self._second_stage, self.seed
        ).train()
        if not self.recipe.fallback:
            return model
        linear = EDMD(degree=1, equilibrium=self.equilibrium, delays=self.delays)._fit(
            samples, frame
        )
        ours, theirs = (one.training.validation_error or 0.0 for one in (model, linear))
        return evidence.chosen(model, linear, ours < theirs)

    def _scout(self) -> Learner[Any]:
        """A brief stage 1."""
        recipe = Recipe(restarts=1, iterations=12, damping=None)
        return LKIS(recipe=recipe, equilibrium=self.equilibrium, feedthrough=self.feedthrough)


@dataclass(frozen=True, kw_only=True)
class LKIS(Oblique):
    """Stage 1 alone, on all the data: the paper's "normal NN" baseline (LKIS-DMD with inputs)."""

    recipe: Recipe = field(default_factory=lambda: Recipe.paper(normalise=True, features=None))
    _second_stage: ClassVar[bool] = False
