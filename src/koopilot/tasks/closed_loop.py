"""What the control tasks share: design, pre-flight check, the run itself and its measures."""

import time
from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Controller
from koopilot.control.loop import Loop, close_loop, settling_steps
from koopilot.control.preflight import verdict
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DesignError, InfeasibleError, SettingError
from koopilot.model.model import Model, Predictor
from koopilot.tasks.task import TEST_STREAM, Plot, Result, Scenario, Task, lifted, named, time_table

C = TypeVar("C", bound=Controller)
Series = dict[str, tuple[pd.DataFrame, Plot]]
SHOWN_RUNS = 5
NOT_THE_PLANT = (
    "This loop ran on the learned predictor, not on the plant. It is not a test of the rig."
)


@dataclass(frozen=True, kw_only=True)
class ControlTask(Task, Generic[C]):
    """`disturbance` is added to the input. `noise` is a share of each state's spread."""

    starts: int
    steps: int | None = None
    Q: Any = None
    R: Any = None
    u_min: Any = None
    u_max: Any = None
    disturbance: Any = 0.0
    noise: float = 0.0

    share: ClassVar[float]  # of the box, for the starts
    mark: ClassVar[float]

    def __post_init__(self) -> None:
        checks.whole("task.starts", self.starts, 1)
        if self.steps is not None:
            checks.whole("task.steps", self.steps, 16)
        checks.positive("task.noise", self.noise, or_zero=True)

    def check(self, data: Trajectories) -> None:
        if not data.p:
            raise SettingError("This plant has no inputs, so it can only be predicted.")
        arguments.weights(self.Q, self.R, np.ones(self.weighted(data.n)), np.ones(data.p))
        arguments.bounds("u", self.u_min, self.u_max, data.p)
        checks.vector("task.disturbance", self.disturbance, data.p)

    def weighted(self, n: int) -> int:
        """The size of Q."""
        return n

    @abstractmethod
    def design(self, model: Model) -> C: ...

    @abstractmethod
    def final_errors(self, misses: Array) -> Array:
        """Each run's error, from misses (runs, samples, watched states) in the scenario's unit."""

    def reference(self, controller: C, scenario: Scenario, steps: int) -> Array:
        """A row of set points for each sample and as far ahead as the controller looks."""
        return np.zeros((1, len(controller.watched)))

    def extras(
        self, controller: C, loop: Loop, settled: np.ndarray
    ) -> tuple[dict[str, float], Series]:
        return {}, {}

    def run(self, model: Predictor, scenario: Scenario) -> Result:
        notes: tuple[str, ...] = (NOT_THE_PLANT,) if scenario.plant is None else ()
        try:
            controller = self.design(lifted(model))
        except DesignError as error:
            return Result(
                False, f"the design failed. {error}", {"preflight_passed": 0.0}, notes=notes
            )
        frame, steps = model.frame, self.steps or settling_steps(controller)
        starts = scenario.starts(model, self.starts, self.share)
        reference = self.reference(controller, scenario, steps)
        watched = controller.watched
        target = np.broadcast_to(reference[: steps + 1], (steps + 1, len(watched)))

        def misses(loop: Loop) -> Array:
            return (loop.x[..., watched] - target) / scenario.unit[watched]

        def plant(s: Array, v: Array) -> Array:
            return scenario.advance(model, s, v + push)

        push = checks.vector("task.disturbance", self.disturbance, frame.p)
        noise = np.random.default_rng(TEST_STREAM).normal(size=(steps + 1, len(starts), frame.n))
        checked = {"preflight_passed": 0.0}
        try:
            trial = close_loop(controller, model.advance, starts, steps, reference)
            judged = verdict(controller, trial, self.final_errors(misses(trial)) < self.mark)
            checked = {f"preflight_{name}": float(value) for name, value in asdict(judged).items()}
        except InfeasibleError:
            notes += ("The pre-flight check met an infeasible MPC problem.",)
        try:
            loop = close_loop(
                controller, plant, starts, steps, reference, self.noise * frame.x_scale * noise
            )
        except InfeasibleError as error:
            return Result(False, str(error), checked, notes=notes)

        errors = np.nan_to_num(self.final_errors(misses(loop)), nan=np.inf)
        settled, diverged = errors < self.mark, int(np.isinf(errors).sum())
        metrics, series = self.extras(controller, loop, settled)
        metrics = {
            "final_error": float(errors.max()),
            "settled_share": float(settled.mean()),
            **metrics,
            **_transient(misses(loop), target, self.mark, frame.dt),
            "effort": float(np.square(loop.v).sum(axis=(1, 2)).mean() * frame.dt),
            "peak_input": verdict(controller, loop, settled).peak_input,
            "step_time": _step_time(controller, loop, target),
            **checked,
        }
        reason = (
            f"{diverged} of {len(errors)} runs diverged" if diverged
            else f"{(~settled).sum()} of {len(errors)} runs end {self.mark} or more off target"
        )  # fmt: skip
        series = {"response": _response(controller, loop, target, scenario), **series}
        passed = bool(settled.all())
        return Result(passed, "" if passed else reason, metrics, series, notes)


