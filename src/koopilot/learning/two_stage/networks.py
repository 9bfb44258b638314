"""The features and the test functions, as PyTorch modules. Rows are samples, in float64."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from koopilot.errors import SettingError
from koopilot.learning.layers import ACTIVATIONS, SLOPES, affine, random_layer
from koopilot.learning.projection import project, pseudo_inverse
from koopilot.learning.recipe import Factory
from koopilot.model.lifting import Harmonics, Lifting

SPREAD = 0.5  # of a new neuron's argument: over the data it bends, but only once
Angles = tuple[tuple[int, float], ...]
M = TypeVar("M", bound=nn.Module)


class Layer(nn.Module):
    """h(w) = module(w) - module(0), for a user's module. Autograd gives its derivatives."""

    activation = "module"

    def __init__(self, module: nn.Module, width: int) -> None:
        super().__init__()
        self.module, self.width = module, width
        self.size = self(torch.zeros(2, width, dtype=torch.float64)).shape[1]

    def forward(self, w: Tensor) -> Tensor:
        values = self.module(nn.functional.pad(w, (0, 0, 0, 1)))
        return values[:-1] - values[-1]

    def slopes(self, w: Tensor, V: Tensor) -> Tensor:
        """∂(V h)/∂w, (rows, len(V), width)."""
        return V @ vmap(jacrev(lambda row: self(row[None])[0]))(w)

    def weight_slopes(self, w: Tensor) -> Tensor:
        """∂h/∂weights, (rows, size, weights)."""
        named = {name: one for name, one in self.named_parameters() if one.requires_grad}
        if not named:
            return w.new_zeros(len(w), self.size, 0)
        slopes = jacrev(lambda values, row: functional_call(self, values, row[None])[0])
        parts = vmap(slopes, (None, 0))(named, w).values()
        return torch.cat([part.reshape(len(w), self.size, -1) for part in parts], dim=2)


class Neurons(Layer):
    """h(w) = σ(W [q(w), 1]) - σ(W [0, 1]), with its derivatives in closed form.

    q is w, but for the `angles`: pairs of a column and the radius r of its circle. There it has
    a sin(θ/r), and after the other columns a (cos(θ/r) - 1), where a keeps their spread near 1.
    """

    def __init__(self, activation: str, W: Tensor, angles: Angles = ()) -> None:
        nn.Module.__init__(self)
        self.activation, self.W, self.angles = activation, nn.Parameter(W), angles
        self.size, self.width = len(W), W.shape[1] - 1 - len(angles)

    @classmethod
    def random(
        cls,
        activation: str,
        width: int,
        size: int,
        spread: float,
        rng: np.random.Generator,
        angles: Angles = (),
    ) -> "Neurons":
        return cls(activation, random_layer(width + len(angles), size, spread, rng), angles)

    def with_weights(self, W: Tensor) -> "Neurons":
        return Neurons(self.activation, W, self.angles)

    def forward(self, w: Tensor) -> Tensor:
        sigma = ACTIVATIONS[self.activation]
        return sigma(affine(self.W, self._read(w))) - sigma(self.W[:, -1])

    def slopes(self, w: Tensor, V: Tensor) -> Tensor:
        through = (V.T[:, :, None] * self.W[:, None, :-1]).flatten(1)
        steepness = SLOPES[self.activation](affine(self.W, self._read(w)))
        slopes = (steepness @ through).reshape(len(w), len(V), self.W.shape[1] - 1)
        for k, (i, radius) in enumerate(self.angles, self.width):
            phase = w[:, i, None] / radius
            along = slopes[..., i] * phase.cos() - slopes[..., k] * phase.sin()
            slopes[..., i] = _amplitude(radius) / radius * along
        return slopes[..., : self.width]

    def weight_slopes(self, w: Tensor) -> Tensor:
        """Of each neuron by its own weights only, (rows, size, W's columns)."""
        slope, q = SLOPES[self.activation], self._read(w)
        slopes = (
            slope(affine(self.W, q))[:, :, None] * nn.functional.pad(q, (0, 1), value=1)[:, None]
        )
        slopes[:, :, -1] -= slope(self.W[:, -1])
        return slopes

    def as_lifting(self) -> Lifting:
        """σ(W [q(w), 1]) in NumPy."""
        weights = self.W.detach().numpy().T
        W, on_cosines, b = (
            weights[: self.width].copy(),
            weights[self.width : -1],
            weights[-1].copy(),
        )
        if not self.angles:
            return Lifting.plain(self.activation, W, b)
        columns, radii = map(list, zip(*self.angles, strict=True))
        amplitudes = np.array([[_amplitude(radius)] for radius in radii])
        harmonics = Harmonics(
            frequencies=np.tile(np.eye(self.width)[:, columns] / radii, 2),
            phases=np.repeat([0, np.pi / 2], len(radii)),
            weights=np.vstack([amplitudes * W[columns], amplitudes * on_cosines]),
        )
        W[columns] = 0
        plain = Lifting.plain(self.activation, W, b - (amplitudes * on_cosines).sum(axis=0))
        return replace(plain, harmonics=harmonics)

    def _read(self, w: Tensor) -> Tensor:
        if not self.angles:
            return w
        q = nn.functional.pad(w, (0, len(self.angles)))
        for k, (i, radius) in enumerate(self.angles, self.width):
            q[:, i] = _amplitude(radius) * (w[:, i] / radius).sin()
            q[:, k] = _amplitude(radius) * ((w[:, i] / radius).cos() - 1)
        return q


