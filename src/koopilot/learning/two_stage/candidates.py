"""One design of model, fitted once for every fold of the record."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch

from koopilot.errors import SettingError
from koopilot.learning.linear.process import Process
from koopilot.learning.linear.subspace import READINGS_PER_WEIGHT
from koopilot.learning.memory import ModelMemory
from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.fitted import Fit
from koopilot.learning.two_stage.networks import SPREAD, Layer, Neurons
from koopilot.learning.two_stage.setting import Folds, Setting
from koopilot.learning.two_stage.training import Effort, Trainer

log = logging.getLogger(__name__)
MOST_WEIGHTS, MOST_NEURONS = 5000, 64  # the normal equations then take 200 MB
MOST_LINEAR_WEIGHTS = 1000  # about 30 states
LONG = 4  # horizons: a window in which a filter settles, and a slow drift shows
MOST_WORK = 1.5e11  # multiplications in one descent: about 4 s on one core
PRICE = 1.05  # of twice the size. Validation gains less than this from a change of seed alone
WINDOWS = 8  # the fewest in a descent, so that no one stretch of the record decides it
PATIENCE = 2  # validations without a gain
RECOVERING = 0.95  # an iterate this much below the one before is given time, though not the best
FILTER_ROWS, FILTER_ITERATIONS = 3000, 4  # a filter has few weights, and starts near its best


class Design(NamedTuple):
    activation: str
    sees_input: bool
    spread: float = SPREAD
    neurons: int | None = None  # None follows the plant and the data


@dataclass(frozen=True, eq=False)
class Candidate:
    """
    filtered: whether stage 2 last trained it on innovations, and not on free runs.
    process: the transfer functions that it is, if it is those.
    """

    trainers: tuple[Trainer, ...]
    fits: tuple[Fit, ...]
    filtered: bool = False
    process: Process | None = None

    @classmethod
    def of(
        cls, setting: Setting, memory: ModelMemory, start: Callable[[Trainer], Fit], folds: Folds
    ) -> "Candidate":
        trainers = tuple(Trainer(setting, memory, fold) for fold in folds)
        return cls(trainers, tuple(map(start, trainers))).logged("start")

    @classmethod
    def of_process(cls, setting: Setting, process: Process, folds: Folds) -> "Candidate":
        def start(trainer: Trainer) -> Fit:
            whole = trainer.fold is None
            transfers = process.on_all_data if whole else process.without(trainer.parts[1])
            return trainer.given(process.realisation.operator(transfers))

        found = cls.of(setting, process.realisation.memory, start, folds)
        return replace(found, filtered=True, process=process).with_filter().logged("process")

    @property
    def setting(self) -> Setting:
        return self.trainers[0].setting

    @property
    def memory(self) -> ModelMemory:
        return self.trainers[0].memory

    @property
    def error(self) -> float:
        return float(np.mean([fit.error for fit in self.fits]))

    @property
    def free_error(self) -> float:
        return float(np.mean([fit.free_error for fit in self.fits]))

    @property
    def size(self) -> float:
        """Reading the input and a dead time count extra, since each is easily found by mistake."""
        net = self.fits[0].net
        weights = self.process.size if self.process else net.size
        depth = net.frame.order + np.log2(1 + max(self.memory.dead_time, 0))
        return weights * (1 + net.sees_input) * depth

    @property
    def price(self) -> float:
        """Lower with several outputs, since the others dilute a gain in one."""
        return float(PRICE ** (self.setting.record.frame.n**-0.5))

    @property
    def neurons(self) -> int:
        return self.fits[0].net.layer.size

    @property
    def design(self) -> Design:
        net = self.fits[0].net
        return Design(net.layer.activation, net.sees_input, neurons=self.neurons)

    @property
    def unwieldy(self) -> bool:
        """Such a linear model gains a few percent from stage 2, at several times `MOST_WORK`."""
        return not self.neurons and self.fits[0].net.size > MOST_LINEAR_WEIGHTS

    @property
    def in_stage_2(self) -> bool:
        return "stage2" in self.fits[0].losses

    def each(self, change: Callable[[Trainer, Fit], Fit]) -> "Candidate":
        return replace(self, fits=tuple(map(change, self.trainers, self.fits)))

    def with_neurons(self, design: Design) -> "Candidate":
        """The same predictor with its first neurons, or twice as many. They are idle so far."""

        def grown(trainer: Trainer, fit: Fit) -> Fit:
            layer, old = new_layer(trainer, design), fit.net.layer
            if self.neurons:
                layer = old.with_weights(torch.cat([old.W, layer.W]))  # type: ignore[list-item, operator]
            return replace(fit, net=fit.net.with_layer(layer), prior=None)

        return replace(self.each(grown), process=None)

    def with_filter(self) -> "Candidate":
        if not self.setting.recipe.disturbance:
            return self.each(Trainer.judged)
        effort = self.effort(True, LONG, FILTER_ROWS, FILTER_ITERATIONS)
        return self.each(lambda trainer, fit: trainer.judged(trainer.with_filter(fit, effort)))

    def trained(self, *efforts: Effort) -> "Candidate":
        """After these descents of stage 2, all folds in step, at the best validated iterate.

        A fold that chose its own stop would flatter the wildest networks, which offer the most
        choice. If no iterate beats the start, this candidate is kept.
        """
        free = not efforts[0].filtered
        first = self.each(lambda trainer, fit: trainer.judged(fit, True)) if free else self
        last = best = first
        for effort in efforts:
            descents = [
                one.second_stage(fit, effort)
                for one, fit in zip(self.trainers, last.fits, strict=True)
            ]
            idle = 0
            for moved in zip_longest(*descents):
                fits = tuple(
                    trainer.judged(new, free) if new else old
                    for trainer, new, old in zip(self.trainers, moved, last.fits, strict=True)
                )
                before, last = last, Candidate(self.trainers, fits, effort.filtered)
                idle = 0 if last.error < max(best.error, RECOVERING * before.error) else idle + 1
                best = last if last.error < best.error else best
                if idle == PATIENCE:
                    break
        best = self if best is first else best.with_filter() if free else best
        best = best if best.error < self.error else self
        fits = tuple(replace(a, losses=b.losses) for a, b in zip(best.fits, last.fits, strict=True))
        return replace(best, fits=fits).logged(str(efforts[-1]))

    def effort(self, filtered: bool, horizons: float, rows: int, iterations: int) -> Effort:
        """A large network gets fewer rows, as far as is safe, and then fewer iterations."""
        net, samples = self.fits[0].net, self.memory.samples
        order, n = net.frame.order, net.frame.n
        # J'J, the sensitivities and the run itself, each weighted by the time that it takes.
        per_row = (
            net.size * (n * net.size + 5 * order * net.layout.remembered + 80 * order) + 40_000
        )
        affordable = MOST_WORK / len(self.fits) / per_row
        least = min(rows, READINGS_PER_WEIGHT * net.size // n)
        rows = max(
            min(rows, int(affordable / iterations)),
            least,
            3 * self.setting.horizon * (not filtered),
        )
        rows = min(rows, 2 * len(samples) - 1)
        # A window has many more steps than there are hidden states to fit at its start.
        steps = max(round(horizons * self.setting.horizon), 10 * self.memory.hidden, 1)
        steps = min(
            steps, max(rows // WINDOWS, self.setting.horizon * (not filtered), 10), samples.longest
        )
        return Effort(steps, rows, min(iterations, max(int(affordable / rows), 2)), filtered)

    def logged(self, what: str) -> "Candidate":
        self.setting.progress.update()
        log.debug("%s: %s", what, self)
        return self

    def __str__(self) -> str:
        ages = [tap.age for tap in self.memory.taps]
        return (
            f"error {self.error:.4g}, in free run {self.free_error:.3g}; {self.memory.hidden} "
            f"hidden states, inputs of ages {ages}, {self.neurons} neurons"
        )


def new_layer(trainer: Trainer, design: Design) -> Layer:
    """Random neurons, or the user's module. The recipe has the last word."""
    setting, layout = trainer.setting, trainer.layout
    recipe, frame = setting.recipe, layout.frame
    columns = width(trainer, design)
    if callable(recipe.features):
        return Layer(networks.built("features", recipe.features, columns, setting.rng), columns)
    # A short record gets more, which vary less with the seed and are cheap there.
    usual = min(8 + 4 * frame.n + 12 * setting.short, MOST_NEURONS)
    each, linear = columns + 1 + frame.order, frame.order * layout.linear
    needed = recipe.hidden or (
        0 if frame.hidden else usual
    )  # the user did not ask for hidden states
    if needed and (weights := needed * each + linear) > MOST_WEIGHTS:
        raise SettingError(
            f"This network is too large: {weights:,} weights, where memory and time allow "
            f"{MOST_WEIGHTS:,}. Use fewer delays, states or hidden neurons, or EDMD."
        )
    size = design.neurons or recipe.hidden or min(usual, max((MOST_WEIGHTS - linear) // each, 1))
    return Neurons.random(
        design.activation, columns, size, design.spread, setting.rng, layout.angles
    )


def width(trainer: Trainer, design: Design) -> int:
    """How many entries of w the neurons read."""
    return len(trainer.layout.read) - trainer.layout.frame.p * (not design.sees_input)
