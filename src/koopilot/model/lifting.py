"""Feature maps. Every one has the form g(w) = basis(w W + b) V + w L + c.

The argument w is the state s, or [s, v] if the features see the input.

A basis is a function of that affine argument and of constant tables. Shifting, rescaling and
anchoring a lifting then touch only the matrices, whatever the basis.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from koopilot.checks import Array, Index

UserFunction = Callable[[Array], Array]


def _monomials(a: Array, factors: Index) -> Array:
    """Each column of `factors` lists the entries of `a` to multiply. The last entry is 1."""
    product = a.take(factors[0], axis=-1)
    for row in factors[1:]:
        product *= a.take(row, axis=-1)
    return product


def _gaussians(a: Array, centres: Array) -> Array:
    squared = (a * a).sum(-1, keepdims=True) - 2 * a @ centres.T + (centres * centres).sum(-1)
    return np.exp(-squared / 2)


def _swish(a: Array) -> Array:
    return a * (1 + np.tanh(a / 2)) / 2


def _swish_derivative(a: Array) -> Array:
    sigmoid = (1 + np.tanh(a / 2)) / 2
    return sigmoid * (1 + a * (1 - sigmoid))


def _two_relu_layers(a: Array, weights: Array, bias: Array) -> Array:
    return np.maximum(np.maximum(a, 0) @ weights + bias, 0)


BASES: dict[str, Callable[..., Array]] = {
    "sin": np.sin,
    "tanh": np.tanh,
    "swish": _swish,
    "monomials": _monomials,
    "gaussians": _gaussians,
    "relu": _two_relu_layers,
}
DERIVATIVES: dict[str, Callable[[Array], Array]] = {  # of the bases that act entry by entry
    "sin": np.cos,
    "tanh": lambda a: 1 - np.tanh(a) ** 2,
    "swish": _swish_derivative,
}
DIFFERENCE_STEP = 1e-5
FAR = 1e30  # a bound that is never met


@dataclass(frozen=True, eq=False)
class ExtrapolationBounds:
    """Where a lifting's arguments are kept. Past it the lifting goes on linearly, by `beyond`.

    An argument is clipped to [low, high], or if it `wraps`, taken into that range by whole turns.
    """

    low: Array
    high: Array
    wraps: np.ndarray
    beyond: Array

    @cached_property
    def _turns(self) -> bool:
        return bool(self.wraps.any())

    def inside(self, w: Array) -> Array:
        if self._turns:
            low, turn = self.low[self.wraps], (self.high - self.low)[self.wraps]
            w = w.copy()
            w[..., self.wraps] -= turn * np.floor((w[..., self.wraps] - low) / turn)
        return np.minimum(np.maximum(w, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Harmonics:
    """sin(w frequencies + phases) weights is added to the basis's argument. So it reads angles."""

    frequencies: Array
    phases: Array
    weights: Array

    def __call__(self, w: Array) -> Array:
        return np.sin(w.dot(self.frequencies) + self.phases).dot(self.weights)

    def jacobian(self, w: Array, on_argument: Array) -> Array:
        """By w, of a function that has the Jacobian `on_argument` (..., rows, arguments)."""
        steepness = np.cos(w.dot(self.frequencies) + self.phases)[..., None, :]
        return (on_argument @ self.weights.T * steepness) @ self.frequencies.T


