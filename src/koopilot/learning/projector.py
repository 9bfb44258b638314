"""The test functions of stage 2, and the projection that they define."""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Index
from koopilot.data.samples import Samples
from koopilot.learning.network import Network, affine, random_layer, tensors
from koopilot.learning.projection import project


class Projector:
    """φ = [s, v, g] + U t(s, v), where t is a fixed random tanh layer and U starts at zero.

    With a `lag`, the measured outputs in φ come from that many samples earlier. Their noise is then
    independent of the residual's, which makes φ instrumental variables.
    """

    def __init__(
        self, net: Network, samples: Samples, rows: Index, lag: int, rng: np.random.Generator
    ) -> None:
        n = net.frame.n
        self.s, self.v, following = tensors(*samples.pairs(rows))
        self.change, self.lag = (following - self.s)[:, :n], lag
        (self.earlier,) = tensors(samples.states(rows - lag))
        self.seen, outputs = self.s.clone(), n * (samples.delays + 1)
        self.seen[:, :outputs] = self.earlier[:, :outputs]
        inputs = torch.cat([self.seen, self.v], dim=1)
        self.t = torch.tanh(affine(random_layer(inputs.shape[1], 4 * n + 8, 2.0, rng), inputs))
        linear = net.linear(self.seen, self.v)
        self.t = self.t - linear @ project(linear, self.t, linear).T  # only what is new in t
        self.U = self.t.new_zeros((net.linear_size + n, self.t.shape[1]))

    def project(self, net: Network) -> Network:
        """Problem 1 for these features and test functions."""
        return self._project(net, *self._functions(net))

    def follow(self, net: Network) -> tuple["Projector", Network]:
        """Move U so that the projection takes the step that `net` proposes, and project.

        The orthogonality conditions are linear in U, so this is one small solve.
        """
        psi, base = self._functions(net)
        n, size = net.frame.n, net.linear_size
        residual = self.change - psi[:, :size] @ net.K[:, :size].T - psi[:, -n:]
        moved = copy.copy(self)
        moved.U = -(torch.linalg.pinv(residual.T @ self.t, rtol=1e-13) @ (residual.T @ base)).T
        return moved, moved._project(net, psi, base)

    def allowed_steps(self, net: Network) -> Tensor:
        """A basis of the steps that keep the residual orthogonal while U is held still."""
        states = torch.stack([self.s, self.s], dim=1)
        J = net.sensitivities(states, self.v[:, None], weights=True, start=False)[:, 0]
        conditions = (self._functions(net)[1].T @ J.flatten(1)).reshape(-1, J.shape[-1])
        return torch.linalg.svd(conditions).Vh[len(conditions) :].T

    def _functions(self, net: Network) -> tuple[Tensor, Tensor]:
        """The regressors ψ, and the test functions at U = 0."""
        psi = torch.cat([net.linear(self.s, self.v), net.hidden(self.s) @ net.V.T], dim=1)
        if not self.lag:
            return psi, psi
        earlier = [net.linear(self.seen, self.v), net.hidden(self.earlier) @ net.V.T]
        return psi, torch.cat(earlier, dim=1)

    def _project(self, net: Network, psi: Tensor, base: Tensor) -> Network:
        # Projecting the residual of the present operator gives the same answer with less rounding.
        n, size = net.frame.n, net.linear_size
        present = torch.cat([net.K[:, :size], torch.eye(n)], dim=1)
        K = present + project(psi, self.change - psi @ present.T, base + self.t @ self.U.T)
        return replace(net, K=torch.cat([K[:, :size], K[:, size:] @ net.V], dim=1))
