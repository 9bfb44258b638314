"""What a task is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.gains import Gains, at_level
from koopilot.control.simulate import Advance
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.model.frame import Frame
from koopilot.model.model import Model, Predictor
from koopilot.systems.plant import Plant
from koopilot.systems.rig import Rig

OWN_COLUMNS = ("run", "time", "lag", "settled", "error")
OWN_SUFFIXES = (" (true)", " (target)", " (band)", " (re-lifted)")
TEST_STREAM = 2**40  # apart from every training seed; all models meet the same starts


@dataclass(frozen=True)
class Scenario:
    """The truth that a model is judged against: a simulator, or records that it has not seen."""

    unit: Array  # what counts as 1 in a pass mark, for each state
    rig: Rig | None = None
    records: dict[str, Trajectories] = field(default_factory=dict)
    warmup: int = 1
    training: Trajectories | None = None  # if it is a log
    time_unit: str = ""
    cage: Array | None = None  # how far from the equilibrium the training runs were let go

    @property
    def held_out(self) -> bool:
        """False for a log that could not be split, and so is its own test."""
        return all(record is not self.training for record in self.records.values())

    def duration(self, time: float) -> str:
        return f"{float(f'{time:.3g}'):g} {self.time_unit or 'units of time'}"

    def first_forecast(self, model: Predictor) -> int:
        """The samples of a test run that the model is shown."""
        return self.warmup if model.frame.delays_found else max(self.warmup, model.frame.delays + 1)

    @property
    def plant(self) -> Plant | None:
        return None if self.rig is None else self.rig.plant

    def noise(self, model: Predictor) -> Array:
        """The sensors': the rig's own, or failing that what the learner measured."""
        noise = getattr(model, "noise", None) if self.rig is None else self.rig.noise
        return np.zeros(model.frame.n) if noise is None else noise

    def true_starts(self, count: int, share: float) -> Array:
        """States within a share of the plant's box. Every model meets the same ones."""
        assert self.plant is not None
        return self.plant.starts(count, share, np.random.default_rng(TEST_STREAM))

    def model_starts(self, model: Predictor, count: int, share: float) -> Array:
        """The model's states at those starts, or else within that share of its training data."""
        frame = model.frame
        if self.rig is None or not self.rig.plain:
            return share * frame.starts[:count]
        return frame.stack(self.true_starts(count, share) - frame.x_eq, np.zeros(frame.p))

    def truth(self, model: Predictor, count: int, share: float) -> tuple[Array, Advance]:
        """Starts and a step for `close_loop`: the rig's, or failing that the model's own."""
        if self.rig is None:
            return self.model_starts(model, count, share), model.advance
        return self.from_states(model, self.true_starts(count, share))

    def from_states(self, model: Predictor, x: Array) -> tuple[Array, Advance]:
        """The same for the rig, with its plant at these states."""
        frame, rig = model.frame, self.rig
        assert rig is not None

        def shown(state: Array) -> Array:
            return np.concatenate([state[:, rig.measured] - frame.x_eq, state], axis=1)

        def advance(rows: Array, v: Array) -> Array:
            return shown(rig.step(rows[:, frame.n :], v + frame.u_eq))

        return shown(rig.at(x)), advance


@dataclass(frozen=True)
class Plot:
    """How to draw a table: `kind` is "lines", "path", "contour", "starts", "spectrum" or "roots".

    Lines have a panel for each of `ys`, dashed over by the column at the same place in `truths`.
    A contour or a set of starts is coloured by the column `value`.
    """

    title: str
    kind: str
    x: str
    ys: list[str]
    truths: list[str] = field(default_factory=list)
    value: str = ""
    log: bool = False
    limits: dict[str, list[float]] = field(default_factory=dict)  # levels drawn across a panel
    marks: dict[str, float] = field(default_factory=dict)  # the pass mark about a panel's target
    bands: dict[str, str] = field(default_factory=dict)  # the column of a panel's half-width
    runs: list[str] = field(default_factory=list)  # a legend's entry for each run
    ranges: dict[str, list[str]] = field(default_factory=dict)  # columns of a panel's low and high
    time_unit: str = ""


