"""The `system` block: where training data comes from, and what a model is judged against."""

import logging
import re
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.data.direction import FEWEST_MOVES, moves
from koopilot.data.logs import read_log
from koopilot.data.table import unit_of
from koopilot.data.times import SECONDS, check_unit
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.pipeline.user_files import load_function, names_function
from koopilot.systems.plant import Plant
from koopilot.systems.rig import Rig
from koopilot.tasks.task import TEST_STREAM, Scenario

log = logging.getLogger(__name__)
WARM_UP = 20  # samples of a rig's test log that the model is shown
CAGE = 2.0  # boxes. A run from the edge of the box still has some way to go
LIVELY = 0.25  # of the log's standard deviation: a part that moves less shows only noise and drift
READING = (
    "path",
    "states",
    "inputs",
    "time",
    "dt",
    "episode",
    "rows",
    "decimal",
    "encoding",
    "time_unit",
    "sheet",
    "resample",
    "disturbances",
    "excitation",
    "input_before",
)


@dataclass(frozen=True, kw_only=True)
class Source:
    """The task and model blocks read `control`, `paper`, and the learner's keys from here."""

    equilibrium: Any
    control: dict[str, Any]
    paper: dict[str, Any]
    delays: int | str
    feedthrough: bool
    time_unit: str | None = None
    angles: Any = ()

    def unit_of_time(self, data: Trajectories) -> str:
        """Empty if it is not known."""
        return "s" if data.in_seconds else check_unit(self.time_unit) if self.time_unit else ""

    def seconds(self, data: Trajectories) -> float | None:
        """In that unit."""
        return float(SECONDS[unit]) if (unit := self.unit_of_time(data)) else None


