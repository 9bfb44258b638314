"""Checks on what users pass in, made once at the edge so that the algebra needs none."""

import difflib
import re
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopilot.errors import DataError, KoopilotError, SettingError

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SettingError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def positive(name: str, value: object, *, or_zero: bool = False) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (0 < number < np.inf or (or_zero and number == 0)):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise SettingError(f"{name} must be {wanted}, not {value!r}.")


def flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise SettingError(f"{name} must be true or false, not {value!r}.")


def choice(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise SettingError(f"{name} cannot be {value!r}. {suggest(str(value), options)}")


def suggest(word: str, options: Collection[str]) -> str:
    """The end of a message about a mistyped name."""
    near = difflib.get_close_matches(word, list(options), n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}Choose from: {', '.join(options)}."


def numbers(name: str, value: Any, error: type[KoopilotError] = DataError) -> Array:
    """`value` as an array of real floats, which may be `value` itself."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("complex values")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as cause:
        raise error(f"{name} must be a regular array of real numbers ({cause}).") from None


def by_name(value: Any, names: Sequence[str]) -> Any:
    """A pandas DataFrame or Series in the order of `names`. Anything else is left as it is.

    So are labels that are all unrelated to a model without names of its own, or only positions.
    """
    if not hasattr(value, "iloc"):
        return value
    labels = [str(label) for label in value.axes[-1]]
    places = [_place(name, labels) for name in names]
    if None not in places:
        return value.iloc[:, places] if value.ndim == 2 else value.iloc[places]
    unnamed = all(re.fullmatch(r"[xu]\d+", name) for name in names) and set(places) == {None}
    if unnamed or not any(isinstance(label, str) for label in value.axes[-1]):
        return value
    raise DataError(
        f"The model needs {names[places.index(None)]!r}, but the labels given are {labels[:20]}. "
        "Rename them, or pass `.to_numpy()` to go by position."
    )


def _place(name: str, labels: list[str]) -> int | None:
    """The label that is `name`, or else the one that is `name` without its unit."""
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)
    return next((labels.index(form) for form in (name, bare) if form in labels), None)


def rows(name: str, value: Any, names: Sequence[str]) -> Array:
    """Finite rows with a column for each of `names`."""
    array, width = numbers(name, by_name(value, names)), len(names)
    table = array.reshape(-1, 1) if array.ndim < 2 and width == 1 else np.atleast_2d(array)
    if table.ndim != 2 or table.shape[1] != width:
        raise DataError(f"{name} must have {width} columns, but its shape is {array.shape}.")
    if not np.isfinite(table).all():
        raise DataError(f"{name} holds NaN or infinity.")
    return table


def vector(name: str, value: Any, size: int, *, infinite: bool = False) -> Array:
    """`size` numbers, given as such or as one number for all."""
    array = numbers(name, value, SettingError)
    if array.ndim > 1 or array.size not in (1, size):
        raise SettingError(f"{name} must be one number or a list of {size}, not {value!r}.")
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise SettingError(f"{name} must be finite, not {value!r}.")
    return np.broadcast_to(array, size).copy()


def positions(name: str, value: Any, size: int) -> Index:
    index = np.atleast_1d(value)
    if (
        index.ndim != 1
        or index.dtype.kind not in "iu"
        or not 0 < len(index) == len(set(index))
        or np.any((index < 0) | (index >= size))
    ):
        raise SettingError(
            f"{name} must list different states from 0 to {size - 1}, not {value!r}."
        )
    return index


def operating_point(equilibrium: Any, n: int, p: int) -> tuple[Array, Array]:
    if not isinstance(equilibrium, tuple | list) or len(equilibrium) != 2:
        raise SettingError(f"equilibrium must be a pair (x_eq, u_eq), not {equilibrium!r}.")
    x_eq, u_eq = equilibrium
    return vector("x_eq", x_eq, n), vector("u_eq", u_eq, p) if p else np.zeros(0)
