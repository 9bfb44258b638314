"""The model in training: a one-step predictor, and the filter that keeps it on the readings.

In standardised units, and with w = [s, v], the learned entries x of the state follow

    x+ = x + K [w, (1), h(w)] + M d.

The last columns of K are the features' output layer V. With no neurons this is a linear model.
After each step the innovation e, the reading less its prediction, corrects the state and feeds the
disturbance d:

    s += L e,       d = leak · d + e.

This is the innovations form. With L and M at zero, it is a free run.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Array, Index
from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.networks import Layer, Neurons
from koopilot.model.frame import Frame


@dataclass(frozen=True, eq=False)
class Layout:
    frame: Frame  # unitless, and without dead times: the inputs are delayed beforehand
    constant: bool  # a regressor 1, for when the equilibrium is unknown
    leak: float
    integrating: tuple[int, ...] = ()  # outputs that nothing reads, so that their poles stay at 1

    @cached_property
    def width(self) -> int:
        return self.frame.m + self.frame.p

    @cached_property
    def read(self) -> Index:
        """The entries of w that the model reads."""
        return np.delete(np.arange(self.width), self.integrating)

    @cached_property
    def linear(self) -> int:
        """The number of regressors before the neurons."""
        return len(self.read) + self.constant

    @cached_property
    def remembered(self) -> int:
        """The entries of s that are not earlier inputs."""
        return self.frame.order * (self.frame.delays + 1)

    @cached_property
    def shift(self) -> Tensor:
        """[A B] of the plant x+ = x."""
        return torch.from_numpy(self.frame.shift_matrix())

    @cached_property
    def turns(self) -> Array:
        """Rows: for each entry of w, the lowest value and the length of its turn, or zeros.

        With delays the angles stay unwrapped.
        """
        turns = np.zeros((2, self.width))
        for i, *turn in () if self.frame.delays else self.frame.turns:
            turns[:, i] = turn
        return turns

    @cached_property
    def angles(self) -> networks.Angles:
        """Among the entries that are read: where each angle is, and the radius of its circle."""
        periods = enumerate(self.turns[1, self.read].tolist())
        return tuple((i, period / (2 * np.pi)) for i, period in periods if period)

    def arguments(self, s: Tensor, v: Tensor) -> Tensor:
        """The entries of w that are read, with each wrapped angle taken into one turn."""
        w = self.within_a_turn(torch.cat([s, v], dim=-1))
        return w[..., self.read] if self.integrating else w

    def within_a_turn(self, w: Tensor) -> Tensor:
        if not self.turns.any():
            return w
        lowest, turn = torch.from_numpy(self.turns)
        return w - turn * torch.floor((w - lowest) / turn.where(turn > 0, 1))

    def with_constant(self, w: Tensor) -> Tensor:
        return torch.nn.functional.pad(w, (0, int(self.constant)), value=1)

    def scattered(self, columns: Tensor) -> Tensor:
        """Columns for the first entries that are read, as columns for all of w."""
        if not self.integrating:
            return torch.nn.functional.pad(columns, (0, self.width - columns.shape[-1]))
        wide = columns.new_zeros(*columns.shape[:-1], self.width)
        wide[..., self.read[: columns.shape[-1]]] = columns
        return wide


@dataclass(frozen=True, eq=False)
class Predictor:
    layout: Layout
    layer: Layer
    K: Tensor  # (order, linear + neurons)
    L: Tensor  # (remembered, n)
    M: Tensor  # (order, n)

    @classmethod
    def linear(cls, layout: Layout, K: Tensor) -> "Predictor":
        """With no filter yet."""
        frame, none = layout.frame, Neurons("sin", K.new_zeros(0, 1))
        L, M = K.new_zeros(layout.remembered, frame.n), K.new_zeros(frame.order, frame.n)
        return cls(layout, none, K, L, M)

    @property
    def frame(self) -> Frame:
        return self.layout.frame

    @property
    def V(self) -> Tensor:
        return self.K[:, self.layout.linear :]

    @property
    def sees_input(self) -> bool:
        return self.layer.width > len(self.layout.read) - self.frame.p

    @property
    def plant_weights(self) -> list[Tensor]:
        return [*networks.weights(self.layer), self.K]

    @property
    def filter_size(self) -> int:
        return self.L.numel() + self.M.numel()

    @property
    def filter_weights(self) -> list[Tensor]:
        return [self.L, self.M]

    @cached_property
    def size(self) -> int:
        return sum(one.numel() for one in self.plant_weights)

    @cached_property
    def step_matrix(self) -> Tensor:
        """[A B] of the linear part, the shifts included."""
        change = self.layout.scattered(self.K.detach()[:, : len(self.layout.read)])
        return self.layout.shift + torch.nn.functional.pad(
            change, (0, 0, 0, self.frame.m - len(change))
        )

    @cached_property
    def poles(self) -> np.ndarray:
        """Of the linear part."""
        return np.linalg.eigvals(np.nan_to_num(self.step_matrix[:, : self.frame.m].numpy()))

    @cached_property
    def tables(self) -> tuple[Array, Array, Array]:
        """(waves, layer, step), for built-in layers. With a = [w, 1] and ψ = [a, sin(waves @ a)],

        s+ = step @ [a, σ(layer @ ψ)].

        For monomials, each row of `layer` lists the entries of a to multiply.
        """
        layout, K = self.layout, self.K.detach().numpy()
        h = self.layer.as_lifting().reading(layout.read[: self.layer.width], layout.width)
        waves, layer, V = np.zeros((0, layout.width + 1)), np.c_[h.W.T, h.b], K[:, layout.linear :]
        if h.kind == "monomials":
            layer = np.r_[layout.read[: self.layer.width], layout.width][h.tables[0].T].astype(
                float
            )
        if h.harmonics:
            waves = np.c_[h.harmonics.frequencies.T, h.harmonics.phases]
            layer = np.c_[layer, h.harmonics.weights.T]
        step = np.zeros((self.frame.m, layout.width + 1 + len(layer)))
        constant = K[:, len(layout.read) : layout.linear].sum(axis=1)
        step[: len(K), layout.width] = constant - V @ h.basis(np.zeros(layout.width))
        step[:, : layout.width], step[: len(K), layout.width + 1 :] = self.step_matrix, V
        return np.ascontiguousarray(waves), np.ascontiguousarray(layer), step

    def regressors(self, w: Tensor) -> Tensor:
        return torch.cat([self.layout.with_constant(w), self.layer(w[:, : self.layer.width])], 1)

    def change(self, w: Tensor) -> Tensor:
        return self.regressors(w) @ self.K.T

    def jacobian(self, w: Tensor) -> Tensor:
        """∂x+/∂[s, v], (rows, order, m + p)."""
        curved = self.layout.scattered(self.layer.jacobians(w[:, : self.layer.width], self.V))
        return curved + self.step_matrix[: self.frame.order]

    def mean_transition(self, w: Tensor) -> Tensor:
        """A = ∂s+/∂s, averaged over these rows, without the entries that are earlier inputs."""
        size = self.layout.remembered
        shifts = self.layout.shift[self.frame.order : size, :size]
        return torch.cat([self.jacobian(w).mean(0)[:, :size], shifts]).detach()

    def filter_radius(self, w: Tensor) -> float:
        """The spectral radius of the filter's error, for the mean Jacobians at these rows."""
        order, n = self.M.shape
        step = torch.block_diag(self.mean_transition(w), self.layout.leak * torch.eye(n))
        step[:order, -n:] = self.M
        closed = step - torch.cat([self.L, torch.eye(n)]) @ step[:n]
        return float(np.abs(np.linalg.eigvals(closed.nan_to_num(0, 0, 0).numpy())).max())

    def with_layer(self, layer: Layer) -> "Predictor":
        """The same predictor, with neurons that are idle so far. Any earlier ones come first."""
        idle = layer.size - self.layer.size
        return replace(self, layer=layer, K=torch.nn.functional.pad(self.K.detach(), (0, idle)))

    def parts(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """One value for each of the plant's weights, as those for the layer and those for K."""
        inner, outer = values.split([self.size - self.K.numel(), self.K.numel()])
        return inner, outer.view_as(self.K)

    def with_plant_moved(self, chosen: Tensor, step: Tensor) -> "Predictor":
        inner, outer = self.parts(step.new_zeros(self.size).masked_scatter(chosen, step))
        layer = networks.moved(self.layer, inner) if len(inner) else self.layer
        return replace(self, layer=layer, K=self.K.detach() + outer)

    def with_filter_moved(self, step: Tensor) -> "Predictor":
        dL, dM = step.split([self.L.numel(), self.M.numel()])
        L, M = self.L.detach() + dL.view_as(self.L), self.M.detach() + dM.view_as(self.M)
        return replace(self, L=L, M=M)