@dataclass(frozen=True, eq=False)
class Lifting:
    """`kind` names one of BASES, or is "function" or "module" for a user's own."""

    kind: str
    W: Array
    b: Array
    V: Array
    L: Array
    c: Array
    tables: tuple[np.ndarray, ...] = ()
    function: UserFunction | None = None
    bounds: ExtrapolationBounds | None = None
    harmonics: Harmonics | None = None

    @classmethod
    def plain(
        cls,
        kind: str,
        W: Array,
        b: Array,
        tables: tuple[np.ndarray, ...] = (),
        function: UserFunction | None = None,
    ) -> "Lifting":
        """The basis functions themselves as features."""
        unsized = cls(kind, W, b, W, W, b, tables, function)
        size = unsized.basis(np.zeros((1, len(W)))).shape[1]
        return replace(unsized, V=np.eye(size), L=np.zeros((len(W), size)), c=np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.c)

    def basis(self, w: Array) -> Array:
        a = self.argument(w)
        if self.function is None:
            return BASES[self.kind](a, *self.tables)
        values = self.function(a.reshape(-1, a.shape[-1]))
        return values.reshape(*a.shape[:-1], values.shape[-1])

    def __call__(self, w: Array) -> Array:
        if self.bounds is None:
            return self.basis(w).dot(self.V) + w.dot(self.L) + self.c
        inside = self.bounds.inside(w)
        outside = (w - inside).dot(self.bounds.beyond)
        return self.basis(inside).dot(self.V) + inside.dot(self.L) + self.c + outside

    def jacobian(self, w: Array, scale: Array) -> Array:
        """∂g/∂w, (..., features, len(w)). `scale` is a typical size for each entry of w."""
        if self.kind not in DERIVATIVES:
            steps = np.diag(DIFFERENCE_STEP * scale)
            ahead, behind = self(w[..., None, :] + steps), self(w[..., None, :] - steps)
            return (ahead - behind).mT / (2 * DIFFERENCE_STEP * scale)
        inside = w if self.bounds is None else self.bounds.inside(w)
        on_argument = self.V.T * DERIVATIVES[self.kind](self.argument(inside))[..., None, :]
        jacobian = on_argument @ self.W.T + self.L.T
        if self.harmonics is not None:
            jacobian += self.harmonics.jacobian(inside, on_argument)
        if self.bounds is None or not (clipped := (inside != w) & ~self.bounds.wraps).any():
            return jacobian
        return np.where(clipped[..., None, :], self.bounds.beyond.T, jacobian)

    def about(self, origin: Array) -> "Lifting":
        """g(origin + w) - g(origin)."""
        bounds = self.bounds and replace(
            self.bounds, low=self.bounds.low - origin, high=self.bounds.high - origin
        )
        waves = self.harmonics
        waves = waves and replace(waves, phases=waves.phases + origin @ waves.frequencies)
        moved = replace(self, b=self.b + origin @ self.W, bounds=bounds, harmonics=waves)
        return replace(moved, c=moved.c - moved(np.zeros_like(origin)))

    def mixed(self, matrix: Array) -> "Lifting":
        """g(w) @ matrix."""
        bounds = self.bounds and replace(self.bounds, beyond=self.bounds.beyond @ matrix)
        V, L, c = self.V @ matrix, self.L @ matrix, self.c @ matrix
        return replace(self, V=V, L=L, c=c, bounds=bounds)

    def plus(self, linear: Array, constant: Array | float = 0.0) -> "Lifting":
        """g(w) + w @ linear + constant."""
        bounds = self.bounds and replace(self.bounds, beyond=self.bounds.beyond + linear)
        return replace(self, L=self.L + linear, c=self.c + constant, bounds=bounds)

    def scaled(self, factors: Array) -> "Lifting":
        """g(w * factors), for positive factors."""
        rows, bounds = factors[:, None], self.bounds
        if bounds is not None:
            bounds = ExtrapolationBounds(
                bounds.low / factors, bounds.high / factors, bounds.wraps, bounds.beyond * rows
            )
        return self._with_rows(lambda matrix: matrix * rows, bounds)

    def reading(self, places: Index, width: int) -> "Lifting":
        """g(w[places]), as a function of a w of this width."""

        def padded(rows: np.ndarray, filler: float = 0) -> np.ndarray:
            wide = np.full((width, *rows.shape[1:]), filler, rows.dtype)
            wide[places] = rows
            return wide

        bounds = self.bounds
        if bounds is not None:
            sides = padded(bounds.low, -FAR), padded(bounds.high, FAR)
            bounds = ExtrapolationBounds(*sides, padded(bounds.wraps), padded(bounds.beyond))
        return self._with_rows(padded, bounds)

    def leading(self, count: int) -> "Lifting":
        """g([w, 0]), as a function of a w of this width."""
        bounds = self.bounds and ExtrapolationBounds(
            *(part[:count] for part in astuple(self.bounds))
        )
        return self._with_rows(lambda matrix: matrix[:count], bounds)

    def argument(self, w: Array) -> Array:
        a = w.dot(self.W) + self.b
        return a if self.harmonics is None else a + self.harmonics(w)

    def _with_rows(
        self, change: Callable[[Array], Array], bounds: ExtrapolationBounds | None
    ) -> "Lifting":
        """With this change to each matrix that has a row for each entry of w."""
        waves = self.harmonics
        waves = waves and replace(waves, frequencies=change(waves.frequencies))
        return replace(self, W=change(self.W), L=change(self.L), bounds=bounds, harmonics=waves)
