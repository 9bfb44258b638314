"""What `step` is given, checked once and made unitless."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.errors import DataError
from koopilot.model.frame import Frame

HUGE = 1e30  # beyond any measurement, and far enough from overflow to be multiplied by gains
MOST_SKIPPED = 100  # a longer gap is stepped over as one of this length, to bound the time
Missing = Sequence[int | str] | int | str | None
Seen = np.ndarray | None  # which sensors gave a reading; None is all


class Sample(NamedTuple):
    """All that a step is told of the plant, unitless."""

    y: Array
    seen: Seen = None
    applied: Array | None = None
    disturbances: Array | None = None
    skipped: int = 0


def sample(
    frame: Frame,
    x: ArrayLike,
    applied: ArrayLike | None,
    missing: Missing,
    disturbances: ArrayLike | None,
    skipped: int,
) -> Sample:
    y, seen = measurement(frame, x, missing)
    v = known = None
    if applied is not None:
        v = (applied_input(frame, applied) - frame.u_eq) / frame.u_scale
    if frame.disturbances or disturbances is not None:
        rest = slice(frame.settable, None)
        known = (measured_disturbances(frame, disturbances) - frame.u_eq[rest]) / frame.u_scale[
            rest
        ]
    return Sample((y - frame.x_eq) / frame.x_scale, seen, v, known, skipped_samples(skipped))


def skipped_samples(skipped: int) -> int:
    if skipped != 0 or type(skipped) is not int:
        checks.whole("skipped", skipped, 0)
    return min(skipped, MOST_SKIPPED)


def set_points(frame: Frame, track: Index, r: ArrayLike, steps: int) -> Array:
    """Unitless, and no more rows than a law reads. With nothing tracked, the equilibrium."""
    if not len(track):
        return np.zeros((1, frame.n))
    return (preview(r, len(track))[:steps] - frame.x_eq[track]) / frame.x_scale[track]


def measurement(frame: Frame, x: ArrayLike, missing: Missing) -> tuple[Array, Seen]:
    """The measurement, and which entries of it count. A missing one stands at the equilibrium."""
    y, seen = checks.numbers("The measurement", checks.by_name(x, frame.state_names)).ravel(), None
    if len(y) != frame.n:
        raise DataError(f"The measurement must have {frame.n} entries, not {len(y)}.")
    if missing is not None:
        seen = present(frame, missing)
        y = np.where(seen, y, frame.x_eq)
    if not modest(y):
        raise DataError(
            f"The measurement {y} holds NaN, infinity or a number out of range. No input was "
            "computed. If a sensor gave no reading, list it in `missing`."
        )
    return y, seen


def applied_input(frame: Frame, applied: ArrayLike) -> Array:
    """In the plant's units, with the measured disturbances at their equilibrium."""
    u = _finite("applied", applied, frame.input_names[: frame.settable])
    return np.concatenate([u, frame.u_eq[frame.settable :]])


def measured_disturbances(frame: Frame, disturbances: ArrayLike | None) -> Array:
    """In the plant's units."""
    given = () if disturbances is None else disturbances
    return _finite("disturbances", given, frame.input_names[frame.settable :])


def _finite(name: str, given: ArrayLike, names: Sequence[str]) -> Array:
    values = checks.numbers(name, checks.by_name(given, names)).ravel()
    if len(values) != len(names) or not modest(values):
        raise DataError(
            f"{name} must hold a finite number for each of {list(names)}, not {given!r}."
        )
    return values


def preview(r: ArrayLike, width: int) -> Array:
    """Rows of set points, from one set point or any number of them."""
    rows = checks.numbers("The reference", r)
    if rows.ndim < 2:
        rows = (
            rows.reshape(-1, 1)
            if width == 1
            else rows * np.ones((1, rows.size if rows.ndim else width))
        )
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise DataError(
            f"The reference must hold {width} set point(s), or rows of them, "
            f"but its shape is {np.shape(r)}."
        )
    if not modest(rows.ravel()):
        raise DataError("The reference holds NaN or infinity. No input was computed.")
    return rows


def is_array(value: object, shape: tuple[int, ...]) -> bool:
    """Whether it needs no conversion."""
    return type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f"


def modest(values: Array) -> bool:
    """False for NaN too. On so few numbers Python is several times quicker than NumPy."""
    return math.hypot(*values.tolist()) < HUGE


def present(frame: Frame, missing: Missing) -> np.ndarray:
    seen = np.ones(frame.n, bool)
    for sensor in np.atleast_1d(np.array(missing, object)):
        index = frame.state_names.index(sensor) if sensor in frame.state_names else sensor
        if (
            isinstance(index, bool)
            or not isinstance(index, int | np.integer)
            or not 0 <= index < frame.n
        ):
            raise DataError(
                f"missing must list sensors by position from 0, or by name "
                f"({', '.join(frame.state_names)}), not {missing!r}."
            )
        seen[index] = False
    return seen
