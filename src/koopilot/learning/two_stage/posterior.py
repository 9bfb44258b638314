"""Predictors that explain the record about as well as the trained one (Laplace's approximation)."""

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Array
from koopilot.learning.doubt import PLAUSIBLE, Draw, Tangent
from koopilot.learning.memory import Tap, earliest_ages
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.stage2 import TOGETHER, MultiStepFit

DAMPINGS = np.logspace(-10, 0, 6)


class Posterior:
    """About a point of stage 2, on a training record of so many rows."""

    def __init__(self, point: MultiStepFit, rows: int, rng: np.random.Generator) -> None:
        self.point, self.rng = point, rng
        self.readings = rows * point.net.frame.n / (1 if point.aim.filtered else TOGETHER)

    def nearby(self, count: int, share: float) -> list[Predictor]:
        """Each lies only this share of the way to a draw."""
        steps = next(
            steps for damping in DAMPINGS if (steps := self._steps(count, damping)) is not None
        )
        return [self._moved(share * step) for step in steps]

    def plausible(self, count: int) -> list[Predictor]:
        """Whole draws. Along what the data leave open the loss soon bends, so those are damped."""
        point, found = self.point, [self.point.net] * count
        for damping in DAMPINGS:
            if (steps := self._steps(count, damping)) is not None:
                found = [self._moved(step) for step in steps]
                rises = [
                    point.aim.loss(net, point.start)[0].item() - point.loss for net in found[:3]
                ]
                if np.max(rises) * self.readings < PLAUSIBLE * point.size:
                    break
        return found

    def _steps(self, count: int, damping: float) -> Tensor | None:
        """In the plant's weights, with the filter held. None if the curvature is not positive."""
        point, size = self.point, self.point.size
        ridge = point.penalty + damping * point.metric
        factor, failed = torch.linalg.cholesky_ex(
            (point.curvature.hessian + ridge.diag())[:size, :size]
        )
        normal = torch.tensor(self.rng.normal(size=(size, count))) / np.sqrt(self.readings)
        return None if failed else torch.linalg.solve_triangular(factor.T, normal, upper=True).T

    def _moved(self, step: Tensor) -> Predictor:
        return self.point.net.with_plant_moved(step)


def tangents(net: Predictor, taps: tuple[Tap, ...], rest: Array, dead_times: Array) -> Draw:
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
    return [Tangent(A, B, i, 0, dead_times[i], earliest_ages(taps)) for i in range(frame.n)]
