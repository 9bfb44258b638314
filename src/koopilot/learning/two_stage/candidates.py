"""Making and training candidates: one design each, trained once for every fold."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from koopilot.data.samples import FOLDS, Samples
from koopilot.errors import SettingError
from koopilot.learning import selection
from koopilot.learning.recipe import Recipe
from koopilot.learning.two_stage.budget import TOTAL, Budget, work
from koopilot.learning.two_stage.memory import READINGS_PER_WEIGHT, Memory, swing
from koopilot.learning.two_stage.network import random_layer
from koopilot.learning.two_stage.training import Effort, Fit, Trainer

log = logging.getLogger(__name__)
MOST_WEIGHTS = 5000
HELD_OUT = 800  # rows to validate on; a shorter record takes more folds to get them
SWINGS = 4  # the least that a window spans
MOST_GROWTH = 20.0  # of an unstable mode over a window
FORGOTTEN = 0.05
FEW_ROWS, MANY_ROWS = 5000, 24_000  # in the windows of one loss
ROUND = TOTAL / 8  # the most work in one round of stage 2


@dataclass(frozen=True, eq=False)
class Candidate:
    memory: Memory
    fits: tuple[Fit, ...]

    @property
    def error(self) -> float:
        return float(np.mean([fit.error for fit in self.fits]))

    @property
    def weights(self) -> int:
        """Feedthrough and neurons that read the input each count as a doubling.

        In closed loop the input mirrors the state, so either can learn the controller by mistake.
        """
        net = self.fits[0].net
        return len(net.weights) * (1 + self.memory.timing.feedthrough) * (1 + net.sees_input)

    @property
    def radius(self) -> float:
        """The spectral radius of its linear part."""
        return float(np.median([np.abs(fit.net.poles).max() for fit in self.fits]))

    def __str__(self) -> str:
        net = self.fits[0].net
        layer = f"{len(net.W)} {net.activation} neurons{' on the input too' * net.sees_input}"
        return f"{self.error:.3g}: {net.frame.hidden} hidden, {tuple(self.memory.timing)}, {layer}"


class Workshop:
    """`samples` are standardised. Without a `second` stage, candidates end at stage 1."""

    def __init__(
        self, samples: Samples, recipe: Recipe, constant: bool, second: bool, seed: int
    ) -> None:
        self.recipe, self.constant, self.second = recipe, constant, second
        self.rng, self.budget = np.random.default_rng(seed), Budget()
        self.folds = range(int(np.clip(round(HELD_OUT * FOLDS / len(samples)), 1, FOLDS)))
        self.horizon = recipe.horizon
        if recipe.horizon == Recipe.horizon:
            self.horizon = max(recipe.horizon, SWINGS * swing(samples))
        self.radius = 1.0  # of the plant, once a linear model has told it
        self._longest = samples.longest

    @property
    def stable(self) -> bool:
        """Whether the record shows it: a run must be long enough to forget its start."""
        return bool(self.radius ** (self._longest / 2) < FORGOTTEN)

    def trainer(self, memory: Memory, fold: int | None) -> Trainer:
        steps = min(max(selection.STEPS, 2 * self.horizon), self._steps_to_grow(MOST_GROWTH / 2))
        return Trainer(
            memory, fold, steps, self.stable, self.recipe, self.constant, self.rng, self.budget
        )

    def linear(self, memory: Memory) -> Candidate:
        return self.network(memory, "sin", False, 0)

    def network(
        self, memory: Memory, activation: str, inputs: bool, neurons: int | None = None
    ) -> Candidate:
        """Stage 1, and the projection that stage 2 starts from. The recipe has the last word."""
        frame, recipe = memory.frame, self.recipe
        neurons = self._neurons(memory) if neurons is None else neurons
        activation = activation if recipe.activation == "auto" else recipe.activation
        reads, fits = frame.m + frame.p * self._sees_input(inputs), []
        for fold in self.folds:
            trainer = self.trainer(memory, fold)
            fit = trainer.first_stage(activation, neurons, reads, self.second and neurons > 0)
            fits.append(trainer.projected(fit) if self.second else fit)
        return _logged(Candidate(memory, tuple(fits)))

    def widened(self, candidate: Candidate) -> Candidate:
        """With twice the neurons, or its first ones, idle so far."""
        net = candidate.fits[0].net
        reads = net.reads if len(net.W) else net.frame.m + net.frame.p * self._sees_input(True)
        W = random_layer(reads, len(net.W) or self._neurons(candidate.memory), 1.0, self.rng)
        fits = tuple(replace(fit, net=fit.net.widened(W)) for fit in candidate.fits)
        return replace(candidate, fits=fits)

    def begun(self, candidate: Candidate) -> Candidate:
        """Briefly through stage 2. A long horizon is approached through a short one."""
        steps, iterations = self._steps(candidate), -(-self.recipe.iterations // 4)
        horizons = (steps // 7, steps) if steps >= 70 else (steps,) * 2
        return self._trained(
            candidate, [self._effort(candidate, k, FEW_ROWS, iterations) for k in horizons]
        )

    def continued(self, candidate: Candidate, rows: int, iterations: int) -> Candidate:
        return self._trained(candidate, self._rounds(candidate, rows, iterations))

    def on_all_data(self, candidate: Candidate) -> Fit:
        """The fold's fit that does best on the whole record, trained further on all of it."""
        trainer = self.trainer(candidate.memory, None)
        fit = min(map(trainer.judged, candidate.fits), key=lambda one: one.error)
        if not self.second or fit.error < selection.EXACT:
            return fit
        if len(candidate.memory.samples) < FEW_ROWS:  # else training saw only a sample anyway
            rounds = self._rounds(candidate, FEW_ROWS, 2 * self.recipe.iterations)
            fit = trainer.second_stage(replace(fit, prior=None), rounds)
        return trainer.as_projection(fit)

    def _trained(self, candidate: Candidate, efforts: list[Effort]) -> Candidate:
        if not self.second or candidate.error < selection.EXACT:
            return candidate
        fits = tuple(
            self.trainer(candidate.memory, fold).second_stage(fit, efforts)
            for fold, fit in zip(self.folds, candidate.fits, strict=True)
        )
        return _logged(replace(candidate, fits=fits))

    def _rounds(self, candidate: Candidate, rows: int, iterations: int) -> list[Effort]:
        """Fitted starts can hide a model's slow errors, so a stable one ends on longer windows."""
        steps = self._steps(candidate)
        last = min(4 * steps, max(steps, rows // 8)) if self.stable else steps
        return [self._effort(candidate, k, rows, -(-iterations // 2)) for k in (steps, last)]

    def _effort(self, candidate: Candidate, steps: int, rows: int, iterations: int) -> Effort:
        """A large network gets fewer rows, as far as is safe, and then fewer iterations."""
        net, allowed = candidate.fits[0].net, ROUND / len(self.folds)
        least = min(rows, READINGS_PER_WEIGHT * candidate.weights // net.frame.n)
        rows = max(
            min(rows, int(rows * allowed / (iterations * work(net, rows) + 1))), least, 4 * steps
        )
        rows = min(rows, 2 * len(candidate.memory.samples) - 1)
        return Effort(steps, rows, min(iterations, max(int(allowed / work(net, rows)), 2)))

    def _steps(self, candidate: Candidate) -> int:
        """In a training window: many more than there are hidden states to fit at its start."""
        steps = max(self.horizon, 20 * candidate.memory.frame.hidden)
        return min(steps, self._steps_to_grow(MOST_GROWTH), candidate.memory.samples.longest)

    def _steps_to_grow(self, factor: float) -> int:
        return max(int(np.log(factor) / np.log(max(self.radius, 1 + 1e-9))), 5)

    def _sees_input(self, proposed: bool) -> bool:
        return proposed if self.recipe.inputs == "auto" else bool(self.recipe.inputs)

    def _neurons(self, memory: Memory) -> int:
        frame = memory.frame
        each = frame.m + frame.p + 1 + frame.order
        by_data = len(memory.samples) * frame.n // (READINGS_PER_WEIGHT * each)
        neurons = self.recipe.hidden or max(min(8 + 4 * frame.n, 64, by_data), 3)
        if (weights := neurons * each + frame.order * (frame.m + frame.p + 1)) > MOST_WEIGHTS:
            if frame.hidden and not self.recipe.hidden:
                return max(neurons - (weights - MOST_WEIGHTS) // each - 1, 1)
            raise SettingError(
                f"This network is too large: {weights:,} weights, where memory and time allow "
                f"{MOST_WEIGHTS:,}. Use fewer delays, states or hidden neurons, or EDMD."
            )
        return neurons


def _logged(candidate: Candidate) -> Candidate:
    log.debug("%s", candidate)
    return candidate
