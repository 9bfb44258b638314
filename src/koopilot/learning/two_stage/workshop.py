"""Making and training candidates, each with as much effort as the record and the budget allow."""

import logging
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from koopilot.data.samples import FOLDS, Samples
from koopilot.errors import SettingError
from koopilot.learning import selection
from koopilot.learning.recipe import Recipe
from koopilot.learning.two_stage.budget import TOTAL, Budget, work
from koopilot.learning.two_stage.candidate import Candidate, dies_out, trained_together
from koopilot.learning.two_stage.memory import READINGS_PER_WEIGHT, Memory, swing
from koopilot.learning.two_stage.network import SPREAD, random_layer
from koopilot.learning.two_stage.training import Effort, Fit, Trainer

log = logging.getLogger(__name__)
MOST_WEIGHTS, MOST_NEURONS = 5000, 64
HELD_OUT = 800  # rows to validate on; a shorter record takes more folds to get them
SHORT_WINDOW = 20  # steps, for a memory of recent readings
SWINGS = 4  # the least that a window spans
MOST_GROWTH = 20.0  # of an unstable mode over a window
FEW_ROWS, MANY_ROWS, ALL_ROWS = 5000, 24_000, 100_000  # in the windows of one loss
WENT_WRONG = 1.5  # times the error that the last training began with
ROUND = TOTAL / 8  # the most work in one round of stage 2


class Design(NamedTuple):
    activation: str
    sees_input: bool


RESTARTS = (
    Design("sin", False),
    Design("sin", True),
    Design("swish", True),
    Design("swish", False),
)


