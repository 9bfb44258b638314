"""One design of model, fitted once for every fold of the record, and its errors there."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopilot.learning import progress
from koopilot.learning.selection import Errors
from koopilot.learning.structure import Structure
from koopilot.learning.two_stage.fitted import Fit
from koopilot.learning.two_stage.problem import Problem, Split
from koopilot.learning.two_stage.stage2 import Descent
from koopilot.learning.two_stage.validation import Validation, strays
from koopilot.learning.windows import score

log = logging.getLogger(__name__)
PROCESS, ARX, NARX = "process model", "ARX", "polynomial NARX"  # these get no stage 2
LINEAR, SPARSE, SHARED = "linear model", "sparse network", "shared network"


@dataclass(frozen=True, eq=False)
class Candidate:
    """
    start: its stage 1.
    descent: the last one of stage 2 that improved it.
    parameters: their number, if it has fewer than its predictor has weights.
    """

    family: str
    start: Callable[[Split], Fit]
    fits: tuple[Fit, ...]
    descent: Descent | None = None
    parameters: int | None = None

    @classmethod
    def of(
        cls, family: str, start: Callable[[Split], Fit], problem: Problem, structure: Structure
    ) -> "Candidate":
        return cls(family, start, tuple(map(start, problem.splits(structure))))

    @property
    def problem(self) -> Problem:
        return self.fits[0].split.problem

    @property
    def structure(self) -> Structure:
        return self.fits[0].split.structure

    @property
    def size(self) -> int:
        """The weights that were fitted, those of the operator that came out as zero included."""
        sizes = [
            fit.prior.size
            + int((~fit.net.parts(fit.prior.free)[1][:, : fit.net.layout.linear]).sum())
            for fit in self.fits
        ]
        weights = self.parameters or round(np.mean(sizes))
        return weights + sum(tap.age > 0 for tap in self.structure.taps)

    @property
    def linear(self) -> bool:
        return not any(fit.net.layer.size for fit in self.fits)

    @property
    def trainable(self) -> bool:
        return self.problem.two_stages and self.family in (LINEAR, SPARSE, SHARED)

    @cached_property
    def validations(self) -> list[Validation]:
        return [Validation(fit.with_stable_filter()) for fit in self.fits]

    @cached_property
    def errors(self) -> Errors:
        errors = Errors.joined([one.errors() for one in self.validations])
        progress.step(self.family)
        log.debug("%.3f, free %.3g: %s %s", errors.criterion, self.free_error, self, self.descent)
        return errors

    @cached_property
    def free_run(self) -> Errors:
        """Those of the longest horizon alone."""
        return Errors.joined([one.errors(forecasts=False) for one in self.validations])

    @cached_property
    def free_error(self) -> float:
        return float(np.mean([score(one.free_residuals, one.mask) for one in self.validations]))

    @cached_property
    def strays(self) -> bool:
        """On most of the folds."""
        return 2 * sum(map(strays, self.fits)) > len(self.fits)

    def each(self, change: Callable[[Fit], Fit]) -> "Candidate":
        return replace(self, fits=tuple(map(change, self.fits)))

    def __str__(self) -> str:
        net, late = self.fits[0].net, self.structure.dead_time
        parts = [self.family, f"order {net.frame.order}"]
        if net.frame.delays:
            parts[1] = f"{net.frame.delays} delays"
        if late > 0:
            parts.append(f"dead time {late}")
        if self.family in (SPARSE, SHARED):
            neurons = f"{net.layer.size} {net.layer.activation} neurons"
            parts.append(f"{neurons} that see the input" if net.sees_input else neurons)
        if self.family == NARX:
            parts.append(f"{net.layer.size} products")
        if self.descent:
            parts.append("stage 2")
        return ", ".join(parts)
