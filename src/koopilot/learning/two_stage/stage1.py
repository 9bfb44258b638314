"""Stage 1 (Problem 2): features under the orthogonal projection, by variable projection."""

from dataclasses import replace

import torch
from torch import Tensor

from koopilot.learning.projection import project
from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.marquardt import Linearisation, descend, gram
from koopilot.learning.two_stage.predictor import Predictor

INNER_SHARE = 0.03  # the penalty on the hidden layer, relative to that on the output layer
ROUNDS = 3  # the ridge is set again before each
TOLERANCE = 0.005


class OneStepFit:
    """Given the hidden layer, the projection fixes every other weight."""

    def __init__(self, net: Predictor, w: Tensor, change: Tensor, ridge: float) -> None:
        self.pairs, self.ridge = (w, change), ridge
        self.inner = INNER_SHARE * ridge * change.square().mean()
        with torch.enable_grad():
            regressors = net.regressors(w)
        self.psi = regressors.detach()
        self.penalty = torch.full_like(self.psi[0], ridge)
        self.penalty[: net.layout.linear] = 1e-13
        self.net = replace(net, K=project(self.psi, change, self.psi, self.penalty.diag()))
        with torch.enable_grad():
            # K is at its optimum, so the gradient need not pass through the projection.
            error = (regressors @ self.net.K.T - change).square().sum() / len(w)
            inner = networks.flat(networks.weights(net.layer)).square().sum()
            self.value = error + ridge * self.net.V.square().sum() + self.inner * inner
            self.logarithm = self.value.log()
        self.error, self.loss = error.item(), self.logarithm.item()

    def linearise(self) -> Linearisation:
        net, count = self.net, len(self.psi)
        gradient = (
            networks.flat(torch.autograd.grad(self.logarithm, networks.weights(net.layer))) / 2
        )
        slopes = net.layer.weight_slopes(self.pairs[0][:, : net.layer.width])
        if isinstance(net.layer, networks.Neurons):
            # Each weight moves one neuron, so J'J is a product of two small matrices.
            V = net.V.repeat_interleave(slopes.shape[2], dim=1)
            hessian = self._unexplained(slopes.reshape(count, -1)) * (V.T @ V)
        else:
            hessian = torch.stack([self._unexplained(row @ slopes) for row in net.V]).sum(0)
        hessian = (hessian + self.inner * torch.eye(len(hessian))) / self.value.detach()

        def move(step: Tensor, damping: float) -> OneStepFit:
            layer = networks.moved(net.layer, step)
            return OneStepFit(replace(net, layer=layer), *self.pairs, self.ridge)

        return Linearisation(hessian, gradient, hessian.diag().mean().expand(len(hessian)), move)

    def _unexplained(self, D: Tensor) -> Tensor:
        """J'J for Kaufman's Jacobian: what is left of D once the regressors are projected out."""
        count = len(D)
        shared, own = self.psi.T @ D / count, gram(self.psi) / count + self.penalty.diag()
        return gram(D) / count - shared.T @ torch.linalg.solve(own, shared)


def train(
    net: Predictor, w: Tensor, change: Tensor, ridge: float, iterations: int
) -> tuple[Predictor, list[float]]:
    """The ridge follows the error left, so it fades on clean data and stays on noisy data."""
    fit = OneStepFit(net, w, change, 1e-6)
    losses, learns = [fit.error], len(networks.flat(networks.weights(net.layer))) > 0
    for _ in range(ROUNDS * learns):
        unexplained = fit.error / (change.square().mean().item() + 1e-300)
        fit = OneStepFit(fit.net, w, change, max(1e-12, ridge * unexplained / len(w)))
        for fit in descend(fit, -(-iterations // ROUNDS), TOLERANCE):  # noqa: B020
            losses.append(fit.error)
    return fit.net, losses