class Workshop:
    """`samples` are standardised. Without a `second` stage, candidates end at stage 1."""

    def __init__(
        self, samples: Samples, recipe: Recipe, constant: bool, second: bool, seed: int
    ) -> None:
        self.recipe, self.constant, self.second = recipe, constant, second
        self.rng, self.budget = np.random.default_rng(seed), Budget()
        self.folds = range(int(np.clip(round(HELD_OUT * FOLDS / len(samples)), 1, FOLDS)))
        self.designs = list(islice(cycle(RESTARTS), recipe.restarts or len(RESTARTS)))
        self.horizon = recipe.horizon
        if recipe.horizon == Recipe.horizon:
            self.horizon = max(recipe.horizon, SWINGS * swing(samples))
        self.radius = 1.0  # of the plant, once a linear model has told it
        self._longest = samples.longest

    @property
    def stable(self) -> bool:
        """Whether the record shows it: a run must be long enough to forget its start."""
        return dies_out(self.radius, self._longest)

    @property
    def short(self) -> bool:
        """Whether the record is cross-validated."""
        return len(self.folds) > 1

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
        neurons = self._neurons(memory) if neurons is None else neurons
        activation = self._activation(activation)
        reads, fits = self._reads(memory, inputs), []
        for fold in self.folds:
            trainer = self.trainer(memory, fold)
            fit = trainer.first_stage(activation, neurons, reads, self.second and neurons > 0)
            fits.append(trainer.projected(fit) if self.second else fit)
        return _logged(Candidate(memory, tuple(fits)))

    def awakened(self, linear: Candidate, activation: str, inputs: bool) -> Candidate:
        """A linear candidate with its first neurons, idle so far."""
        reads = self._reads(linear.memory, inputs)
        W = random_layer(reads, self._neurons(linear.memory), SPREAD, self.rng)
        return linear.with_neurons(W, self._activation(activation))

    def widened(self, candidate: Candidate) -> Candidate:
        """With twice the neurons, the new ones idle so far."""
        net = candidate.fits[0].net
        W = random_layer(net.reads, len(net.W), SPREAD, self.rng)
        return candidate.with_neurons(W, net.activation)

    def begun(self, candidate: Candidate) -> Candidate:
        """Briefly through stage 2. From stage 1, a long horizon is approached by a short one."""
        steps, iterations = self._steps(candidate), -(-self.recipe.iterations // 4)
        if "stage2" in candidate.fits[0].losses:
            return self.continued(candidate, FEW_ROWS, 2 * iterations)
        horizons = (steps // 7, steps) if steps >= 70 else (steps,) * 2
        return self._trained(
            candidate, [self._effort(candidate, k, FEW_ROWS, iterations) for k in horizons]
        )

    def continued(self, candidate: Candidate, rows: int, iterations: int) -> Candidate:
        return self._trained(candidate, self._rounds(candidate, rows, iterations))

    def on_all_data(self, candidate: Candidate) -> Fit:
        """The fold's fit that does best on the whole record, trained further on all of it.

        Nothing validates this step. A long record gains little from it, and takes it only if the
        plant is stable: on any other, errors that the data leave open add up over a run.
        """
        trainer = self.trainer(candidate.memory, None)
        fit = min(map(trainer.judged, candidate.fits), key=lambda one: one.error)
        if not self.second or fit.error < selection.EXACT:
            return fit
        size = len(candidate.memory.samples)
        if size < FEW_ROWS or (self.stable and self.worth_more(candidate)):
            rows = int(np.clip(size, FEW_ROWS, ALL_ROWS))
            rounds = self._rounds(candidate, rows, 2 * self.recipe.iterations)
            last = fit
            for effort in rounds:
                *_, last = last, *trainer.second_stage(last, effort)
            fit = last if last.error < WENT_WRONG * fit.error else fit
        return trainer.as_projection(fit)

    def worth_more(self, candidate: Candidate) -> bool:
        return candidate.error > selection.GOOD_ENOUGH and self.budget.below(0.85)

    def _trained(self, candidate: Candidate, efforts: list[Effort]) -> Candidate:
        if not self.second or candidate.error < selection.EXACT:
            return candidate
        trainers = [self.trainer(candidate.memory, fold) for fold in self.folds]
        return _logged(replace(candidate, fits=trained_together(trainers, candidate.fits, efforts)))

    def _rounds(self, candidate: Candidate, rows: int, iterations: int) -> list[Effort]:
        """Fitted starts can hide a model's slow errors, so a stable one ends on longer windows."""
        steps = last = self._steps(candidate)
        if self.stable and not candidate.memory.recent:
            last = min(4 * steps, max(steps, rows // 8))
        return [self._effort(candidate, k, rows, -(-iterations // 2)) for k in (steps, last)]

    def _effort(self, candidate: Candidate, steps: int, rows: int, iterations: int) -> Effort:
        """A large network gets fewer rows, as far as is safe, and then fewer iterations."""
        net, allowed = candidate.fits[0].net, ROUND / len(self.folds)
        least = min(
            rows, READINGS_PER_WEIGHT * len(net.weights) * (1 + net.sees_input) // net.frame.n
        )
        rows = max(
            min(rows, int(rows * allowed / (iterations * work(net, rows) + 1))), least, 4 * steps
        )
        rows = min(rows, 2 * len(candidate.memory.samples) - 1)
        return Effort(steps, rows, min(iterations, max(int(allowed / work(net, rows)), 2)))

    def _steps(self, candidate: Candidate) -> int:
        """In a training window: many more than there are hidden states to fit at its start."""
        steps = max(self.horizon, 20 * candidate.memory.frame.hidden)
        if candidate.memory.recent:
            steps = min(steps, SHORT_WINDOW)
        return min(steps, self._steps_to_grow(MOST_GROWTH), candidate.memory.samples.longest)

    def _steps_to_grow(self, factor: float) -> int:
        return max(int(np.log(factor) / np.log(max(self.radius, 1 + 1e-9))), 5)

    def _activation(self, proposed: str) -> str:
        return proposed if self.recipe.activation == "auto" else self.recipe.activation

    def _reads(self, memory: Memory, inputs: bool) -> int:
        """How many entries of [s, v] the neurons read."""
        inputs = inputs if self.recipe.inputs == "auto" else bool(self.recipe.inputs)
        return memory.frame.m + memory.frame.p * inputs

    def _neurons(self, memory: Memory) -> int:
        """On a short record there are more, which vary less with the seed and are cheap there."""
        frame, usual = memory.frame, min(8 + 4 * memory.frame.n, MOST_NEURONS)
        each, linear = frame.m + frame.p + 1 + frame.order, frame.order * (frame.m + frame.p + 1)
        searched = frame.hidden or memory.recent  # then the user did not ask for this size
        needed = self.recipe.hidden or (0 if searched else usual)
        if needed and (weights := needed * each + linear) > MOST_WEIGHTS:
            raise SettingError(
                f"This network is too large: {weights:,} weights, where memory and time allow "
                f"{MOST_WEIGHTS:,}. Use fewer delays, states or hidden neurons, or EDMD."
            )
        room = max((MOST_WEIGHTS - linear) // each, 1)
        return self.recipe.hidden or min(usual + 12 * self.short, MOST_NEURONS, room)


def _logged(candidate: Candidate) -> Candidate:
    log.debug("%s", candidate)
    return candidate