Series = dict[str, tuple[pd.DataFrame, Plot]]


class Check(NamedTuple):
    """One thing that a pass takes."""

    what: str
    found: str
    passed: bool
    remedy: str = ""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The first metric is the task's headline. The first check that fails is the cause."""

    checks: tuple[Check, ...] = ()
    metrics: dict[str, float] = field(default_factory=dict)
    series: Series = field(default_factory=dict)
    steps: dict[str, list[float]] = field(default_factory=dict)  # metrics with one for each trial
    own: tuple[str, ...] = ()  # the names of the user's further metrics
    notes: tuple[str, ...] = ()
    controller: Controller | None = None
    complaint: str = ""  # of the pre-flight check
    baseline: Controller | None = None  # the PID that was set beside the controller
    set_point: Array | None = None  # the last one, in the plant's units

    @property
    def stored(self) -> Controller | None:
        """The controller, unless it runs code of the user's, which no file holds."""
        law = self.controller
        return law if isinstance(law, Controller) and not law.spec.residuals else None

    def gains_of(self, pid: Any) -> list[Gains]:
        """Each loop's at the set point, or without one in the middle of the data."""
        if self.set_point is None or self.controller is None:
            return list(pid.gains)
        outputs = pid.model.frame.x_eq.copy()
        outputs[self.controller.watched] = self.set_point
        return list(map(at_level, pid.schedule, outputs[pid.track].tolist()))

    @property
    def failure(self) -> Check | None:
        return next((check for check in self.checks if not check.passed), None)

    @property
    def success(self) -> bool:
        return self.failure is None

    @property
    def reason(self) -> str:
        """Why it failed, and what to do."""
        failure = self.failure
        return "" if failure is None else f"{failure.found}. {failure.remedy}".rstrip(". ") + "."

    @property
    def verdict(self) -> str:
        return "PASS" if self.success else "FAIL"

    @property
    def headline(self) -> str:
        """The figure to compare runs by. A control loop's final error is mostly rounding."""
        names = ("cost", "settling_time") if "cost" in self.metrics else list(self.metrics)[:1]
        shown = [f"{name.replace('_', ' ')} {self.metrics[name]:.3g}" for name in names]
        return ", ".join(shown) if self.series else ""


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """metrics: the user's function of the model and the result's tables, for further ones."""

    metrics: Callable[[Predictor, dict[str, pd.DataFrame]], Any] | None = None
    needs_lifted_model: ClassVar[bool] = True

    def check(self, data: Trajectories) -> None:  # noqa: B027
        """Refuse settings that do not fit this plant, before any training."""

    @abstractmethod
    def run(self, model: Predictor, scenario: Scenario) -> Result: ...


def lifted(model: Predictor) -> Model:
    if not isinstance(model, Model):
        raise SettingError("This task needs a lifted linear model.")
    return model


def time_table(dt: float, columns: dict[str, Array]) -> pd.DataFrame:
    """One row for each run and sample, from arrays (runs, samples)."""
    run, sample = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
    values = {name: column.ravel() for name, column in columns.items()}
    return pd.DataFrame({"run": run, "time": sample * dt, **values})


def labels(frame: Frame) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The states' and inputs' names as columns, distinct from each other and our own."""
    taken, found = set(OWN_COLUMNS), []
    for role, names in (("state", frame.state_names), ("input", frame.input_names)):
        for name in names:
            while name in taken or name.endswith(OWN_SUFFIXES):
                name = f"{name} [{role}]"
            taken.add(name)
            found.append(name)
    return tuple(found[: frame.n]), tuple(found[frame.n :])


def named(names: tuple[str, ...], values: Array, suffix: str = "") -> dict[str, Array]:
    return {name + suffix: values[..., i] for i, name in enumerate(names)}
