"""Stage 1 (Problem 2): features under the orthogonal projection, by variable projection."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning.projection import project
from koopilot.learning.two_stage.marquardt import Linearisation, descend
from koopilot.learning.two_stage.network import Network

INNER_SHARE = 0.03  # the penalty on the hidden layer, relative to that on the output layer
ROUNDS = 3


class OneStepFit:
    """Given the hidden layer, the projection fixes every other weight."""

    def __init__(self, net: Network, w: Array, change: Array, ridge: float) -> None:
        self.pairs, self.ridge = (w, change), ridge
        self.psi = net.regressors(w)
        self.penalty = np.full(self.psi.shape[1], ridge)
        self.penalty[: net.linear_size] = 1e-13
        self.inner = INNER_SHARE * ridge * float(np.mean(change**2))
        self.net = replace(net, K=project(self.psi, change, self.psi, np.diag(self.penalty)))
        self.residual = self.psi @ self.net.K.T - change
        self.error = float(np.sum(self.residual**2)) / len(w)
        self.loss = self.error + float(
            ridge * np.sum(self.net.V**2) + self.inner * np.sum(net.W**2)
        )

    def linearise(self) -> Linearisation:
        """Kaufman's Jacobian. J'J is a product of two small matrices, however many states."""
        net, psi, count = self.net, self.psi, len(self.psi)
        D = net.hidden_jacobian(self.pairs[0]).reshape(count, -1)
        explained = psi.T @ D / count
        gram = psi.T @ psi / count + np.diag(self.penalty)
        left = D.T @ D / count - explained.T @ np.linalg.solve(gram, explained)
        V = net.V.repeat(net.W.shape[1], axis=1)
        hessian = left * (V.T @ V) + self.inner * np.eye(len(left))
        gradient = ((self.residual.T @ D) * V).sum(axis=0) / count + self.inner * net.W.ravel()

        def move(step: Array, damping: float) -> OneStepFit:
            W = net.W + step.reshape(net.W.shape)
            return OneStepFit(replace(net, W=W), *self.pairs, self.ridge)

        return Linearisation(hessian, gradient, np.full(len(left), hessian.diagonal().mean()), move)


def train(
    net: Network, w: Array, change: Array, ridge: float, iterations: int
) -> tuple[Network, list[float]]:
    """The ridge follows the error left, so it fades on clean data and stays on noisy data."""
    fit = OneStepFit(net, w, change, 1e-6)
    losses = [fit.error]
    for _ in range(ROUNDS if len(net.W) else 0):
        unexplained = fit.error / (float(np.mean(change**2)) + 1e-300)
        fit = OneStepFit(fit.net, w, change, max(1e-12, ridge * unexplained / len(w)))
        for fit in descend(fit, -(-iterations // ROUNDS)):  # noqa: B020
            losses.append(fit.error)
    return fit.net, losses
