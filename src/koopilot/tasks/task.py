"""What a task is given and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories
from koopilot.errors import SettingError
from koopilot.model.model import Model, Predictor
from koopilot.systems.plant import Plant

TEST_STREAM = 2**40  # apart from every training seed; all models meet the same starts


@dataclass(frozen=True)
class Scenario:
    """The truth that a model is judged against: a simulator, or records that it has not seen."""

    unit: Array  # what counts as 1 in a pass mark, for each state
    plant: Plant | None = None
    records: dict[str, Trajectories] = field(default_factory=dict)
    warmup: int = 1

    def starts(self, model: Predictor, count: int, share: float) -> Array:
        """Delay states within a share of the plant's box, or of the training data."""
        frame = model.frame
        if self.plant is None:
            return share * frame.starts[:count]
        x = self.plant.starts(count, share, np.random.default_rng(TEST_STREAM))
        return frame.stack(x - frame.x_eq, np.zeros(frame.p))

    def advance(self, model: Predictor, s: Array, v: Array) -> Array:
        """The plant's next delay state in the model's coordinates, or failing that the model's."""
        frame = model.frame
        if self.plant is None:
            return model.advance(s, v)
        x = self.plant.step(s[:, : frame.n] + frame.x_eq, v + frame.u_eq)
        return frame.shift(s, x - frame.x_eq, v)


@dataclass(frozen=True)
class Plot:
    """How to draw a table: `kind` is "lines", "contour", "starts" or "spectrum".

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


@dataclass(frozen=True)
class Result:
    """The first metric is the task's headline. `reason` says why it failed."""

    success: bool
    reason: str = ""
    metrics: dict[str, float] = field(default_factory=dict)
    series: dict[str, tuple[pd.DataFrame, Plot]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Task(ABC):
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


def named(names: tuple[str, ...], values: Array, suffix: str = "") -> dict[str, Array]:
    return {name + suffix: values[..., i] for i, name in enumerate(names)}