@dataclass(frozen=True, kw_only=True)
class Simulated(Source):
    equations: str
    parameters: dict[str, Any] = field(default_factory=dict)
    discrete: bool
    dt: float
    substeps: int
    box: Any
    amplitude: Any
    unit: Any
    excitation: str
    runs: int
    length: int
    noise: float
    hold: float = 10
    cage: Any = None
    measured: Any = None
    sensor_noise: Any = 0.0
    dead_time: int = 0
    state_names: Any = None
    input_names: Any = None

    def open(self, seed: int) -> tuple[Trajectories, Any, Scenario]:
        """Training data, the equilibrium if it is known, and the scenario."""
        if self.time_unit is not None:
            check_unit(self.time_unit)
        plant = Plant(
            partial(load_function(self.equations), **self.parameters),
            self.dt,
            self.box,
            self.amplitude,
            equilibrium=self.equilibrium or (0.0, 0.0),
            discrete=self.discrete,
            substeps=self.substeps,
        )
        if plant.equilibrium is None:
            log.warning(
                "The plant does not rest at x=%s, u=%s. An equilibrium will be estimated.",
                plant.x_eq, plant.u_eq,
            )  # fmt: skip
        rig = Rig(plant, self.measured, self.sensor_noise, self.dead_time)
        unit = plant.box[rig.measured]
        if self.unit is not None:
            unit = checks.vector("system.unit", self.unit, len(unit))
        equilibrium = plant.equilibrium and (plant.x_eq[rig.measured], plant.u_eq)
        # A rig's hidden states cannot be set, so it is tested on a second log.
        cage = self._cage(plant)
        records = {} if rig.plain else {"test": self._record(rig, TEST_STREAM, cage)}
        longest = (
            max(len(x) for record in records.values() for x in record.states) if records else 0
        )
        warmup = WARM_UP if longest > 2 * WARM_UP else max(longest // 4, 1)
        scenario = Scenario(unit, rig, records, warmup, cage=cage)
        return self._record(rig, seed, cage), equilibrium, scenario

    def _cage(self, plant: Plant) -> Array | None:
        """How far each state may go from the equilibrium. An angle may go round for ever."""
        boxes = self.cage
        if boxes == "auto":
            held = names_function(self.excitation)
            boxes = CAGE if not held and plant.runs_away(self.length, CAGE) else None
        if boxes is None:
            return None
        cage = plant.box * checks.vector("system.cage", boxes, plant.n)
        if not np.all(cage > plant.box):
            raise SettingError(f"system.cage counts in boxes, so it must be above 1, not {boxes}.")
        measured = np.arange(plant.n) if self.measured is None else np.array(self.measured)
        if np.size(self.angles):
            cage[measured[checks.positions("angles", self.angles, len(measured))]] = np.inf
        return cage

    def _record(self, rig: Rig, seed: int, cage: Array | None) -> Trajectories:
        excitation: Any = self.excitation
        data = rig.plant.simulate(
            self.runs,
            self.length,
            load_function(excitation) if names_function(excitation) else excitation,
            self.noise,
            seed,
            hold=self.hold,
            cage=cage,
        )
        if not rig.plain:
            data = rig.observed(data, np.random.default_rng([seed, 1]))
        names = self.state_names
        if isinstance(names, list) and len(names) == rig.plant.n > data.n:  # given for all states
            names = [names[i] for i in rig.measured]
        return data.changed(state_names=names, input_names=self.input_names)


@dataclass(frozen=True, kw_only=True)
class Measured(Source):
    """Each entry of `tests` names a test record by what differs from the training one."""

    path: Any
    states: Any
    inputs: Any
    time: Any
    dt: Any
    episode: Any
    rows: Any
    decimal: str | None
    encoding: str | None
    holdout: float
    warmup: int
    tests: dict[Any, dict[str, Any]] | None
    sheet: Any = None
    resample: float | None = None
    disturbances: Any = ()
    excitation: Any = ()
    input_before: Any = None

    def __post_init__(self) -> None:
        checks.whole("system.warmup", self.warmup, 1)
        checks.positive("system.holdout", self.holdout)
        if self.holdout >= 1:
            raise SettingError(f"system.holdout is a share below 1, not {self.holdout}.")
        if not isinstance(self.tests or {}, dict):
            raise SettingError(
                f"system.tests must be a block of named records, not {self.tests!r}."
            )
        for name, changes in (self.tests or {}).items():
            if not re.fullmatch(r"\w+", str(name), re.ASCII) or not isinstance(changes, dict):
                raise SettingError(f"system.tests.{name} needs a plain name and a block of keys.")
            for key in changes:
                checks.choice(f"A key of system.tests.{name}", key, READING)

    def open(self, seed: int) -> tuple[Trajectories, Any, Scenario]:
        reading = {key: getattr(self, key) for key in READING}
        data = read_log(**reading)
        unexcited = reading | {
            "excitation": (),
            "input_before": None,
        }  # those are of the training log
        records = {
            str(name): read_log(**unexcited | changes)
            for name, changes in (self.tests or {}).items()
        }
        for name, record in records.items():
            record.require_sample_time(data.dt)
            if (record.n, record.p) != (data.n, data.p):
                raise DataError(f"The test record {name!r} has other numbers of states or inputs.")
            for ours, theirs in zip(
                data.state_names + data.input_names,
                record.state_names + record.input_names,
                strict=True,
            ):
                if unit_of(ours) and unit_of(theirs) and unit_of(ours) != unit_of(theirs):
                    raise DataError(
                        f"The test record {name!r} has {theirs!r} where training has {ours!r}."
                    )
        scenario = scenario_of(data, records, self.holdout, self.warmup)
        assert scenario.training is not None
        return scenario.training, self.equilibrium, scenario


def scenario_of(
    data: Trajectories, tests: dict[str, Trajectories], holdout: float = 0.3, warmup: int = 10
) -> Scenario:
    """Without tests, a share of the log is held out. A step test cannot spare one."""
    if not tests:
        training, test = hold_out(data, holdout)
        data, tests = (
            (training, {"test": test}) if _both_move(training, test) else (data, {"test": data})
        )
    if all(len(x) <= warmup for record in tests.values() for x in record.states):
        raise DataError(
            f"Too little data: no test run is longer than system.warmup={warmup} samples."
        )
    unit = np.concatenate(data.states).std(axis=0)
    return Scenario(unit, records=tests, warmup=warmup, training=data)


def _both_move(training: Trajectories, test: Trajectories) -> bool:
    """Whether the first part has enough to learn from, and the second something to predict."""
    if not training.p:
        return True
    parts = [np.concatenate(part.states) for part in (training, test)]
    stds = np.array([x.std(axis=0) for x in parts]) / (np.concatenate(parts).std(axis=0) + 1e-300)
    return moves(training.inputs) >= FEWEST_MOVES and stds.max(axis=1).min() > LIVELY


def hold_out(data: Trajectories, share: float) -> tuple[Trajectories, Trajectories]:
    """(training, test): whole runs, evenly spaced, if there are many; else the record's end."""
    lengths = np.array([len(x) for x in data.states])
    if lengths.max() <= share * lengths.sum():
        held = np.diff(np.floor(share * np.arange(len(data) + 1) + 1e-9)) > 0
        cuts = np.where(held, 0, lengths)
    else:
        before = np.cumsum(lengths) - lengths
        cuts = np.clip(int(np.ceil((1 - share) * lengths.sum())) - before, 0, lengths)
    training = [(i, 0, cut) for i, cut in enumerate(cuts) if cut > data.n]
    test = [(i, cut, lengths[i]) for i, cut in enumerate(cuts) if lengths[i] - cut > data.n]
    if not training or not test:
        raise DataError(
            f"Too little data: {lengths.sum()} samples leave nothing to train or test on."
        )
    return data.pieces(training), data.pieces(test)
