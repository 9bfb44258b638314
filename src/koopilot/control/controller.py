"""What all controllers share: checked measurements, delays, input limits and memory."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.control import arguments
from koopilot.errors import DataError, DesignError
from koopilot.model.model import Model

Law = Callable[[Array, Array], Array]


class Controller(ABC):
    """Memory changes only when a step succeeds, so a refused measurement leaves no trace."""

    track: Index = np.zeros(0, int)
    spectral_radius: float  # of the closed loop on the lifted model, with no limit active

    def __init__(self, model: Model, u_min: Any, u_max: Any) -> None:
        if not isinstance(model, Model):
            raise DesignError(
                "This model only predicts: a controller needs a lifted linear one, "
                "such as oblique, lkis, edmd or linear."
            )
        if not model.frame.p:
            raise DesignError("This model has no inputs, so it only predicts.")
        self.model = model
        self.u_min, self.u_max = arguments.bounds("u", u_min, u_max, model.frame.p)
        self._past: tuple[Array, Array] | None = None

    @property
    def watched(self) -> Index:
        """The states that it must bring to rest: the tracked ones, or all."""
        return self.track if len(self.track) else np.arange(self.model.frame.n)

    def reset(self) -> None:
        """Forget the past. The next step takes the plant to have been at rest where it is."""
        self._past = None

    def fleet(self, count: int) -> Law:
        """Fresh copies of this controller for `count` plants: (rows of s, r) -> rows of u."""
        twin = self._fresh()
        return lambda s, r: twin._act(self.model.embed(s), r)

    @abstractmethod
    def _act(self, z: Array, r: Array) -> Array:
        """The input for lifted state z and checked reference r, both measured from equilibrium."""

    def _fresh(self) -> "Controller":
        twin = copy.copy(self)
        twin.reset()
        return twin

    def _step(self, x: ArrayLike, r: Array) -> Array:
        frame = self.model.frame
        s = checks.numbers("The measurement", x).ravel()
        if len(s) != frame.n:
            raise DataError(f"The measurement must have {frame.n} entries, not {len(s)}.")
        if not np.isfinite(s).all():
            raise DataError(f"The measurement {s} holds NaN or infinity. No input was computed.")
        s -= frame.x_eq
        if frame.delays:
            before, v = self._past or (frame.stack(s, np.zeros(frame.p)), np.zeros(frame.p))
            s = frame.shift(before, s, v)
        with np.errstate(all="ignore"):
            z = self.model.embed(s)
            if not np.isfinite(z.dot(z)):
                raise DataError(f"The measurement {x!r} is so large that the lifting overflows.")
        u = self._act(z, r)
        self._past = s, u - frame.u_eq
        return u

    def _reference(self, r: ArrayLike, rows: int = 1) -> Array:
        """One set point, or `rows` of them, measured from the equilibrium: (1 or rows, tracked)."""
        reference, width = checks.numbers("The reference", r), len(self.track)
        fits = reference.shape in ((), (width,), (1, width), (rows, width))
        if not (fits or (width == 1 and reference.shape == (rows,))):
            preview = f", or {rows} rows of them (horizon + 1)" if rows > 1 else ""
            raise DataError(
                f"The reference must hold {width} set point(s){preview}, "
                f"but its shape is {reference.shape}."
            )
        if not np.isfinite(reference).all():
            raise DataError("The reference holds NaN or infinity. No input was computed.")
        origin = self.model.frame.x_eq[self.track]
        return (reference.reshape(-1, width) if reference.ndim else reference[None, None]) - origin

    def _limit(self, v: Array) -> Array:
        return np.minimum(np.maximum(v + self.model.frame.u_eq, self.u_min), self.u_max)
