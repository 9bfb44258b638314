"""Recorded runs of a plant, checked once."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import DataError


class Trajectories:
    """Runs of one plant, sampled every `dt`.

    `states` is one run (T, n) or a list of runs, which may differ in length. `inputs` has T - 1 or
    T rows for each run, row k acting from sample k to k + 1, or is None for a plant without inputs.

    disturbances: how many of the inputs, counted from the last, are measured but cannot be set.
    excitation: for a log taken in closed loop, the set point or the signal added to the input,
        in the form of `inputs`.
    in_seconds: whether dt is known to be in seconds.
    """

    def __init__(
        self,
        states: Any,
        inputs: Any,
        dt: float,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        disturbances: int = 0,
        excitation: Any = None,
        in_seconds: bool = False,
    ) -> None:
        checks.positive("dt", dt)
        self.dt, self.in_seconds = float(dt), bool(in_seconds)
        self.states = _runs("states", states)
        self.inputs = (
            [np.zeros((len(x), 0)) for x in self.states]
            if inputs is None
            else _runs("inputs", inputs)
        )
        if len(self.inputs) != len(self.states):
            raise DataError(
                f"There are {len(self.states)} runs of states but {len(self.inputs)} of inputs."
            )
        self.n, self.p = self.states[0].shape[1], self.inputs[0].shape[1]
        for number, (x, u) in enumerate(zip(self.states, self.inputs, strict=True)):
            self._check_run(number, x, u)
        self.state_names = _names("x", state_names, self.n)
        self.input_names = _names("u", input_names, self.p)
        checks.whole("disturbances", disturbances, 0)
        if disturbances > self.p:
            raise DataError(
                f"There are only {self.p} inputs, so {disturbances} cannot be disturbances."
            )
        self.disturbances, self.excitation = int(disturbances), None
        if excitation is not None:
            try:
                self.excitation = Trajectories(self.states, excitation, dt).inputs
            except DataError as error:
                raise DataError(
                    f"The excitation must have the form of the inputs. {error}"
                ) from None

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        samples = sum(map(len, self.states))
        return f"Trajectories({len(self)} runs, {samples} samples, n={self.n}, p={self.p})"

    def pieces(self, spans: Iterable[tuple[int, int, int]]) -> "Trajectories":
        """New runs cut from these, each given as (run, first row, row after the last)."""
        cuts = [(run, slice(first, end)) for run, first, end in spans]
        parts = {"states": self.states, "inputs": self.inputs, "excitation": self.excitation}
        return self.changed(
            **{name: runs and [runs[i][rows] for i, rows in cuts] for name, runs in parts.items()}
        )

    def changed(self, **changes: Any) -> "Trajectories":
        """A copy with some of the constructor's arguments replaced."""
        kept = (
            "states",
            "inputs",
            "dt",
            "state_names",
            "input_names",
            "disturbances",
            "excitation",
            "in_seconds",
        )
        return Trajectories(**{name: getattr(self, name) for name in kept} | changes)

    def require_sample_time(self, dt: float) -> None:
        """For a test record: a model holds only at the sample time that it was trained at."""
        if abs(self.dt - dt) > 0.01 * dt:
            raise DataError(
                f"The test record's sample time is {self.dt:.6g}, but the training record's is "
                f"{dt:.6g}. Read both with `resample` set to the same value."
            )

    def _check_run(self, number: int, x: Array, u: Array) -> None:
        shapes = f"Run {number} has states of shape {x.shape} and inputs of shape {u.shape}"
        rows_match = len(u) in (len(x), len(x) - 1)
        # Many states in a short run are no mistake, if the inputs are the right way up.
        upright = rows_match and 0 < u.shape[1] < min(len(u), x.shape[1] - 1)
        wide = x.shape[1] > max(len(x), 20) and not upright
        wide = wide or (u.shape[1] > len(u) and not rows_match)
        if wide or (x.shape[1] > len(x) and not rows_match):
            raise DataError(f"{shapes}. Rows must be samples: is an array transposed?")
        if x.size == 0:
            raise DataError(f"{shapes}: it is empty.")
        if not rows_match:
            raise DataError(f"{shapes}: the inputs' length must be {len(x) - 1} or {len(x)}.")
        if (x.shape[1], u.shape[1]) != (self.n, self.p):
            raise DataError(f"{shapes}, but run 0 has {self.n} states and {self.p} inputs.")
        for name, rows in (("states", x), ("inputs", u)):
            if not np.isfinite(rows).all():
                row, column = np.argwhere(~np.isfinite(rows))[0]
                raise DataError(
                    f"Run {number} has NaN or infinity in its {name}, at row {row}, column "
                    f"{column}. Split the run there, as read_log does."
                )


def _runs(name: str, given: Any) -> list[Array]:
    """A list holds runs, unless it is a plain list of numbers or of rows of numbers."""
    if isinstance(given, list | tuple):
        many = any(np.ndim(item[:1]) > 1 if isinstance(item, list | tuple) else np.ndim(item)
                   for item in given[:1])  # fmt: skip
    else:
        many = np.ndim(given) == 3
    runs = [checks.numbers(name, run).copy() for run in (given if many else [given])]
    if not runs or any(run.ndim not in (1, 2) for run in runs):
        raise DataError(f"{name} must be an array (samples, columns) or a list of such arrays.")
    return [run[:, None] if run.ndim == 1 else run for run in runs]


def _names(letter: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if len(names) != count or len(set(names)) != count:
        raise DataError(f"Expected {count} different names, not {list(names)}.")
    return tuple(map(str, names))
