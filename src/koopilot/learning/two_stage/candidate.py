"""One design of model, fitted once for every fold of the record."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from koopilot.checks import Array
from koopilot.learning.two_stage.memory import Memory
from koopilot.learning.two_stage.training import Effort, Fit, Trainer

FORGOTTEN = 0.05  # what is left of a mode that has died out
PATIENCE = 5  # validations without a gain
Fits = tuple[Fit, ...]


@dataclass(frozen=True, eq=False)
class Candidate:
    memory: Memory
    fits: Fits

    @property
    def error(self) -> float:
        return _error(self.fits)

    @cached_property
    def size(self) -> float:
        """The weights that the data decided, times the order, as in the cost of a filter's step.

        It doubles for each thing that is easily found by mistake. In closed loop the input mirrors
        the state, so that feedthrough, or neurons that read the input, can learn the controller.
        An input with a dead band can seem late. A slow sweep can seem a sharp resonance.
        """
        net, timing = self.fits[0].net, self.memory.timing
        weights = float(np.mean([fit.determined or len(fit.net.weights) for fit in self.fits]))
        doubts = timing.feedthrough, net.sees_input, any(timing.dead_times), self._rings_on
        return max(weights, 1) * net.frame.order * 2.0 ** sum(doubts)

    @property
    def _rings_on(self) -> bool:
        """Whether a resonance outlasts the record, which can then not have shown its decay."""
        run, slowest = self.memory.samples.longest, []
        for fit in self.fits:
            poles = fit.net.poles
            swinging = np.angle(poles) > 2 * np.pi / run  # once in a run, at least
            slowest.append(np.abs(poles[swinging]).max(initial=0))
        return not dies_out(float(np.median(slowest)), run)

    @property
    def outputs(self) -> int:
        return self.memory.frame.n

    @property
    def radius(self) -> float:
        """The spectral radius of its linear part."""
        return float(np.median([np.abs(fit.net.poles).max() for fit in self.fits]))

    def with_neurons(self, W: Array, activation: str) -> "Candidate":
        """The same predictor, with these neurons added and idle so far."""
        fits = tuple(
            replace(fit, net=replace(fit.net, activation=activation).widened(W), prior=None)
            for fit in self.fits
        )
        return replace(self, fits=fits)

    def __str__(self) -> str:
        net = self.fits[0].net
        layer = f"{len(net.W)} {net.activation} neurons{' on the input too' * net.sees_input}"
        memory = (
            f"{net.frame.hidden} hidden, {net.frame.delays} delays, {tuple(self.memory.timing)}"
        )
        return f"{self.error:.3g}, {self.size:.0f}: {memory}, {layer}"


def trained_together(trainers: list[Trainer], fits: Fits, efforts: list[Effort]) -> Fits:
    """Stage 2 on all the folds in step, stopped where they validate best on average.

    A fold that chose its own stop would flatter the wildest networks, which offer the most choice.
    """
    best = fits
    for effort in efforts:
        idle = 0
        rounds = [one.second_stage(fit, effort) for one, fit in zip(trainers, fits, strict=True)]
        for moved in zip_longest(*rounds):
            before, fits = fits, tuple(new or old for new, old in zip(moved, fits, strict=True))
            idle = 0 if _error(fits) < min(_error(best), _error(before)) else idle + 1
            best = min(best, fits, key=_error)
            if idle == PATIENCE:
                break
    return tuple(
        replace(kept, losses={"stage2": []} | last.losses, determined=last.determined)
        for kept, last in zip(best, fits, strict=True)
    )


def dies_out(radius: float, run: int) -> bool:
    """Within the first half of a run so long."""
    return bool(radius < FORGOTTEN ** (2 / run))


def _error(fits: Fits) -> float:
    return float(np.mean([fit.error for fit in fits]))
