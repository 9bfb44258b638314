"""Fitted models: immutable, in the plant's units, and independent of how they were trained."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import DataError, ModelFileError
from koopilot.files import PathLike
from koopilot.model import storage
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting, UserFunction


@dataclass(frozen=True)
class Training:
    """How a model came about. Validation errors are free-run, in standard deviations."""

    validation_error: float | None = None
    linear_validation_error: float | None = None
    losses: dict[str, list[float]] = field(default_factory=dict)
    choices: dict[str, float] = field(default_factory=dict)
    notices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(ABC):
    """Anything that predicts the next sample. `drift` is zero unless no equilibrium was found."""

    frame: Frame
    lifting: Lifting
    drift: Array
    training: Training

    def __post_init__(self) -> None:
        for owner in (self, self.frame, self.lifting):
            for value in vars(owner).values():
                if isinstance(value, np.ndarray):
                    value.flags.writeable = False

    def __repr__(self) -> str:
        sizes = f"n={self.frame.n}, p={self.frame.p}, delays={self.frame.delays}"
        return f"{type(self).__name__}({sizes}, features={self.lifting.size})"

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        return self.frame.x_eq, self.frame.u_eq

    @abstractmethod
    def advance(self, s: Array, v: Array) -> Array:
        """The next delay state, for one state and input or for rows of them."""

    def roll(self, s: Array, v: Array) -> Array:
        """The states that follow s under inputs v (..., steps, p). Divergence gives inf or NaN."""
        states = np.empty((v.shape[-2], *s.shape))
        with np.errstate(all="ignore"):
            for k, row in enumerate(np.moveaxis(v, -2, 0)):
                states[k] = s = self.advance(s, row)
        return np.moveaxis(states, 0, -2)

    def predict(self, x0: ArrayLike, inputs: ArrayLike | int) -> Array:
        """Run freely from x0, lifting anew at every step: len(inputs) + 1 rows, x0 first.

        With d delays, x0 is the first k > d measured rows and `inputs` is counted from the first
        of them. With feedthrough, row k goes with inputs[k], so there are len(inputs) rows. For a
        plant without inputs, `inputs` may be the number of steps.
        """
        frame, d = self.frame, self.frame.delays
        if isinstance(inputs, int) and not frame.p:
            inputs = np.zeros((inputs, 0))
        x = _rows("x0", x0, frame.n)
        v = (_rows("inputs", inputs, frame.p) - frame.u_eq)[int(frame.feedthrough) :]
        k = len(x) - 1
        if not d <= k <= len(v):
            raise DataError(
                f"With delays={d}, x0 must be at least {d + 1} measured rows, and the inputs must "
                f"cover them. Got {len(x)} rows and {len(v)} inputs."
            )
        s = np.r_[(x[k - d :] - frame.x_eq)[::-1].ravel(), v[k - d : k][::-1].ravel()]
        return np.concatenate([x, self.roll(s, v[k:])[:, : frame.n] + frame.x_eq])

    def save(self, path: PathLike) -> None:
        storage.write(path, self)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Predictor):
    """The lifted linear model z+ = A z + B (u - u_eq), with z = [x - x_eq, g(x)].

    `noise` is each sensor's standard deviation: zero on clean data, and None if it was never
    measured. `second` is another fit of the same noisy record, for the pre-flight check.
    """

    A: Array
    B: Array
    noise: Array | None = None
    second: "Model | None" = None

    def lift(self, x: ArrayLike) -> Array:
        """z for one state or for rows of states.

        With d delays a state is [x_k, ..., x_{k-d}, u_{k-1}, ..., u_{k-d}].
        """
        state = np.atleast_1d(checks.numbers("x", x))
        if state.shape[-1] != self.frame.m:
            raise DataError(
                f"A state of this model (delays={self.frame.delays}) has {self.frame.m} entries, "
                f"but x has shape {state.shape}."
            )
        return self.embed(state - self.frame.stack(*self.equilibrium))

    def embed(self, s: Array) -> Array:
        return np.concatenate([s, self.lifting(s)], axis=-1)

    def advance(self, s: Array, v: Array) -> Array:
        on_state, on_basis, on_input, constant = self._state_rows
        return s.dot(on_state) + self.lifting.basis(s).dot(on_basis) + v.dot(on_input) + constant

    def jacobian(self, s: Array, v: Array) -> Array:
        """[∂s+/∂s, ∂s+/∂v] of the predictor, (..., m, m + p)."""
        m = self.frame.m
        jacobian = np.empty((*s.shape, m + self.frame.p))
        slope = self.lifting.slope(s, self._s_scale)
        jacobian[..., :m], jacobian[..., m:] = self.A[:m, :m] + self.A[:m, m:] @ slope, self.B[:m]
        return jacobian

    @cached_property
    def tangent(self) -> tuple[Array, Array]:
        """The predictor's (A, B) at the equilibrium."""
        jacobian = self.jacobian(np.zeros(self.frame.m), np.zeros(self.frame.p))
        return jacobian[:, : self.frame.m], jacobian[:, self.frame.m :]

    @cached_property
    def unitless(self) -> "Model":
        """The same model with z and the input in units of their spread. Controllers work on it."""
        frame, g, z_scale = self.frame, self.lifting, self.z_scale
        per_spread = frame.s_scale[:, None]
        g = replace(g, W=g.W * per_spread, L=g.L * per_spread)
        return replace(
            self,
            frame=frame.unitless(),
            lifting=g.mixed(np.diag(1 / z_scale[frame.m :])),
            drift=self.drift / frame.x_scale,
            A=self.A * z_scale / z_scale[:, None],
            B=self.B * frame.u_scale / z_scale[:, None],
            noise=None if self.noise is None else self.noise / frame.x_scale,
            second=None,
        )

    @cached_property
    def _s_scale(self) -> Array:
        return self.frame.s_scale

    @cached_property
    def z_scale(self) -> Array:
        """A typical size for each entry of z, so that designs do not depend on units."""
        spread = np.sqrt(np.mean(self.lifting(self.frame.starts) ** 2, axis=0))
        return np.r_[self.frame.s_scale, np.where(spread > 0, spread, 1)]

    @cached_property
    def _state_rows(self) -> tuple[Array, Array, Array, Array]:
        m, g = self.frame.m, self.lifting
        C = self.A[:m, m:].T
        constant = g.c @ C + np.pad(self.drift, (0, m - self.frame.n))
        return self.A[:m, :m].T + g.L @ C, g.V @ C, self.B[:m].T.copy(), constant


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearModel(Predictor):
    """x+ = x + g([s, v]). It is not linear in the input, so it only predicts."""

    def advance(self, s: Array, v: Array) -> Array:
        change = self.lifting(np.concatenate([s, v], axis=-1)) + self.drift
        return self.frame.shift(s, s[..., : self.frame.n] + change, v)


def load(path: PathLike, lifting: UserFunction | None = None) -> Any:
    """Read a saved model. Files hold no code, so a user's own `lifting` must be passed again."""
    try:
        return _from_parts(storage.read(path, lifting))
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ModelFileError(f"{path} is damaged: its parts do not fit ({error}).") from error


def _from_parts(parts: dict[str, Any]) -> Predictor:
    training = parts["training"]
    parts["training"] = Training(**{**training, "notices": tuple(training["notices"])})
    if "second" in parts:
        parts["second"] = _from_parts(parts["second"])
    model = (Model if "A" in parts else NonlinearModel)(**parts)
    model.advance(model.frame.starts[0], model.frame.u_eq * 0)
    return model


def _rows(name: str, value: ArrayLike, width: int) -> Array:
    array = checks.numbers(name, value)
    rows = array.reshape(-1, 1) if array.ndim < 2 and width == 1 else np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] != width:
        raise DataError(f"{name} must have {width} columns, but its shape is {array.shape}.")
    if not np.isfinite(rows).all():
        raise DataError(f"{name} holds NaN or infinity.")
    return rows
