"""Weights, bounds and tracked outputs, as controllers accept them."""

from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.model.frame import Frame
from koopilot.model.model import Model

STATE_EMPHASIS = 10.0
Bounds = tuple[Array, Array]


def as_published(model: Model, stated: bool, filter_speed: float) -> bool:
    """Whether a design is the paper's, with no target or terminal cost added to it.

    That is so without a filter, if the user has stated the problem or the model is of format 1.
    """
    return not (filter_speed or model.frame.disturbances) and (stated or model.noise is None)


def weights(Q: Any, R: Any, x_scale: Array, u_scale: Array) -> tuple[Array, Array]:
    """Q and R as matrices. With neither given they follow the data's spread, whatever the units."""
    if Q is None and R is None:
        return np.diag(STATE_EMPHASIS / x_scale**2), np.diag(1 / u_scale**2)
    return (
        weight("Q", 1.0 if Q is None else Q, len(x_scale), definite=False),
        weight("R", 1.0 if R is None else R, len(u_scale), definite=True),
    )


def weight(name: str, given: Any, size: int, *, definite: bool) -> Array:
    """A symmetric matrix, from one number, a diagonal or a matrix."""
    matrix = checks.numbers(name, given, SettingError)
    if matrix.shape not in ((), (size,), (size, size)):
        raise SettingError(
            f"{name} must be a number, {size} numbers or a {size}×{size} matrix, "
            f"but its shape is {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise SettingError(f"{name} must be finite.")
    if matrix.ndim < 2:
        matrix = np.eye(size) * matrix
    root = np.sqrt(np.where(matrix.diagonal() == 0, 1, np.abs(matrix.diagonal())))
    unitless = matrix / np.outer(root, root)
    if not np.allclose(unitless, unitless.T, atol=1e-8):
        raise SettingError(f"{name} must be symmetric.")
    if np.linalg.eigvalsh(unitless).min() < (1e-12 if definite else -1e-10):
        raise SettingError(f"{name} must be positive {'' if definite else 'semi'}definite.")
    return (matrix + matrix.T) / 2


def unitless(weight: Array, scale: Array) -> Array:
    return weight * np.outer(scale, scale)


def root(weight: Array) -> Array:
    """S with S S' = weight."""
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(np.maximum(values, 0))


def bounds(name: str, low: Any, high: Any, size: int) -> Bounds:
    """Lower and upper bounds. None, alone or in a list, means unbounded."""

    def side(suffix: str, given: Any, default: float) -> Array:
        if isinstance(given, list | tuple):
            given = [default if entry is None else entry for entry in given]
        given = default if given is None else given
        return checks.vector(f"{name}_{suffix}", given, size, infinite=True)

    low, high = side("min", low, -np.inf), side("max", high, np.inf)
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise SettingError(f"{name}_min {low} must not exceed {name}_max {high}.")
    return low, high


def for_all_inputs(frame: Frame, limits: Bounds) -> Bounds:
    """Bounds on the settable inputs, with none for the measured disturbances."""
    free = np.full(frame.disturbances, np.inf)
    return np.r_[limits[0], -free], np.r_[limits[1], free]


def input_weight(frame: Frame, R: Array) -> Array:
    """Unitless, and for all inputs. What stands for the measured disturbances has no effect."""
    R = unitless(R, frame.u_scale[: frame.settable])
    return np.pad(R, (0, frame.disturbances)) + np.diag(R.max() * (np.arange(frame.p) >= len(R)))
