"""What all controllers share: checked measurements, delays, input limits and memory."""

import copy
import math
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
HUGE = 1e30  # beyond any measurement, and far enough from overflow to be multiplied by gains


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
        return lambda s, r: twin._act(s, self.model.lifting.basis(s), r)

    @abstractmethod
    def _act(self, s: Array, basis: Array, r: Array) -> Array:
        """The input for delay state s, the lifting's basis there, and a checked reference."""

    def _fresh(self) -> "Controller":
        twin = copy.copy(self)
        twin.reset()
        return twin

    def _step(self, x: ArrayLike, r: Array) -> Array:
        frame = self.model.frame
        s = checks.numbers("The measurement", x).ravel()
        if len(s) != frame.n:
            raise DataError(f"The measurement must have {frame.n} entries, not {len(s)}.")
        if not _modest(s):
            raise DataError(
                f"The measurement {s} holds NaN, infinity or an absurdly large number. "
                "No input was computed."
            )
        s = s - frame.x_eq
        if frame.delays:
            before, v = self._past or (frame.stack(s, np.zeros(frame.p)), np.zeros(frame.p))
            s = frame.shift(before, s, v)
        basis = self.model.lifting.basis(s)
        if not _modest(basis):
            raise DataError(f"The lifting overflows, or is NaN, at the measurement {x!r}.")
        u = self._act(s, basis, r)
        if frame.delays:
            self._past = s, u - frame.u_eq
        return u

    def _reference(self, r: ArrayLike, rows: int = 1) -> Array:
        """One set point, or `rows` of them end to end."""
        reference, width = checks.numbers("The reference", r), len(self.track)
        shapes = ((), (width,), (1, width), (rows, width), (rows if width == 1 else width,))
        if reference.shape not in shapes:
            preview = f", or {rows} rows of them (horizon + 1)" if rows > 1 else ""
            raise DataError(
                f"The reference must hold {width} set point(s){preview}, "
                f"but its shape is {reference.shape}."
            )
        reference = reference.ravel() if reference.ndim else reference.repeat(width)
        if not _modest(reference):
            raise DataError("The reference holds NaN or infinity. No input was computed.")
        return reference

    def _limit(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.u_min), self.u_max)


def _modest(values: Array) -> bool:
    """False for NaN too. On so few numbers Python is several times quicker than NumPy."""
    return math.hypot(*values.tolist()) < HUGE
