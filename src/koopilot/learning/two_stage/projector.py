"""Problem 1 inside stage 2: features and test functions, and the operator that they define.

With ψ = [w, (1)], the features g and the test functions φ, the operator O solves

    ⟨x+ - x - g - O ψ, φ⟩ = ridge ∘ O,

so but for the ridge, the residual is orthogonal to φ. Feature i is the nonlinear part of state i's
equation, so its own column of the operator is known, and its output layer V holds any other.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.networks import Features
from koopilot.learning.two_stage.predictor import Predictor

RANK = 1e-10  # a direction that moves the operator less than this is lost in rounding


class Pairs(NamedTuple):
    w: Tensor
    change: Tensor  # x+ - x
    seen: Tensor  # the w that the test functions see: for instruments, with earlier outputs


class Projector(nn.Module):
    """`ridge` has an entry for each of the operator's. An infinite one holds that at zero."""

    def __init__(
        self, like: Predictor, pairs: Pairs, ridge: Tensor, test_functions: nn.Module
    ) -> None:
        super().__init__()
        self.like, self.pairs, self.ridge = like, pairs, ridge
        self.features, self.test_functions = Features(like.layer, like.V.detach()), test_functions
        self.psi, self.seen = map(like.layout.with_constant, (pairs.w, pairs.seen))
        with torch.no_grad():
            self.inverse = _inverses(test_functions(self.seen), self.psi, ridge)
            self.operator = torch.zeros_like(ridge)
            for _ in range(2):  # the second solves for what rounding left of the first
                self.operator = self()

    def forward(self) -> Tensor:
        """The operator, as a correction to the last one, whose own equations need no gradient."""
        _, phi, residual = self.tested()
        moments = residual.T @ phi / len(phi) - self.ridge.nan_to_num(posinf=0) * self.operator
        return self.operator + (self.inverse @ moments[..., None])[..., 0]

    @property
    def lagged(self) -> bool:
        return self.pairs.seen is not self.pairs.w

    @property
    def predictor(self) -> Predictor:
        return replace(self.like, K=torch.cat([self.operator, self.like.V.detach()], dim=1))

    def tested(self) -> tuple[Tensor, Tensor, Tensor]:
        """On the pairs: ψ, φ and the residual."""
        residual = self.pairs.change - self.features(self.pairs.w) - self.psi @ self.operator.T
        return self.psi, self.test_functions(self.seen), residual

    def with_features(self, like: Predictor) -> "Projector":
        return Projector(like, self.pairs, self.ridge, self.test_functions)

    def moved(self, like: Predictor, step: Tensor) -> "Projector":
        """With that predictor's features, and this step in the test functions' weights."""
        return Projector(like, self.pairs, self.ridge, networks.moved(self.test_functions, step))

    def corrected(self) -> "Projector":
        """After a Newton step in the test functions, towards the operator that `like` foresaw.

        The projection is far from linear in the two networks together. Without this second-order
        correction the steps must be so short that a model with hidden states stalls.
        """
        missed = (self.like.K.detach()[:, : self.ridge.shape[1]] - self.operator).flatten()
        if not (self.like.layer.size and networks.weights(self.test_functions)):
            return self
        jacobians = (self.inverse @ self._by_test_functions()).flatten(0, 1)
        directions, inverse = independent_steps(jacobians)
        moved = self.moved(self.like, directions @ (inverse @ missed))
        left = missed - (moved.operator - self.operator).flatten()
        return moved if left.norm() < missed.norm() else self

    def jacobians(self, inner: Tensor, outer: Tensor) -> Tensor:
        """∂O/∂[these weights of the layer, these of V, the test functions'], (order, linear, ·)."""
        layer, w = self.like.layer, self.pairs.w[:, : self.like.layer.width]
        phi = self.test_functions(self.seen).detach() / len(w)
        dh, through = layer.weight_jacobians(w, self.like.V.detach(), inner)
        by_inner = torch.einsum("jgc,igc->ijc", torch.tensordot(phi.T, dh, 1), through)
        by_outer = torch.zeros(*self.ridge.shape, int(outer.sum()))
        rows, neurons = outer.nonzero().T
        by_outer[rows, :, torch.arange(len(rows))] = (layer(w).T @ phi)[neurons]
        return self.inverse @ torch.cat([-by_inner, -by_outer, self._by_test_functions()], dim=2)

    def _by_test_functions(self) -> Tensor:
        """The derivative of ⟨residual, φ⟩ by their weights, from autograd."""
        weights, residual = networks.weights(self.test_functions), self.tested()[2].detach()
        jacobians = torch.zeros(*self.ridge.shape, len(networks.flat(weights)))
        if not weights:
            return jacobians
        with torch.enable_grad():  # the last term gives a weight that is never used a Jacobian too
            phi = self.test_functions(self.seen) + 0 * networks.flat(weights).sum()
        columns = torch.eye(phi.shape[1])[:, None] / len(phi)
        for i, free in enumerate(self.ridge.isfinite()):
            if free.any():
                on_phi = columns[free] * residual[:, i, None]
                found = torch.autograd.grad(phi, weights, on_phi, True, is_grads_batched=True)
                jacobians[i, free] = torch.cat([one.reshape(len(one), -1) for one in found], dim=1)
        return jacobians


def independent_steps(jacobians: Tensor) -> tuple[Tensor, Tensor]:
    """Steps in the weights that move the operator independently, as columns.

    Also the least-squares map from a change in the operator to those steps. Each of its entries
    counts alike, since one equation's residual may be a millionth of another's.
    """
    scale = 1 / (jacobians.nan_to_num(0, 0, 0).norm(dim=1) + 1e-300)
    left, strengths, right = torch.linalg.svd(jacobians.nan_to_num(0, 0, 0) * scale[:, None], False)
    kept = strengths > RANK
    return right[kept].T / strengths[kept], left[:, kept].T * scale


def _inverses(phi: Tensor, psi: Tensor, ridge: Tensor) -> Tensor:
    """(⟨φ, ψ⟩ + ridge)⁻¹ for each equation, balanced so that rank is not decided by units."""
    scale = (psi.square().mean(0) + ridge + 1e-300).rsqrt()
    outer = scale[:, :, None] * scale[:, None]
    share = (ridge * scale**2).nan_to_num(nan=1) + 1e-13
    balanced = outer * (phi.T @ psi / len(psi)) + torch.diag_embed(share)
    return outer * torch.linalg.inv_ex(balanced)[0]
