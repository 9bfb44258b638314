"""Stage 1 (Problem 2): features under the orthogonal projection, by variable projection."""

from dataclasses import replace

import torch
from torch import Tensor

from koopilot.learning.marquardt import Linearisation, descend
from koopilot.learning.network import Network
from koopilot.learning.projection import project

INNER_SHARE = 0.03  # the penalty on the hidden layer, relative to that on the output layer
ROUNDS = 3


class OneStepFit:
    """Given the hidden layer, the projection fixes every other weight."""

    def __init__(self, net: Network, s: Tensor, v: Tensor, change: Tensor, ridge: float) -> None:
        self.pairs, self.ridge = (s, v, change), ridge
        self.psi = net.regressors(s, v)
        self.penalty = torch.full((self.psi.shape[1],), ridge, dtype=torch.float64)
        self.penalty[: net.linear_size] = 1e-13
        self.inner = INNER_SHARE * ridge * float(change.square().mean())
        self.net = replace(net, K=project(self.psi, change, self.psi, self.penalty.diag()))
        self.residual = self.psi @ self.net.K.T - change
        self.error = float(self.residual.square().sum()) / len(s)
        size = ridge * self.net.V.square().sum() + self.inner * net.W.square().sum()
        self.loss = self.error + float(size)

    def linearise(self) -> Linearisation:
        """Kaufman's Jacobian. J'J is a product of two small matrices, however many states."""
        net, psi, count = self.net, self.psi, len(self.psi)
        width = net.W.shape[1]
        D = net.hidden_jacobian(self.pairs[0]).flatten(1)
        explained = psi.T @ D / count
        gram = psi.T @ psi / count + self.penalty.diag()
        left = D.T @ D / count - explained.T @ torch.linalg.solve_ex(gram, explained)[0]
        V = net.V.repeat_interleave(width, dim=1)
        hessian = left * (V.T @ V) + self.inner * torch.eye(len(left))
        gradient = ((self.residual.T @ D) * V).sum(dim=0) / count + self.inner * net.W.flatten()

        def move(step: Tensor, damping: float) -> OneStepFit:
            return OneStepFit(replace(net, W=net.W + step.view_as(net.W)), *self.pairs, self.ridge)

        return Linearisation(hessian, gradient, hessian.diag().mean().expand(len(left)), move)


def train(
    net: Network, s: Tensor, v: Tensor, change: Tensor, ridge: float, iterations: int
) -> tuple[Network, list[float]]:
    """The ridge follows the error left, so it fades on clean data and stays on noisy data."""
    fit = OneStepFit(net, s, v, change, 1e-6)
    losses = [fit.error]
    for _ in range(ROUNDS):
        unexplained = fit.error / (float(change.square().mean()) + 1e-300)
        fit = OneStepFit(fit.net, s, v, change, max(1e-12, ridge * unexplained / len(s)))
        for fit in descend(fit, -(-iterations // ROUNDS)):  # noqa: B020
            losses.append(fit.error)
    return fit.net, losses
