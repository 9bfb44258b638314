"""Stage 2 (Problem 3): features and test functions together, on the error along whole windows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopilot.data.samples import Pairs
from koopilot.learning.layers import tensors
from koopilot.learning.two_stage import networks, recurrence
from koopilot.learning.two_stage.marquardt import Linearisation, gram
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.projector import Projector
from koopilot.learning.two_stage.recurrence import Batch, Run

BLOCK = 400_000  # entries of the Jacobian built at a time
TOGETHER = 15  # free-run errors drift, so that so many of them say as much as one innovation
LEAST_VARIANCE = 1e-18


@dataclass(frozen=True, eq=False)
class Objective:
    """The negative log posterior for each reading, given windows of the record.

    anchor: what is known of each window's start, [s, d]. With `starts` it is only a guess.
    filtered: whether the errors are innovations, and the filter is learned. If not, they are those
        of a free run, and all outputs share one variance.
    prior: None holds the plant still, so that only the filter is learned.
    share: of the training record that one reading is, times the recipe's ridge.
    burn_in: the first steps of each window, which do not count while the filter settles.
    beside: single steps off the surface that the readings are tied to, if they are.
    """

    batch: Batch
    anchor: Tensor
    filtered: bool
    starts: bool
    prior: Prior | None
    share: float
    burn_in: int = 0
    beside: Pairs | None = None

    def loss(self, net: Predictor, start: Tensor) -> tuple[Tensor, Tensor, Run]:
        """Also each output's variance, and the run."""
        n, offset = net.frame.n, start - self.anchor
        ran = recurrence.run(net, start, self.batch, self.filtered)
        # A window's first reading is one more error.
        errors = torch.cat([offset[:, None, :n], ran.errors[:, self.burn_in :]], dim=1)
        squares = errors.square().sum((0, 1))
        if self.beside:
            squares = squares + recurrence.run(net, *self.single_steps, False).errors.square().sum(
                (0, 1)
            )
        variances = squares / self.count + LEAST_VARIANCE
        variances = variances if self.filtered else variances.mean().expand(n)
        loss = variances.log().mean() + self._on_hidden(n) * offset[:, n:-n].square().sum()
        if self.prior is not None:
            strayed = networks.flat(net.plant_weights) - self.prior.centre
            loss = loss + self.penalty(n) @ strayed.square()
        return loss, variances.detach(), ran

    @cached_property
    def count(self) -> int:
        return int((self.batch.lengths - self.burn_in).clip(0).sum()) or 1

    @cached_property
    def single_steps(self) -> tuple[Tensor, Batch]:
        """The pairs `beside` the data, as windows."""
        assert self.beside
        s, v, following = tensors(*self.beside)
        return torch.cat([s, 0 * s], dim=1), Batch(
            v[:, None], following[:, None], np.ones(len(s), int)
        )

    def penalty(self, n: int) -> Tensor:
        assert self.prior is not None
        return (1 if self.filtered else TOGETHER) * self.share / n / self.prior.variances

    def trust(self, net: Predictor, variances: Tensor) -> Tensor:
        """The curvature that `loss` puts on x_0 directly."""
        n, first = net.frame.n, 1 / (net.frame.n * self.count * variances)
        hidden = first.new_full((net.frame.hidden,), self._on_hidden(n))
        return torch.cat([first, hidden])

    def _on_hidden(self, n: int) -> float:
        """A hidden state is known only to lie within its spread."""
        return TOGETHER / (n * self.count)


class Curvature(NamedTuple):
    """Half the loss to second order, with each window's start eliminated (a Schur complement).

    After a step in the weights, a start moves by `own - response @ step`.
    """

    hessian: Tensor  # without the prior
    gradient: Tensor
    own: Tensor
    response: Tensor


