"""Predictors that explain the record about as well as the trained one (Laplace's approximation)."""

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Array
from koopilot.learning.linearisation import Linearisation
from koopilot.learning.structure import Tap, earliest_ages
from koopilot.learning.two_stage.loss import Evaluation
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.uncertainty import PLAUSIBLE, Draw

DAMPINGS = np.logspace(-10, 0, 6)


class Posterior:
    """Normal about this point of stage 2, with the loss's curvature as its precision."""

    def __init__(self, at: Evaluation, rng: np.random.Generator) -> None:
        self.at, self.rng, self.size = at, rng, len(at.whitening.weights)

    def nearby(self, count: int, share: float) -> list[Predictor]:
        """Each lies only this share of the way to a sample."""
        steps = next(
            steps for damping in DAMPINGS if (steps := self._steps(count, damping)) is not None
        )
        return [self._moved(share * step) for step in steps]

    def plausible(self, count: int) -> list[Predictor]:
        """Whole samples, damped along what the data leave open: there the loss soon bends."""
        at, found = self.at, [self.at.net] * count
        for damping in DAMPINGS:
            if (steps := self._steps(count, damping)) is not None:
                found = [self._moved(step) for step in steps]
                rises = [Evaluation(at.loss, net, at.start).value - at.value for net in found[:3]]
                if max(rises) * at.loss.independent < PLAUSIBLE * self.size:
                    break
        return found

    def _steps(self, count: int, damping: float) -> Tensor | None:
        """In the plant's weights, with the filter held. None if the curvature is not positive."""
        at, size = self.at, self.size
        precision = (at.curvature.hessian + (damping * at.metric).diag())[:size, :size]
        factor, failed = torch.linalg.cholesky_ex(precision * at.loss.independent)
        normal = torch.tensor(self.rng.normal(size=(size, count)))
        return None if failed else torch.linalg.solve_triangular(factor.T, normal, upper=True).T

    def _moved(self, step: Tensor) -> Predictor:
        return self.at.net.with_plant_moved(self.at.free, step)


def linearisations(net: Predictor, taps: tuple[Tap, ...], rest: Array, dead_times: Array) -> Draw:
    """At its equilibrium nearest `rest`, a row [s, v]. `dead_times` (n, p) are only passed on."""
    frame, layout, w = net.frame, net.layout, torch.tensor(rest)[None]
    for _ in range(2):
        read = layout.arguments(w[:, : frame.m], w[:, frame.m :])
        step = layout.shift.clone()
        step[: frame.order] = net.jacobian(read)[0]
        A, B = np.hsplit(np.nan_to_num(step.numpy()), [frame.m])
        motion = np.nan_to_num(np.pad(net.change(read)[0].numpy(), (0, frame.m - frame.order)))
        w[0, : frame.m] += torch.tensor(np.linalg.lstsq(np.eye(frame.m) - A, motion, rcond=1e-4)[0])
    B = B @ np.eye(dead_times.shape[1])[[tap.input for tap in taps]]
    ages = earliest_ages(taps)
    return [Linearisation(A, B, i, 0, 0 * ages, dead_times[i], ages) for i in range(frame.n)]
