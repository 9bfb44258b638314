"""The features and the test functions, as PyTorch modules. Rows are samples, in float64."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from koopilot.errors import SettingError
from koopilot.learning.baselines import dictionaries
from koopilot.learning.layers import ACTIVATIONS, DERIVATIVES, affine, random_layer
from koopilot.learning.projection import project
from koopilot.learning.recipe import Factory
from koopilot.model import modules
from koopilot.model.lifting import Harmonics, Lifting

SPARE = 4  # sines in the test functions, beyond one for each state
FREQUENCY = 8.0  # of those: they turn several times over the data, and so are unlike the features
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

    def jacobians(self, w: Tensor, V: Tensor) -> Tensor:
        """∂(V h)/∂w, (rows, len(V), width)."""
        return V @ vmap(jacrev(lambda row: self(row[None])[0]))(w)

    def weight_jacobians(self, w: Tensor, V: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Two factors of ∂(V h)/∂(the chosen weights): (rows, groups, ·) and (len(V), groups, ·).

        The derivative is their product, summed over the groups.
        """
        named = {name: one for name, one in self.named_parameters() if one.requires_grad}
        if not named:
            return w.new_zeros(len(w), 0, 0), w.new_zeros(len(V), 0, 0)
        jacobians = jacrev(lambda values, row: functional_call(self, values, row[None])[0])
        parts = vmap(jacobians, (None, 0))(named, w).values()
        dh = torch.cat([part.reshape(len(w), self.size, -1) for part in parts], dim=2)[..., chosen]
        return dh, V[..., None].expand(-1, -1, dh.shape[2])

    def as_lifting(self) -> Lifting:
        """h in NumPy, up to a constant."""
        return modules.lifting(self.module, self.width)


