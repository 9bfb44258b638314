"""Weights, bounds and the like, as controllers accept them."""

from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.errors import SettingError
from koopilot.model.frame import Frame
from koopilot.model.model import Model

STATE_EMPHASIS = 10.0  # a usual Q, in units of the data's standard deviation, beside an R of 1
UNFILTERED = 1e3  # where an observer is needed, one this quick follows every reading
BACKENDS = ("osqp", "daqp", "cvxpy")
Bounds = tuple[Array, Array]


def tracked(track: Any, n: int, inputs: int | None) -> Index:
    """The tracked states, of which there may be no more than `inputs`."""
    index = checks.positions("track", track, n)
    if inputs is not None and len(index) > inputs:
        raise SettingError(
            f"A servo or a PID cannot hold {len(index)} tracked outputs with {inputs} input(s). "
            "Track fewer, or use MPC, which trades them off."
        )
    return index


def weights(Q: Any, R: Any, outputs: int, inputs: int) -> tuple[Array, Array] | tuple[None, None]:
    """Q and R as matrices, if either is given."""
    if Q is None and R is None:
        return None, None
    return (
        weight("Q", 1.0 if Q is None else Q, outputs, definite=False),
        weight("R", 1.0 if R is None else R, inputs, definite=True),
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


def rate_bounds(du_min: Any, du_max: Any, p: int) -> Bounds:
    low, high = bounds("du", du_min, du_max, p)
    if np.any((low > 0) | (high < 0)):
        raise SettingError("du_min and du_max must allow the input to stay where it is.")
    return low, high


def check_planning(
    horizon: Any, soft: Any, offset_free: Any, offset_gain: Any, backend: Any
) -> None:
    if horizon is not None:
        checks.whole("horizon", horizon, 1)
    checks.flag("soft", soft)
    checks.flag("offset_free", offset_free)
    if offset_gain is not None:
        checks.positive("offset_gain", offset_gain)
        if offset_gain > 1:
            raise SettingError(f"offset_gain must be at most 1, not {offset_gain}.")
    if backend is not None:
        checks.choice("backend", backend, BACKENDS)


def filter_factor(model: Model, setting: Any, needed: bool = False) -> float:
    """The `filter` argument as a number. Zero is no filter, which hidden states rule out."""
    needed = needed or model.frame.hidden > 0
    if isinstance(setting, str) and setting == "auto":
        return float(needed or (model.noise is not None and model.noise.any()))
    return check_filter(setting) or UNFILTERED * needed


def check_filter(setting: Any) -> float:
    if isinstance(setting, bool | np.bool_):
        return float(setting)
    try:
        checks.positive("filter", setting, or_zero=True)
    except SettingError:
        raise SettingError(
            "filter must be 'auto', false, or a number: above 1 is quicker, and below 1 quieter. "
            f"It cannot be {setting!r}."
        ) from None
    return float(setting)


def state_weights(frame: Frame, size: int, Q: Array, R: Array) -> tuple[Array, Array]:
    """Unitless, on a state of this size and on v."""
    return np.pad(unitless(Q, frame.x_scale), (0, size - frame.n)), input_weight(frame, R)


def plan_weights(frame: Frame, track: Index, Q: Array, R: Array) -> tuple[Array, Array]:
    """Unitless, on the tracked outputs and on Δv, with a largest entry of 1."""
    largest = largest_weight(frame, track, Q, R)
    return unitless(Q, frame.x_scale[track]) / largest, input_weight(frame, R) / largest


def largest_weight(frame: Frame, track: Index, Q: Array, R: Array) -> float:
    return float(max(unitless(Q, frame.x_scale[track]).max(), input_weight(frame, R).max()))


def input_weight(frame: Frame, R: Array) -> Array:
    """Unitless, and for all inputs. What stands for the measured disturbances has no effect."""
    R = unitless(R, frame.u_scale[: frame.settable])
    return np.pad(R, (0, frame.disturbances)) + np.diag(R.max() * (np.arange(frame.p) >= len(R)))
