"""Problem 1 inside stage 2: features and test functions, and the operator that they define.

Levenberg-Marquardt works out its steps for the predictor's weights. Here a step is turned into one
of the two networks, and the predictor that is tried is always their oblique projection.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopilot.learning.projection import solve
from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.networks import Features, TestFunctions
from koopilot.learning.two_stage.predictor import Layout, Predictor


class Pairs(NamedTuple):
    w: Tensor
    change: Tensor  # x+ - x
    seen: Tensor  # the w that the test functions see: for instruments, with earlier outputs


class Projector(nn.Module):
    """The operator on ψ = [w, (1), g] whose residual is orthogonal to φ = test_functions(ψ).

    The projection is taken of what an operator `near` leaves, which gives the same answer with
    less rounding.
    """

    def __init__(
        self,
        layout: Layout,
        pairs: Pairs,
        features: Features,
        test_functions: nn.Module,
        near: Tensor,
    ) -> None:
        super().__init__()
        self.layout, self.pairs = layout, pairs
        self.features, self.test_functions = features, test_functions
        self.operator = near
        self.operator = self()

    def forward(self) -> Tensor:
        psi, seen = _regressors(self.layout, self.pairs, self.features)
        phi, residual = self.test_functions(seen), self.pairs.change - psi @ self.operator.T
        # The residual is orthogonal already, so the derivative need not pass through ⟨ψ, φ⟩.
        return self.operator + solve((psi.T @ phi).detach(), residual.T @ phi)

    @property
    def lagged(self) -> bool:
        return self.pairs.seen is not self.pairs.w

    def tested(self) -> tuple[Tensor, Tensor, Tensor]:
        """On the pairs: ψ, φ and the residual."""
        psi, seen = _regressors(self.layout, self.pairs, self.features)
        return psi, self.test_functions(seen), self.pairs.change - psi @ self.operator.T

    def predictor(self, like: Predictor) -> Predictor:
        return replace(like, layer=self.features.layer, K=self._K(self.operator))

    def directions(self) -> Tensor | None:
        """∂(the predictor's weights)/∂(the networks'). None if every step can be taken."""
        if isinstance(self.test_functions, TestFunctions):
            return None
        own, inner = networks.weights(self), networks.flat(networks.weights(self.features.layer))
        if not len(networks.flat(own)):
            return inner.new_zeros(self._K(self.operator).numel(), 0)
        with torch.enable_grad():
            K = self._K(self()).flatten()
            rows = [
                networks.flat(torch.autograd.grad(entry, own, None, True, materialize_grads=True))
                for entry in K
            ]
        first = self.features.V.numel()  # then come the layer's weights
        itself = torch.eye(len(rows[0]), dtype=K.dtype)[first : first + len(inner)]
        return torch.cat([itself, torch.stack(rows)])

    def moved(self, net: Predictor, step: Tensor) -> "Projector":
        """After a step along `directions`, from the predictor that this one gives."""
        if isinstance(self.test_functions, TestFunctions):
            return self.reaching(net.with_plant_moved(step))
        size = len(networks.flat(networks.weights(self.features)))
        features = networks.moved(self.features, step[:size])
        tests = networks.moved(self.test_functions, step[size:])
        return Projector(self.layout, self.pairs, features, tests, self.operator)

    def reaching(self, net: Predictor) -> "Projector":
        """With the built-in test functions moved so that their projection is this predictor."""
        assert isinstance(self.test_functions, TestFunctions)
        features, wanted = parts(net)
        psi, seen = _regressors(self.layout, self.pairs, features)
        tests = self.test_functions.orthogonal_to(self.pairs.change - psi @ wanted.T, seen)
        return Projector(self.layout, self.pairs, features, tests, wanted)

    def _K(self, operator: Tensor) -> Tensor:
        linear, on_features = operator.tensor_split([self.layout.linear], dim=1)
        return torch.cat([linear, on_features @ self.features.V], dim=1)


def parts(net: Predictor) -> tuple[Features, Tensor]:
    """A predictor's features, and its step as an operator on ψ."""
    K, count = net.K.detach(), net.frame.order * bool(net.layer.size)
    operator = torch.cat([K[:, : net.layout.linear], torch.eye(len(K), count)], dim=1)
    return Features(net.layer, net.V.detach()[:count]), operator


def _regressors(layout: Layout, pairs: Pairs, features: Features) -> tuple[Tensor, Tensor]:
    """ψ, and ψ as the test functions see it."""

    def psi(w: Tensor) -> Tensor:
        return torch.cat([layout.with_constant(w), features(w)], dim=1)

    own = psi(pairs.w)
    return own, own if pairs.seen is pairs.w else psi(pairs.seen)