class Neurons(Layer):
    """h(w) = σ(W [q(w), 1]) - σ(W [0, 1]), with its derivatives in closed form.

    q is `on_circles(w)`. With `directions` it is that, projected onto their few columns.
    """

    def __init__(
        self, activation: str, W: Tensor, angles: Angles = (), directions: Tensor | None = None
    ) -> None:
        nn.Module.__init__(self)
        self.activation, self.W = activation, nn.Parameter(W)
        self.angles, self.directions = angles, directions
        self.size, self.width = len(W), self._on_signals().shape[1] - len(angles)

    def with_weights(self, W: Tensor) -> "Neurons":
        return Neurons(self.activation, W, self.angles, self.directions)

    def forward(self, w: Tensor) -> Tensor:
        sigma = ACTIVATIONS[self.activation]
        return sigma(affine(self.W, self._read(w))) - sigma(self.W[:, -1])

    def jacobians(self, w: Tensor, V: Tensor) -> Tensor:
        W = self._on_signals()
        steepness = DERIVATIVES[self.activation](affine(self.W, self._read(w)))
        through = (V.T[:, :, None] * W[:, None]).flatten(1)
        jacobians = (steepness @ through).reshape(len(w), len(V), W.shape[1])
        for k, (i, radius) in enumerate(self.angles, self.width):
            phase = w[:, i, None] / radius
            along = jacobians[..., i] * phase.cos() - jacobians[..., k] * phase.sin()
            jacobians[..., i] = _amplitude(radius) / radius * along
        return jacobians[..., : self.width]

    def weight_jacobians(self, w: Tensor, V: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Each weight moves one neuron, so there is one group."""
        derivative, q = DERIVATIVES[self.activation], self._read(w)
        dh = (
            derivative(affine(self.W, q))[:, :, None]
            * nn.functional.pad(q, (0, 1), value=1)[:, None]
        )
        dh[:, :, -1] -= derivative(self.W[:, -1])
        dh, through = dh.flatten(1), V.repeat_interleave(self.W.shape[1], dim=1)
        if not chosen.all():
            dh, through = dh[:, chosen], through[:, chosen]
        return dh[:, None], through[:, None]

    def as_lifting(self) -> Lifting:
        on_signals, b = self._on_signals().detach().numpy().T, self.W[:, -1].detach().numpy().copy()
        W, on_cosines = on_signals[: self.width].copy(), on_signals[self.width :]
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

    def _on_signals(self) -> Tensor:
        return self.W[:, :-1] if self.directions is None else self.W[:, :-1] @ self.directions.T

    def _read(self, w: Tensor) -> Tensor:
        q = on_circles(w, self.angles)
        return q if self.directions is None else q @ self.directions


class Monomials(Layer):
    """All the products of 2 to `degree` entries of w. They have no weights."""

    activation = "monomials"

    def __init__(self, width: int, degree: int) -> None:
        nn.Module.__init__(self)
        self.lifting = dictionaries.polynomial(width, degree)
        self.factors = torch.tensor(self.lifting.tables[0])  # entry `width` is a 1
        self.size, self.width = self.lifting.size, width

    def forward(self, w: Tensor) -> Tensor:
        return nn.functional.pad(w, (0, 1), value=1)[:, self.factors].prod(1)

    def jacobians(self, w: Tensor, V: Tensor) -> Tensor:
        values = nn.functional.pad(w, (0, 1), value=1)[:, self.factors]
        jacobians = w.new_zeros(len(w), len(V) * (self.width + 1))
        for k, factor in enumerate(self.factors):
            through = V.T[:, :, None] * torch.eye(self.width + 1)[factor][:, None]
            others = values[:, torch.arange(len(self.factors)) != k].prod(1)
            jacobians += others @ through.flatten(1)
        return jacobians.reshape(len(w), len(V), -1)[..., : self.width]

    def as_lifting(self) -> Lifting:
        return self.lifting


def on_circles(w: Tensor, angles: Angles) -> Tensor:
    """w, but for the `angles`: pairs of a column and the radius r of its circle.

    There it has a sin(θ/r), and after the other columns a (cos(θ/r) - 1).
    """
    if not angles:
        return w
    q = nn.functional.pad(w, (0, len(angles)))
    for k, (i, radius) in enumerate(angles, w.shape[1]):
        q[:, i] = _amplitude(radius) * (w[:, i] / radius).sin()
        q[:, k] = _amplitude(radius) * ((w[:, i] / radius).cos() - 1)
    return q


def _amplitude(radius: float) -> float:
    """Over a small arc, r sin(θ/r) is θ. Over whole turns, √2 sin has a standard deviation of 1."""
    return max(radius, 2**0.5)


class Features(nn.Module):
    """g = V h(w): for each state, the nonlinear part of its equation."""

    def __init__(self, layer: Layer, V: Tensor) -> None:
        super().__init__()
        self.layer, self.V = layer, nn.Parameter(V)

    def forward(self, w: Tensor) -> Tensor:
        return self.layer(w[:, : self.layer.width]) @ self.V.T


class TestFunctions(nn.Module):
    """φ = ψ + U t(ψ), where t is a fixed layer of sines, less its linear part on these rows of ψ.

    U starts at zero, so stage 2 starts at the orthogonal projection. With as many sines as states
    it can reach any operator, and with more it need not grow so large.
    """

    W: Tensor
    linear_part: Tensor

    def __init__(self, psi: Tensor, states: int, rng: np.random.Generator) -> None:
        super().__init__()
        W = random_layer(psi.shape[1], states + SPARE, FREQUENCY, rng)
        self.register_buffer("W", W)
        self.register_buffer("linear_part", project(psi, torch.sin(affine(W, psi)), psi))
        self.U = nn.Parameter(W.new_zeros(psi.shape[1], len(W)))

    def forward(self, psi: Tensor) -> Tensor:
        sines = torch.sin(affine(self.W, psi)) - psi @ self.linear_part.T
        return torch.addmm(psi, sines, self.U.T)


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