def _transient(misses: Array, target: Array, mark: float, dt: float) -> dict[str, float]:
    """The worst settling time and overshoot since the set point last changed."""
    changed = np.flatnonzero(np.diff(target, axis=0).any(axis=1)).max(initial=-1) + 1
    after = misses[:, changed:]
    outside = np.asarray(~(np.abs(after) < mark).all(axis=(0, 2)))
    step = misses[:, 0] if not changed else misses[:, changed] - misses[:, changed - 1]
    leading = np.abs(np.nan_to_num(step)).argmax(axis=1)  # the state with the farthest to go
    runs = np.arange(len(misses))
    with np.errstate(all="ignore"):
        overshoot = np.max(-after[runs, :, leading] / step[runs, leading, None], initial=0)
    settling = np.inf if outside[-1] else dt * (np.flatnonzero(outside).max(initial=-1) + 1)
    return {"settling_time": float(settling), "overshoot": float(overshoot)}


def _step_time(controller: Any, loop: Loop, target: Array) -> float:
    """Median seconds for one `step`, over the start of the first run."""
    frame, times = controller.model.frame, []
    for x, r in zip(loop.x[0, :50] + frame.x_eq, target, strict=False):
        given = (x, r + frame.x_eq[controller.track]) if len(controller.track) else (x,)
        if np.isfinite(x).all():
            began = time.perf_counter()
            try:
                controller.step(*given)
            except InfeasibleError:
                continue
            times.append(time.perf_counter() - began)
    return float(np.median(times))


def _response(
    controller: Controller, loop: Loop, target: Array, scenario: Scenario
) -> tuple[pd.DataFrame, Plot]:
    frame = controller.model.frame
    x, u = loop.x[:SHOWN_RUNS, :-1] + frame.x_eq, loop.v[:SHOWN_RUNS] + frame.u_eq
    goals = np.broadcast_to(
        target[:-1] + frame.x_eq[controller.watched], (*x.shape[:2], target.shape[1])
    )
    watched = tuple(frame.state_names[i] for i in controller.watched)
    columns = named(frame.state_names, x) | named(frame.input_names, u)
    truths = [f"{name} (target)" if name in watched else "" for name in columns]
    title = "Closed loop" if scenario.plant else "Closed loop on the predictor, not the plant"
    table = time_table(frame.dt, columns | named(watched, goals, " (target)"))
    return table, Plot(title, "lines", "time", list(columns), truths)


def set_point(given: Any, controller: Controller, scenario: Scenario, sign: float = 1.0) -> Array:
    """Measured from the equilibrium. If not given, a third of a unit away from it."""
    track = controller.track
    if given is None:
        return sign * scenario.unit[track] / 3
    return checks.vector("task.set_point", given, len(track)) - controller.model.frame.x_eq[track]
