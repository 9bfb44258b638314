"""Stage 1 (Problem 2): features under the orthogonal projection, by variable projection."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from koopilot.learning.projection import project
from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.marquardt import Linearisation, descend, gram
from koopilot.learning.two_stage.networks import Layer, Neurons

INNER_SHARE = 0.03  # the penalty on a shared hidden layer, relative to that on the output layer
MANY = 64  # signals: more than the hidden states or the delays of any model that is searched for
ROUNDS = 3  # the ridge is set again before each
TOLERANCE = 0.005
LEAST_RIDGE = 1e-13  # for rounding alone


@dataclass(frozen=True, eq=False)
class OneStepFit:
    """change ≈ K [linear, h(w)]. Given the hidden layer, the projection fixes K.

    ridge: the penalty on each column of K.
    inner: that on each weight of the layer.
    """

    layer: Layer
    w: Tensor
    linear: Tensor
    change: Tensor
    ridge: Tensor
    inner: Tensor

    @cached_property
    def K(self) -> Tensor:
        psi = self._regressors.detach()
        return project(psi, self.change, psi, self.ridge.diag())

    @property
    def error(self) -> float:
        return self._terms[0].item()

    @property
    def loss(self) -> float:
        return self._terms[1].item()

    def linearise(self) -> Linearisation:
        weights = networks.weights(self.layer)
        gradient = networks.flat(torch.autograd.grad(self._terms[1], weights)) / 2
        hessian = self._curvature / self._terms[1].detach().exp()

        def move(step: Tensor, damping: float) -> OneStepFit:
            return replace(self, layer=networks.moved(self.layer, step))

        metric = hessian.diag().mean() * torch.eye(len(hessian))
        return Linearisation(hessian, gradient, metric, move)

    def deviance(self, noise: float) -> float:
        """-2 log of the marginal likelihood for one equation, by Laplace's approximation."""
        narrowed = self._normal_matrix.logdet() - self.ridge.log().sum()
        if self.layer.size:
            narrowed += self._curvature.logdet() - self.inner.log().sum()
        return (len(self.w) * self._terms[1].exp() / noise + narrowed).item()

    @cached_property
    def _regressors(self) -> Tensor:
        with torch.enable_grad():
            return torch.cat([self.linear, self.layer(self.w)], dim=1)

    @cached_property
    def _normal_matrix(self) -> Tensor:
        return gram(self._regressors.detach()) / len(self.w) + self.ridge.diag()

    @cached_property
    def _terms(self) -> tuple[Tensor, Tensor]:
        """The error and the loss. K is at its optimum, so no gradient need pass through it."""
        K = self.K
        with torch.enable_grad():
            error = (self._regressors @ K.T - self.change).square().sum() / len(self.w)
            weights = networks.flat(networks.weights(self.layer))
            penalty = (self.ridge * K.square()).sum() + (self.inner * weights.square()).sum()
            return error, (error + penalty + 1e-300).log()

    @cached_property
    def _curvature(self) -> Tensor:
        V = self.K[:, self.linear.shape[1] :]
        dh, through = self.layer.weight_jacobians(
            self.w, V, torch.ones_like(self.inner, dtype=torch.bool)
        )
        if isinstance(self.layer, Neurons):  # J'J is then a product of two small matrices
            hessian = self._unexplained(dh[:, 0]) * gram(through[:, 0])
        else:
            hessian = torch.stack([self._unexplained(row @ dh) for row in V]).sum(0)
        return hessian + self.inner.diag()

    def _unexplained(self, D: Tensor) -> Tensor:
        """J'J for Kaufman's Jacobian: what is left of D once the regressors are projected out."""
        shared = self._regressors.detach().T @ D / len(D)
        return gram(D) / len(D) - shared.T @ torch.linalg.solve_ex(self._normal_matrix, shared)[0]


def trained(fit: OneStepFit, iterations: int) -> tuple[OneStepFit, list[float]]:
    """Also the error after each step."""
    errors = []
    for fit in descend(fit, iterations if len(fit.inner) else 0, TOLERANCE):  # noqa: B020
        errors.append(fit.error)
    return fit, errors


def shared(
    layer: Layer, w: Tensor, linear: Tensor, change: Tensor, ridge: float, iterations: int
) -> tuple[OneStepFit, list[float]]:
    """One layer for all the equations.

    The ridge follows the error left, so it fades on clean data and stays on noisy data. Among many
    signals some are all but the same, so it is then on the linear part too.
    """
    usual = change.square().mean().item() + 1e-300
    on_K = torch.ones(linear.shape[1] + layer.size)
    on_K[: linear.shape[1]] = float(linear.shape[1] > MANY)
    on_layer = INNER_SHARE * usual * torch.ones(len(networks.flat(networks.weights(layer))))

    def penalised(layer: Layer, penalty: float) -> OneStepFit:
        return OneStepFit(
            layer, w, linear, change, penalty * on_K + LEAST_RIDGE, penalty * on_layer
        )

    fit = penalised(layer, 1e-6)
    errors = [fit.error]
    for _ in range(ROUNDS if on_K.any() else 0):
        fit = penalised(fit.layer, max(1e-12, ridge * fit.error / usual / len(w)))
        fit, later = trained(fit, -(-iterations // ROUNDS))
        errors += later
    return fit, errors
