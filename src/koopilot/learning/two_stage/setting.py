"""What all the candidates of one fit share: the record, the recipe, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from koopilot.data.samples import FOLDS
from koopilot.learning.excitation import Excitation
from koopilot.learning.memory import ModelMemory
from koopilot.learning.preparation import Record
from koopilot.learning.recipe import Recipe
from koopilot.learning.selection import QUIET
from koopilot.learning.two_stage.predictor import Layout

SHORT = 2700  # rows; a fifth of fewer tells networks apart too roughly
PARTS = 3  # more folds did no better on short records, and take longer
SWINGS = 4  # the least that a window spans


class Fold(NamedTuple):
    """The part of a record that is held out."""

    part: int
    parts: int


Folds = Sequence[Fold | None]  # with None, the whole record serves for training and for judging


@dataclass(frozen=True, eq=False)
class Setting:
    """
    stable: whether the record shows the plant to come to rest by itself.
    explained: whether a process model and its disturbance explain it down to the sensors' noise.
    """

    record: Record
    recipe: Recipe
    two_stages: bool
    excitation: Excitation
    stable: bool
    explained: bool
    rng: np.random.Generator

    @property
    def short(self) -> bool:
        """Whether the record is cross-validated, for want of rows to hold out."""
        return len(self.record.samples) < SHORT

    @property
    def folds(self) -> Folds:
        """A log of a step or two cannot be split: what is held out would be all that it shows."""
        if not self.excitation.rich:
            return [None]
        return [Fold(k, PARTS) for k in range(PARTS)] if self.short else [Fold(0, FOLDS)]

    @cached_property
    def progress(self) -> tqdm:
        """On a terminal, once a fit has lasted two seconds."""
        shape = "  · fitting: {n} candidates, {elapsed}"
        return tqdm(delay=2, disable=None, leave=False, bar_format=shape)

    @cached_property
    def horizon(self) -> int:
        """The steps in a window. The default stretches to suit a slow plant."""
        if self.recipe.horizon != Recipe.horizon:
            return self.recipe.horizon
        return max(self.recipe.horizon, SWINGS * int(self.record.swings.min()))

    @property
    def wary(self) -> bool:
        """Whether a large free-run error says more of the disturbance than of the plant."""
        return self.recipe.disturbance and (self.excitation.feedback or self.explained)

    def trusts_free_runs(self, free_error: float) -> bool:
        return not self.wary or free_error < QUIET

    @property
    def may_widen(self) -> bool:
        """A short record has its neurons from the start, and a user's network stays as it is."""
        given = self.recipe.hidden or callable(self.recipe.features)
        return self.free_operator and not given and not self.short

    @property
    def free_operator(self) -> bool:
        """Whether the test functions are the built-in ones, which can give any operator."""
        return self.recipe.test_functions == "residual"

    def layout(self, memory: ModelMemory) -> Layout:
        frame, inputs = self.record.frame.unitless(), len(memory.taps)
        frame = replace(frame, hidden=memory.hidden, u_eq=np.zeros(inputs), u_scale=np.ones(inputs))
        leak = 1 - 1 / max(self.horizon, Recipe.horizon)
        return Layout(frame, not self.record.anchored, leak, memory.integrating)
