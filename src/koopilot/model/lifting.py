"""Feature maps. Every one has the form g(s) = basis(s W + b) V + s L + c.

A basis is a function of that affine argument and of constant tables. Shifting, rescaling and
anchoring a lifting then touch only the matrices, whatever the basis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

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


def _swish_slope(a: Array) -> Array:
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
SLOPES: dict[str, Callable[[Array], Array]] = {  # of the bases that act entry by entry
    "sin": np.cos,
    "tanh": lambda a: 1 - np.tanh(a) ** 2,
    "swish": _swish_slope,
}
NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Lifting:
    """`kind` names one of BASES, or is "function" for a user's own."""

    kind: str
    W: Array
    b: Array
    V: Array
    L: Array
    c: Array
    tables: tuple[np.ndarray, ...] = ()
    function: UserFunction | None = None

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

    def basis(self, s: Array) -> Array:
        a = s.dot(self.W) + self.b
        if self.function is None:
            return BASES[self.kind](a, *self.tables)
        return self.function(a[None])[0] if a.ndim == 1 else self.function(a)

    def __call__(self, s: Array) -> Array:
        return self.basis(s).dot(self.V) + s.dot(self.L) + self.c

    def slope(self, s: Array, scale: Array) -> Array:
        """∂g/∂s, (..., features, len(s)). `scale` is a typical size for each entry of s."""
        if self.kind in SLOPES:
            steepness = SLOPES[self.kind](s.dot(self.W) + self.b)
            return (self.V.T * steepness[..., None, :]) @ self.W.T + self.L.T
        nudges = np.diag(NUDGE * scale)
        ahead, behind = (
            self((s[..., None, :] + side).reshape(-1, len(scale))) for side in (nudges, -nudges)
        )
        return (ahead - behind).reshape(*s.shape, -1).mT / (2 * NUDGE * scale)

    def about(self, origin: Array) -> "Lifting":
        """g(origin + s) - g(origin)."""
        moved = replace(self, b=self.b + origin @ self.W)
        return replace(moved, c=moved.c - moved(np.zeros_like(origin)))

    def mixed(self, matrix: Array) -> "Lifting":
        """g(s) @ matrix."""
        return replace(self, V=self.V @ matrix, L=self.L @ matrix, c=self.c @ matrix)