class MultiStepFit:
    def __init__(
        self, net: Predictor, projector: Projector | None, start: Tensor, aim: Objective
    ) -> None:
        K, L, M = (one.detach().requires_grad_() for one in (net.K, net.L, net.M))
        self.net, self.projector, self.aim = replace(net, K=K, L=L, M=M), projector, aim
        self.start = start.detach().requires_grad_()
        with torch.enable_grad():
            self.value, self.variances, self.ran = aim.loss(self.net, self.start)
        self.loss = self.value.nan_to_num(torch.inf, torch.inf).item()
        self.size = net.size * (aim.prior is not None)  # the plant's weights that are learned

    @cached_property
    def curvature(self) -> Curvature:
        net, aim, n = self.net, self.aim, self.net.frame.n
        weights = net.plant_weights * bool(self.size) + net.filter_weights * aim.filtered
        on_start, *slopes = torch.autograd.grad(self.value, [self.start, *weights])
        gradient, on_start = networks.flat(slopes) / 2, on_start[:, : net.frame.order] / 2
        size, scale = len(gradient), (n * aim.count * self.variances).rsqrt()[:, None]
        hessian, own = gradient.new_zeros(size, size), torch.zeros_like(on_start)
        response = gradient.new_zeros(*own.shape, size)
        stride = max(BLOCK // (self.ran.errors[0].numel() * size), 1)
        for part in (slice(first, first + stride) for first in range(0, len(own), stride)):
            ran = Run(self.ran.errors[part], self.ran.states[part])
            J = recurrence.sensitivities(
                net, ran, aim.batch.part(part), plant=bool(self.size), gains=aim.filtered
            )
            J[:, : aim.burn_in] = 0
            J = J.mul_(scale).flatten(1, 2)
            hessian += gram(J.flatten(0, 1))[:size, :size]
            if aim.starts:
                coupling, on_itself = (J[..., size:].mT @ J).tensor_split([size], dim=2)
                on_itself = on_itself * (1 + 1e-12 * torch.eye(own.shape[1], dtype=J.dtype))
                inverse = torch.linalg.inv_ex(on_itself + aim.trust(net, self.variances).diag())[0]
                own[part], response[part] = (
                    -(inverse @ on_start[part, :, None])[..., 0],
                    inverse @ coupling,
                )
                hessian -= coupling.flatten(0, 1).T @ response[part].flatten(0, 1)
                gradient = gradient + own[part].flatten() @ coupling.flatten(0, 1)
        if aim.beside:
            ran = recurrence.run(net, *aim.single_steps, False)
            J = recurrence.sensitivities(net, ran, aim.single_steps[1], plant=True, gains=False)
            hessian[: self.size, : self.size] += gram((J * scale).flatten(0, 2)[:, : self.size])
        return Curvature(hessian, gradient, own, response)

    @property
    def penalty(self) -> Tensor:
        """The prior's curvature on every weight that is learned."""
        plant = self.aim.penalty(self.net.frame.n) if self.size else self.variances[:0]
        return torch.nn.functional.pad(plant, (0, len(self.curvature.gradient) - self.size))

    def linearise(self) -> Linearisation:
        net, (hessian, gradient, own, response) = self.net, self.curvature
        metric, hessian = self.metric, hessian + self.penalty.diag()
        gains = len(gradient) - self.size
        basis = None if self.projector is None else self.projector.directions()
        if basis is not None:
            basis = torch.block_diag(basis, torch.eye(gains, dtype=basis.dtype))
            hessian, gradient = basis.T @ hessian @ basis, gradient @ basis
            metric = _floored(metric @ basis.square())

        def move(step: Tensor, damping: float) -> MultiStepFit:
            on_plant, on_filter = step.tensor_split([len(step) - gains])
            moved, projector, start = net, self.projector, self.start.detach().clone()
            if projector is not None:
                projector = projector.moved(net, on_plant)
                moved = projector.predictor(net)
            moved = moved.with_filter_moved(on_filter) if gains else moved
            step = step if basis is None else basis @ step
            start[:, : net.frame.order] += own / (1 + damping) - response @ step
            return MultiStepFit(moved, projector, start, self.aim)

        return Linearisation(hessian, gradient, metric, move)

    @property
    def metric(self) -> Tensor:
        """The hidden layer is damped as one, each state's equation as one, and each gain alone."""
        net, diagonal = self.net, self.curvature.hessian.diag()
        if not self.size:
            return _floored(diagonal)
        inner, outer, gains = diagonal.tensor_split([self.size - net.K.numel(), self.size])
        outer = outer.view_as(net.K).mean(1, keepdim=True).expand_as(net.K)
        return torch.cat(
            [_floored(torch.cat([inner.mean().expand_as(inner), outer.flatten()])), _floored(gains)]
        )


def _floored(metric: Tensor) -> Tensor:
    return metric.clip(1e-9 * metric.max().item() + 1e-300) if len(metric) else metric
