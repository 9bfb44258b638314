"""What is to be fitted: the record and the recipe, split for training and for validation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Array
from koopilot.data.samples import FOLDS, Samples
from koopilot.data.samples import Pairs as StatePairs
from koopilot.learning import evidence
from koopilot.learning.excitation import Excitation
from koopilot.learning.invariants import beside_the_surface
from koopilot.learning.layers import tensors
from koopilot.learning.preparation import Record
from koopilot.learning.recipe import Recipe
from koopilot.learning.structure import Fold, Structure
from koopilot.learning.two_stage.predictor import Layout
from koopilot.learning.two_stage.projector import Pairs
from koopilot.learning.windows import predictable_steps
from koopilot.model.model import Model
from koopilot.model.response import spectral_radius

SHORT = 2700  # rows; a fifth of fewer tells networks apart too roughly
PARTS = 3  # more folds did no better on short records, and take longer
CHARACTERISTIC_TIMES = 4  # characteristic times: the least that a window spans
VISITS = 1000  # states that stand for a record, or for a model's runs


@dataclass(frozen=True, eq=False)
class Problem:
    record: Record
    recipe: Recipe
    two_stages: bool
    excitation: Excitation
    rng: np.random.Generator

    @property
    def short(self) -> bool:
        """Whether the record is cross-validated, for want of rows to hold out.

        A fifth of a slow plant's holds a free run or two, which a drift decides. Under feedback
        free runs hardly count.
        """
        return len(self.record.samples) < SHORT * (1 if self.excitation.feedback else self.slowness)

    @cached_property
    def horizon(self) -> int:
        """The steps in a window. The default is more for a slow plant, fewer for an unstable."""
        if self.recipe.horizon != Recipe.horizon:
            return self.recipe.horizon
        slow = CHARACTERISTIC_TIMES * int(self.record.characteristic_times.min())
        return min(max(self.recipe.horizon, slow), self.predictable)

    @property
    def slowness(self) -> float:
        """How many rows say as much of the plant's motion as one does at the usual horizon."""
        return max(self.horizon / Recipe.horizon, 1)

    @cached_property
    def predictable(self) -> int:
        """The steps for which a free run means anything, judging by least squares."""
        return predictable_steps(spectral_radius(self.least_squares))

    @cached_property
    def least_squares(self) -> Model:
        return evidence.linear_model(self.record)

    @property
    def folds(self) -> list[Fold | None]:
        """A log of a step or two is not split: what is held out would be all that it shows."""
        if not self.excitation.rich:
            return [None]
        return [Fold(k, PARTS) for k in range(PARTS)] if self.short else [Fold(0, FOLDS)]

    def splits(self, structure: Structure) -> list["Split"]:
        return [Split(self, structure.without(fold), fold) for fold in self.folds]


@dataclass(frozen=True, eq=False)
class Split:
    """The record as a model of this structure reads it. With no fold, all of it serves for both.

    imagined: steps that a network is to learn beside the record's own.
    """

    problem: Problem
    structure: Structure
    fold: Fold | None
    imagined: StatePairs | None = None

    @cached_property
    def layout(self) -> Layout:
        problem, structure, inputs = self.problem, self.structure, len(self.structure.taps)
        frame = replace(
            problem.record.frame.unitless(),
            hidden=structure.hidden,
            delays=structure.samples.delays,
            u_eq=np.zeros(inputs),
            u_scale=np.ones(inputs),
        )
        leak = 1 - 1 / max(problem.horizon, Recipe.horizon)
        return Layout(frame, not problem.record.anchored, leak, structure.integrating)

    @cached_property
    def held_out(self) -> Samples:
        whole = self.structure.samples
        return whole if self.fold is None else whole.split(*self.fold)[1]

    @cached_property
    def training(self) -> Samples:
        """Without the first rows of a run, as far as the model looks back beyond them."""
        whole, given = self.structure.samples, self.problem.record.frame.delays
        part = whole if self.fold is None else whole.split(*self.fold)[0]
        return part.after(whole, max(self.structure.dead_time, whole.delays - given))

    @cached_property
    def settled(self) -> Samples:
        """The training rows whose states are known."""
        return self.training.after(self.structure.samples, self.structure.settling)

    @property
    def fits_starts(self) -> bool:
        frame = self.layout.frame
        return bool(frame.hidden or (self.problem.recipe.fit_starts and not frame.delays))

    @cached_property
    def usual_change(self) -> Tensor:
        """The mean square of each state's step."""
        s, _, following = tensors(*self.sample)
        return (following - s)[:, : self.layout.frame.order].square().mean(0) + 1e-300

    @cached_property
    def sample(self) -> StatePairs:
        return self.settled.pairs(self.settled.draw(VISITS, np.random.default_rng(0)))

    @cached_property
    def sample_rows(self) -> Array:
        """Those pairs as rows [s, v], with the angles within a turn."""
        s, v, _ = tensors(*self.sample)
        return self.layout.within_a_turn(torch.cat([s, v], dim=1)).numpy()

    @cached_property
    def beside(self) -> StatePairs | None:
        """Those, or steps from just off the surface that the readings are tied to, if they are."""
        frame = self.layout.frame
        if self.imagined or frame.m > frame.n or frame.turns:
            return self.imagined
        return beside_the_surface(self.sample, np.random.default_rng(0))

    @property
    def folds(self) -> int:
        """How many splits share the work and the held-out readings."""
        return len(self.problem.folds) if self.fold else 1

    def pairs(self, curved: bool, lag: int = 0) -> Pairs:
        """For the projection. With a `lag`, the test functions see outputs of so long before."""
        samples, layout, kept = self.settled, self.layout, self.layout.remembered
        count = self.problem.recipe.pairs
        if count and curved and self.structure.hidden:  # estimated states give only a rough start
            count = -(-count // 3)
        rows = samples.draw(count, self.problem.rng, lag)
        found = samples.pairs(rows)
        if curved and self.beside and not lag:
            found = StatePairs(*map(np.concatenate, zip(found, self.beside, strict=True)))
        s, v, following = tensors(*found)
        w = seen = layout.arguments(s, v)
        if lag:
            earlier = torch.tensor(samples.states(rows - lag))
            seen = layout.arguments(torch.cat([earlier[:, :kept], s[:, kept:]], 1), v)
        return Pairs(w, (following - s)[:, : layout.frame.order], seen)
