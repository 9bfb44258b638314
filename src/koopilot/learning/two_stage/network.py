"""A one-layer network as a one-step predictor, with the derivatives that Gauss-Newton needs.

In standardised units, and with w = [s, v], the learned entries x of the state follow

    x+ = x + K [w, (1), h(w)],     h(w) = σ(W [w, 1]) - σ(W [0, 1]).

W reads the state alone, or the input too. The features are g = V h, V being the last columns of K:
the nonlinear part of each equation. With no neurons this is the linear model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopilot.checks import Array
from koopilot.learning.two_stage import kernels
from koopilot.model.frame import Frame
from koopilot.model.lifting import BASES, FAR, SLOPES, Fence, Lifting

SPREAD = 0.5  # of a new neuron's argument: over the data it bends, but only once


def random_layer(inputs: int, neurons: int, spread: float, rng: np.random.Generator) -> Array:
    """Weights with the bias as their last column."""
    weights = rng.normal(size=(neurons, inputs)) / np.sqrt(inputs)
    return spread * np.c_[weights, rng.normal(size=neurons)]


@dataclass(frozen=True, eq=False)
class Network:
    frame: Frame  # unitless, and without dead times: the inputs are delayed beforehand
    activation: str
    constant: bool  # a regressor 1, for when the equilibrium is unknown
    W: Array
    K: Array

    @property
    def linear_size(self) -> int:
        return self.frame.m + self.frame.p + self.constant

    @property
    def reads(self) -> int:
        """How many entries of w the neurons read."""
        return self.W.shape[1] - 1

    @property
    def V(self) -> Array:
        return self.K[:, self.linear_size :]

    @property
    def weights(self) -> Array:
        return np.concatenate([self.W.ravel(), self.K.ravel()])

    @property
    def sees_input(self) -> bool:
        return self.reads > self.frame.m

    @property
    def poles(self) -> np.ndarray:
        """Of the linear part."""
        m = self.frame.m
        return np.linalg.eigvals(self._compiled[1][:, :m])

    def moved(self, step: Array) -> "Network":
        dW, dK = np.split(step, [self.W.size])
        return replace(
            self, W=self.W + dW.reshape(self.W.shape), K=self.K + dK.reshape(self.K.shape)
        )

    def widened(self, W: Array) -> "Network":
        """The same predictor with these neurons added, so far unused."""
        known = np.insert(self.W, [self.reads] * (W.shape[1] - self.W.shape[1]), 0, axis=1)
        return replace(self, W=np.vstack([known, W]), K=np.pad(self.K, ((0, 0), (0, len(W)))))

    def arguments(self, s: Array, v: Array) -> Array:
        """w, with each wrapped angle taken into one turn."""
        w = np.concatenate([s, v], axis=-1)
        return w if self.turn is None else self.turn.inside(w)

    def linear(self, w: Array) -> Array:
        return np.concatenate([w, np.ones((*w.shape[:-1], int(self.constant)))], axis=-1)

    def hidden(self, w: Array) -> Array:
        sigma = BASES[self.activation]
        return sigma(self._affine(w)) - sigma(self.W[:, -1])

    def regressors(self, w: Array) -> Array:
        return np.concatenate([self.linear(w), self.hidden(w)], axis=-1)

    def hidden_jacobian(self, w: Array) -> Array:
        """∂h_j/∂W_jk, shape (..., neurons, reads + 1)."""
        slope = SLOPES[self.activation]
        read = np.concatenate([w[..., : self.reads], np.ones((*w.shape[:-1], 1))], axis=-1)
        jacobian = slope(self._affine(w))[..., None] * read[..., None, :]
        jacobian[..., -1] -= slope(self.W[:, -1])
        return jacobian

    def roll(self, start: Array, v: Array) -> Array:
        """States (windows, steps + 1, m) from inputs (windows, steps, p)."""
        return kernels.run(np.array(start, order="C"), np.array(v, order="C"), *self._compiled)

    def sensitivities(
        self, states: Array, v: Array, outputs: int, *, weights: bool = True, starts: bool = False
    ) -> Array:
        """∂x_t/∂[weights, x_0] of the first `outputs`: (windows, steps, outputs, columns)."""
        order, w = self.frame.order, self.arguments(states[:, :-1], v)
        remembered = order * (self.frame.delays + 1)
        slopes = SLOPES[self.activation](self._affine(w))
        through = (self.V.T[..., None] * self.W[:, None, :remembered]).reshape(
            -1, order * remembered
        )
        F = slopes @ through + (self.K[:, :remembered] + np.eye(order, remembered)).ravel()
        F, nothing = F.reshape(*w.shape[:2], order, remembered), np.zeros((*w.shape[:2], 0))
        dh = self.hidden_jacobian(w) if weights else nothing[..., None].copy()
        psi = self.regressors(w) if weights else nothing
        return kernels.propagate(F, self.V.copy(), dh, psi, outputs, starts)

    @cached_property
    def _compiled(self) -> tuple[Array, Array, int, Array, Array]:
        """The whole step, shifts included, as `kernels.run` takes it."""
        frame, width = self.frame, self.frame.m + self.frame.p
        layer = np.zeros((len(self.W), width + 1))
        layer[:, : self.reads], layer[:, -1] = self.W[:, :-1], self.W[:, -1]
        offset = self.K[:, width : self.linear_size].sum(axis=1)
        offset = offset - self.V @ BASES[self.activation](self.W[:, -1])
        step = np.zeros((frame.m, width + 1 + len(self.W)))
        step[: frame.order] = np.c_[self.K[:, :width], offset, self.V]
        step[:, :width] += frame.shift_matrix()
        lowest, turn = np.zeros((2, frame.m))
        for i, *wrapping in frame.turns if self.turn else ():
            lowest[i], turn[i] = wrapping
        return layer, step, kernels.ACTIVATIONS.index(self.activation), lowest, turn

    @cached_property
    def turn(self) -> Fence | None:
        """The fence that wraps the angles. With delays they stay unwrapped."""
        frame, width = self.frame, self.frame.m + self.frame.p
        if not frame.turns or frame.delays:
            return None
        low, high, wraps = np.full(width, -FAR), np.full(width, FAR), np.zeros(width, bool)
        for i, lowest, period in frame.turns:
            low[i], high[i], wraps[i] = lowest, lowest + period, True
        return Fence(low, high, wraps, np.zeros((width, frame.order)))

    def change(self) -> Lifting:
        """x+ - x as a function of w."""
        width, W = self.frame.m + self.frame.p, self.W[:, :-1].T
        h = Lifting.plain(self.activation, W.copy(), self.W[:, -1].copy()).about(np.zeros(len(W)))
        g = h.mixed(self.V.T).reading(np.arange(self.reads), width)
        g = g.plus(self.K[:, :width].T, self.K[:, width : self.linear_size].sum(axis=1))
        return replace(g, fence=self.turn)

    def _affine(self, w: Array) -> Array:
        return w[..., : self.reads] @ self.W[:, :-1].T + self.W[:, -1]