def _amplitude(radius: float) -> float:
    """Over a small arc, r sin(θ/r) is θ. Over whole turns, √2 sin has a spread of 1."""
    return max(radius, 2**0.5)


class Features(nn.Module):
    """g = V h(w): for each state, the nonlinear part of its equation."""

    def __init__(self, layer: Layer, V: Tensor) -> None:
        super().__init__()
        self.layer, self.V = layer, nn.Parameter(V)

    def forward(self, w: Tensor) -> Tensor:
        return self.layer(w[:, : self.layer.width]) @ self.V.T


class TestFunctions(nn.Module):
    """φ = ψ + U t(ψ), where t is a fixed layer of tanh neurons, less its linear part.

    U starts at zero, so stage 2 starts at the orthogonal projection.
    """

    W: Tensor
    linear_part: Tensor

    def __init__(self, W: Tensor, linear_part: Tensor, U: Tensor) -> None:
        super().__init__()
        self.register_buffer("W", W)
        self.register_buffer("linear_part", linear_part)
        self.U = nn.Parameter(U)

    @classmethod
    def random(
        cls, linear: Tensor, features: int, states: int, rng: np.random.Generator
    ) -> "TestFunctions":
        """`linear` holds the columns of ψ before the features.

        With as many neurons as states, U can already give any operator. More keep it small.
        """
        W = random_layer(linear.shape[1], 4 * states + 8, 4 * SPREAD, rng)
        linear_part = project(linear, torch.tanh(affine(W, linear)), linear)
        return cls(W, linear_part, W.new_zeros(linear.shape[1] + features, len(W)))

    def forward(self, psi: Tensor) -> Tensor:
        return torch.addmm(psi, self._neurons(psi), self.U.T)

    def orthogonal_to(self, residual: Tensor, psi: Tensor) -> "TestFunctions":
        """With the least U for which ⟨residual, φ⟩ = 0, a condition that is linear in U."""
        U = -pseudo_inverse(residual.T @ self._neurons(psi), 1e-13) @ (residual.T @ psi)
        return TestFunctions(self.W, self.linear_part, U.T)

    def _neurons(self, psi: Tensor) -> Tensor:
        linear = psi[:, : self.linear_part.shape[1]]
        return torch.tanh(affine(self.W, linear)) - linear @ self.linear_part.T


def weights(module: nn.Module) -> list[Tensor]:
    return [one for one in module.parameters() if one.requires_grad]


def flat(tensors: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64), *(one.flatten() for one in tensors)])


def moved(module: M, step: Tensor) -> M:
    """A copy, with the step added to its weights."""
    if isinstance(module, Neurons):
        return module.with_weights(module.W.detach() + step.view_as(module.W))  # type: ignore[return-value]
    module = copy.deepcopy(module)
    own = weights(module)
    for one, part in zip(own, step.split([one.numel() for one in own]), strict=True):
        one.data = one.data + part.view_as(one)
    return module


def built(key: str, factory: Factory, width: int, rng: np.random.Generator) -> nn.Module:
    """A user's module, seeded, and tried on rows of that width."""
    with torch.random.fork_rng([]):
        torch.manual_seed(rng.integers(2**31))
        try:
            module = factory(width).double().eval()
            shape = tuple(module(torch.zeros(5, width, dtype=torch.float64)).shape)
        except Exception as error:
            raise SettingError(
                f"{key} must take a number of columns, and give a torch.nn.Module that takes rows "
                f"of so many. With {width}: {type(error).__name__}: {error}"
            ) from error
    wanted = width if key == "test_functions" else max(shape[-1:] + (1,))
    if shape != (5, wanted):
        raise SettingError(f"{key} must turn (5, {width}) into (5, {wanted}), but gives {shape}.")
    return module
