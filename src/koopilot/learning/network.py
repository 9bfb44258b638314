"""A one-layer network as a one-step predictor, with the derivatives that Gauss-Newton needs.

In standardised units: x+ = x + K [s, v, (1), h(s)], with h(s) = σ(W [s, 1]) - σ(W [0, 1]).
The n features are g = V h, V being the last columns of K: the nonlinear part of each equation.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from koopilot.model.frame import Frame
from koopilot.model.lifting import BASES, Lifting

Elementwise = Callable[[Tensor], Tensor]
ACTIVATIONS: dict[str, tuple[Elementwise, Elementwise]] = {  # each with its derivative
    "sin": (torch.sin, torch.cos),
    "tanh": (torch.tanh, lambda a: 1 - torch.tanh(a) ** 2),
    "swish": (torch.nn.functional.silu, lambda a: a.sigmoid() * (1 + a * (-a).sigmoid())),
}


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def tensors(*arrays: np.ndarray) -> list[Tensor]:
    return [torch.tensor(array, dtype=torch.float64) for array in arrays]


def random_layer(inputs: int, neurons: int, spread: float, rng: np.random.Generator) -> Tensor:
    """Weights with the bias as their last column."""
    weights = rng.normal(size=(neurons, inputs)) / np.sqrt(inputs)
    return torch.tensor(spread * np.c_[weights, rng.normal(size=neurons)])


def affine(layer: Tensor, s: Tensor) -> Tensor:
    return torch.nn.functional.linear(s, layer[:, :-1], layer[:, -1])


@dataclass(frozen=True)
class Network:
    frame: Frame
    activation: str
    constant: bool  # a regressor 1, for when the equilibrium is unknown
    W: Tensor
    K: Tensor

    @property
    def linear_size(self) -> int:
        return self.frame.m + self.frame.p + self.constant

    @property
    def V(self) -> Tensor:
        return self.K[:, self.linear_size :]

    @property
    def weights(self) -> Tensor:
        return torch.cat([self.W.flatten(), self.K.flatten()])

    def moved(self, step: Tensor) -> "Network":
        dW, dK = step.split([self.W.numel(), self.K.numel()])
        return replace(self, W=self.W + dW.view_as(self.W), K=self.K + dK.view_as(self.K))

    def linear(self, s: Tensor, v: Tensor) -> Tensor:
        return torch.cat([s, v, s.new_ones((*s.shape[:-1], int(self.constant)))], dim=-1)

    def hidden(self, s: Tensor) -> Tensor:
        sigma = ACTIVATIONS[self.activation][0]
        return sigma(affine(self.W, s)) - sigma(self.W[:, -1])

    def regressors(self, s: Tensor, v: Tensor) -> Tensor:
        return torch.cat([self.linear(s, v), self.hidden(s)], dim=-1)

    def hidden_jacobian(self, s: Tensor) -> Tensor:
        """∂h_j/∂W_jk, shape (..., neurons, m + 1)."""
        slope = ACTIVATIONS[self.activation][1]
        padded = torch.nn.functional.pad(s, (0, 1), value=1.0)
        jacobian = slope(affine(self.W, s))[..., None] * padded[..., None, :]
        jacobian[..., -1] -= slope(self.W[:, -1])
        return jacobian

    def roll(self, start: Tensor, v: Tensor) -> Tensor:
        """States (windows, steps + 1, m). The loop is in NumPy, whose small calls cost less."""
        n, m, p = self.frame.n, self.frame.m, self.frame.p
        sigma, W = BASES[self.activation], self.W.numpy()
        K = np.pad(self.K.numpy(), ((0, m - n), (0, 0)))
        A, B = np.hsplit(self.frame.shift_matrix() + K[:, : m + p], [m])
        V, weights, bias = K[:, self.linear_size :].T, W[:, :-1].T.copy(), W[:, -1].copy()
        offset = K[:, m + p : self.linear_size].sum(axis=1) - sigma(bias) @ V
        states = [start.numpy()]
        with np.errstate(all="ignore"):
            for drive in v.numpy().swapaxes(0, 1) @ B.T + offset:
                s = states[-1]
                states.append(s.dot(A.T) + sigma(s.dot(weights) + bias).dot(V) + drive)
        return torch.from_numpy(np.stack(states, axis=1))

    def sensitivities(self, states: Tensor, v: Tensor, *, weights: bool, start: bool) -> Tensor:
        """∂x_t/∂[weights, x_0] along a roll, shape (windows, steps, n, columns)."""
        n, d, s = self.frame.n, self.frame.delays, states[:, :-1]
        count, steps, outputs = len(s), s.shape[1], n * (d + 1)
        columns = len(self.weights) * weights + n * start
        J = s.new_zeros((count, steps + d + 1, n, columns))
        if start:
            J[:, d, :, -n:] = torch.eye(n)
        if weights:
            size, psi = self.W.numel(), self.regressors(s, v)
            through = self.V[:, :, None] * self.hidden_jacobian(s)[:, :, None]
            J[:, d + 1 :, :, :size] = through.flatten(-2)
            for i, width in enumerate([psi.shape[-1]] * n):
                J[:, d + 1 :, i, size + i * width : size + (i + 1) * width] = psi
        slopes = ACTIVATIONS[self.activation][1](affine(self.W, s))[..., None, :]
        F = torch.eye(n, outputs) + self.K[:, :outputs] + (self.V * slopes) @ self.W[:, :outputs]
        F = F.reshape(count, steps, n, d + 1, n).flip(3).flatten(3)  # oldest sample first, as in J
        F_array, J_array = F.numpy(), J.numpy()
        with np.errstate(all="ignore"):
            for t in range(steps):
                past = J_array[:, t : t + d + 1].reshape(count, outputs, columns)
                J_array[:, t + d + 1] += F_array[:, t] @ past
        return J[:, d + 1 :]

    def lifting(self) -> Lifting:
        W, V, m = self.W.numpy(), self.V.numpy().T, self.frame.m
        hidden = Lifting.plain(self.activation, W[:, :-1].T.copy(), W[:, -1].copy())
        return hidden.about(np.zeros(m)).mixed(V)


def average(networks: list[Network]) -> Network:
    """One wider network whose step is the mean of theirs."""
    first = networks[0]
    linear = torch.stack([net.K[:, : first.linear_size] for net in networks]).sum(dim=0)
    K = torch.cat([linear] + [net.V for net in networks], dim=1) / len(networks)
    return replace(first, W=torch.cat([net.W for net in networks]), K=K)
