"""A reference: where the tracked outputs are to be at each sample since `reset`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.errors import SettingError
from koopilot.model.frame import Frame

MOST_ROWS = 20_000  # a design runs along all of them many times, and the C holds a table for each


@dataclass(frozen=True, eq=False)
class Reference:
    """Unitless.

    rows (samples, tracked): after the last, they begin again if it `repeats`. Else that is held.
    start (n,): the outputs at the first sample. With None, the plant rests at the first row.
    """

    rows: Array
    start: Array | None
    repeats: bool
    moves: bool  # if not, it is a set point at which the plant begins

    def at(self, first: int, count: int) -> Array:
        """So many rows, from that of this sample on."""
        samples = np.arange(first, first + count)
        return self.rows.take(samples, axis=0, mode="wrap" if self.repeats else "clip")


def given_reference(
    frame: Frame, track: Index, reference: Any, start: Any, repeat: Any
) -> Reference | None:
    """From a controller's arguments."""
    checks.flag("repeat", repeat)
    if reference is None:
        if start is not None or repeat:
            raise SettingError("start and repeat belong to a reference, and none was given.")
        return None
    names = [frame.state_names[i] for i in track]
    rows = (reference_rows(reference, names) - frame.x_eq[track]) / frame.x_scale[track]
    if start is not None:
        start = checks.vector("start", checks.by_name(start, frame.state_names), frame.n)
        start = (start - frame.x_eq) / frame.x_scale
    first = rows[0] if start is None else start[track]
    return Reference(rows, start, bool(repeat), moves=bool((rows != first).any()))


def reference_rows(given: Any, names: list[str]) -> Array:
    rows = checks.numbers("reference", checks.by_name(given, names), SettingError)
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if len(names) == 1 else rows.reshape(1, -1)
    if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
        raise SettingError(
            f"reference must have a row for each sample and a column for each of {names}, but its "
            f"shape is {np.shape(given)}."
        )
    if not np.isfinite(rows).all():
        row = np.flatnonzero(~np.isfinite(rows).all(axis=1))[0]
        raise SettingError(f"Row {row} of the reference holds NaN or infinity.")
    if len(rows) > MOST_ROWS:
        raise SettingError(
            f"The reference has {len(rows):,} rows, and at most {MOST_ROWS:,} can be planned. Give "
            "one period and repeat=True, or control at a slower rate."
        )
    return rows


def within_a_turn(frame: Frame, track: Index, errors: Array) -> Array:
    """Errors of the tracked outputs, less the whole turns of those that are angles."""
    if not frame.turns:
        return errors
    outputs = np.zeros((*errors.shape[:-1], frame.n))
    outputs[..., track] = errors
    return frame.nearest_turn(outputs, np.zeros(frame.n))[..., track]
