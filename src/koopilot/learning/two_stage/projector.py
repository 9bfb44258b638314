"""The test functions of stage 2, and the projection that they define."""

import copy
from dataclasses import replace

import numpy as np

from koopilot.checks import Array, Index
from koopilot.data.samples import Samples
from koopilot.learning.projection import project
from koopilot.learning.two_stage.network import Network, random_layer


class Projector:
    """φ = [w, g] + U t(w), where t is a fixed random tanh layer and U starts at zero.

    With a `lag`, the measured outputs in φ come from that many samples earlier. Their noise is then
    independent of the residual's, which makes φ instrumental variables.
    """

    def __init__(
        self, net: Network, samples: Samples, rows: Index, lag: int, rng: np.random.Generator
    ) -> None:
        order, (self.s, self.v, following) = net.frame.order, samples.pairs(rows)
        self.change, self.lag = (following - self.s)[:, :order], lag
        self.w = net.arguments(self.s, self.v)
        self.earlier = net.arguments(samples.states(rows - lag), self.v)
        self.seen, outputs = self.w.copy(), order * (samples.delays + 1)
        self.seen[:, :outputs] = self.earlier[:, :outputs]
        layer = random_layer(self.w.shape[1], 4 * order + 8, 2.0, rng)
        t, linear = np.tanh(self.seen @ layer[:, :-1].T + layer[:, -1]), net.linear(self.seen)
        self.t = t - linear @ project(linear, t, linear).T  # only what is new in t
        self.U: Array | float = 0.0

    def project(self, net: Network) -> Network:
        """Problem 1 for these features and test functions."""
        return self._project(net, *self.functions(net))

    def follow(self, net: Network) -> tuple["Projector", Network]:
        """Move U so that the projection gives the operator of `net`, and project.

        The orthogonality conditions are linear in U, so this is one small solve.
        """
        psi, base = self.functions(net)
        residual, moved = self.change - psi @ _operator(net).T, copy.copy(self)
        moved.U = -(np.linalg.pinv(residual.T @ self.t, rtol=1e-13) @ (residual.T @ base)).T
        return moved, moved._project(net, psi, base)

    def allowed_steps(self, net: Network) -> Array:
        """A basis of the steps that keep the residual orthogonal while U is held still."""
        J = net.sensitivities(np.stack([self.s] * 2, axis=1), self.v[:, None], net.frame.order)[
            :, 0
        ]
        conditions = (self.functions(net)[1].T @ J.reshape(len(J), -1)).reshape(-1, J.shape[-1])
        return np.linalg.svd(conditions).Vh[len(conditions) :].T

    def functions(self, net: Network) -> tuple[Array, Array]:
        """The regressors ψ, and the test functions at U = 0."""
        V = net.V[: net.frame.order * bool(len(net.W))]
        psi = np.c_[net.linear(self.w), net.hidden(self.w) @ V.T]
        if not self.lag:
            return psi, psi
        return psi, np.c_[net.linear(self.seen), net.hidden(self.earlier) @ V.T]

    def _project(self, net: Network, psi: Array, base: Array) -> Network:
        # Projecting the residual of the present operator gives the same answer with less rounding.
        present, size = _operator(net), net.linear_size
        tests = base + self.t @ self.U.T if isinstance(self.U, np.ndarray) else base
        K = present + project(psi, self.change - psi @ present.T, tests)
        return replace(net, K=np.c_[K[:, :size], K[:, size:] @ net.V[: K.shape[1] - size]])


def _operator(net: Network) -> Array:
    """The network's step as a matrix on ψ = [w, (1), g]."""
    order = net.frame.order
    return np.c_[net.K[:, : net.linear_size], np.eye(order, order * bool(len(net.W)))]
