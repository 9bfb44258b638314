"""What the control tasks share: design, pre-flight check, the run itself and its measures."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.controller import Controller
from koopilot.control.gains import given_gains
from koopilot.control.preflight.check import FEW_STARTS, verdict
from koopilot.control.preflight.trials import patience
from koopilot.control.preflight.verdict import TOLERANCE, peak_input
from koopilot.control.simulate import Loop, close_loop, settling_steps
from koopilot.control.substitute import Substitute
from koopilot.control.tuning import fixed
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DesignError, InfeasibleError, SettingError
from koopilot.model.frame import Frame
from koopilot.model.model import Model, Predictor
from koopilot.tasks import advice, causes, following, measures
from koopilot.tasks.baseline import beside_pid
from koopilot.tasks.response import response
from koopilot.tasks.task import (
    TEST_STREAM,
    Check,
    Result,
    Scenario,
    Task,
    lifted,
)
from koopilot.tasks.validation import validate

C = TypeVar("C", bound=Controller)
NOT_THE_PLANT = (
    "This loop ran on the learned predictor, not on the plant. It is not a test of the rig."
)
PREVIEWED = (
    "The controller was shown each set point before it came. The exported sketch is not: "
    "task.preview=false gives its response."
)


@dataclass(frozen=True, kw_only=True)
class ControlTask(Task, Generic[C]):
    """`disturbance` is added to the input. `noise` is in each state's standard deviations."""

    starts: int
    steps: int | None = None
    Q: Any = None
    R: Any = None
    u_min: Any = None
    u_max: Any = None
    disturbance: Any = 0.0
    noise: float = 0.0
    filter: Any = "auto"
    track: Any = (0,)
    speed: float = 1.0
    safe_input: Any = None
    u_preferred: Any = None
    present_pid: Any = None
    beside_pid: bool = True
    reference: Any = None  # the pipeline turns what the user wrote into rows
    start: Any = None
    repeat: bool = False
    duration: float | None = None
    controller: Callable[[dict[str, Any]], Any] | None = None  # the user's, from our arguments

    share: ClassVar[float]  # of the box, for the starts
    mark: ClassVar[float]

    def __post_init__(self) -> None:
        checks.whole("task.starts", self.starts, 1)
        if self.steps is not None:
            checks.whole("task.steps", self.steps, 16)
        checks.positive("task.noise", self.noise, or_zero=True)
        checks.positive("task.speed", self.speed)
        checks.flag("task.beside_pid", self.beside_pid)
        checks.flag("task.repeat", self.repeat)
        if self.filter != "auto":
            arguments.check_filter(self.filter)

    def check(self, data: Trajectories) -> None:
        if not (p := data.p - data.disturbances):
            raise SettingError("This plant has no inputs, so it can only be predicted.")
        self.weights(data.n, p)
        arguments.bounds("u", self.u_min, self.u_max, p)
        checks.vector("task.disturbance", self.disturbance, p)
        for name in ("safe_input", "u_preferred"):
            if getattr(self, name) is not None:
                checks.vector(f"task.{name}", getattr(self, name), p)
        signals = self.pid_signals(data)
        if self.present_pid is not None:
            given_gains(self.present_pid, *signals)

    def pid_signals(self, data: Trajectories) -> tuple[list[str], tuple[str, ...]]:
        """The names of the outputs that a PID would hold, and of the inputs that it may use."""
        inputs = data.input_names[: data.p - data.disturbances]
        track = checks.positions("track", self.track, data.n)[: len(inputs)]
        return [data.state_names[i] for i in track], inputs

    @property
    def shared(self) -> dict[str, Any]:
        """The arguments that every kind of controller takes."""
        names = "u_min", "u_max", "speed", "safe_input", "u_preferred"
        return {name: getattr(self, name) for name in names}

    def course(self, scenario: Scenario) -> dict[str, Any]:
        """The arguments of a controller that follows the task's reference, if it has one."""
        if self.reference is None:
            return {}
        start = self.start
        if (rig := scenario.rig) is not None:
            start = following.true_start(rig, start)[rig.measured]
        return {"reference": self.reference, "start": start, "repeat": self.repeat}

    @property
    def previews(self) -> bool:
        """Whether the controller is shown the set points to come."""
        return False

    def weights(self, n: int, p: int) -> tuple[Array, Array] | tuple[None, None]:
        return arguments.weights(self.Q, self.R, n, p)

    @abstractmethod
    def design(self, model: Model, **course: Any) -> C: ...

    @abstractmethod
    def final_errors(self, deviations: Array, controller: C) -> Array:
        """Each run's error, from deviations (runs, samples, watched) in the scenario's unit."""

    def cost(self, controller: C, loop: Loop, target: Array) -> float:
        """Σ e'Qe + Δu'RΔu on the tracked outputs, as a mean over the runs."""
        frame, track = controller.model.frame, controller.track
        Q, R = cost_weights(controller)
        Q = Q if controller.spec.plans else Q[np.ix_(track, track)]
        errors, moves = loop.x[..., track] - target, np.diff(loop.v[..., : frame.settable], axis=1)
        total = np.sum(errors @ Q * errors) + np.sum(moves @ R * moves)
        return float(np.nan_to_num(total / len(errors), nan=np.inf, posinf=np.inf))

    def emphasis(self, controller: C, scenario: Scenario) -> Array:
        """A weight for each watched state, to choose the one whose overshoot is told."""
        return 1 / scenario.unit[controller.watched]

    def length(self, controller: C) -> int:
        """The samples in a run."""
        waiting = 3 * patience(controller) if controller.filter else 0
        return self.steps or max(settling_steps(controller), waiting)

    def set_points(self, controller: C, scenario: Scenario, steps: int) -> Array:
        """A row of set points for each sample and as far ahead as the controller looks."""
        return np.zeros((1, len(controller.watched)))

    def extras(self, controller: C, loop: Loop, settled: np.ndarray, scenario: Scenario) -> Result:
        """What this kind of task adds to the result. It may fail the run."""
        return Result()

    def run(self, model: Predictor, scenario: Scenario) -> Result:
        result = self._designed_and_tested(model, scenario)
        if self.controller is not None:  # our advice is about our own controllers' settings
            return replace(result, checks=tuple(one._replace(remedy="") for one in result.checks))
        on_the_model = replace(scenario, rig=None, records={}, training=None)

        def passes(changes: dict[str, Any]) -> bool:
            task = replace(self, beside_pid=False, **self.course(scenario), **changes)
            return task._designed_and_tested(model, on_the_model).success

        if scenario.plant is not None and not result.complaint:
            return result  # what fails only on the plant cannot be tried on the model
        return advice.advised(result, self, passes)

    def _designed_and_tested(self, model: Predictor, scenario: Scenario) -> Result:
        notes: tuple[str, ...] = (NOT_THE_PLANT,) if scenario.plant is None else ()
        try:
            controller = self.design(lifted(model), **self.course(scenario))
        except DesignError as error:
            valid = validate(model, scenario, np.array(self.track, ndmin=1), gains=True)
            refused = Check("A controller can be designed", f"the design failed. {error}", False)
            metrics = {"preflight_passed": 0.0, **valid.metrics}
            return Result(checks=(*valid.checks, refused), metrics=metrics, notes=notes)
        if (own := self.controller) is None:
            return self._tested(model, controller, scenario, notes)
        given = {"model": model, **controller.arguments}
        substitute = cast(C, Substitute(controller, partial(own, given)))
        return self._tested(model, substitute, scenario, notes)

    def _tested(
        self, model: Predictor, controller: C, scenario: Scenario, notes: tuple[str, ...]
    ) -> Result:
        if controller.spec.follows:
            return self._followed(controller, scenario, notes)
        valid = validate(controller.model, scenario, controller.watched, gains=True)
        reference = self.set_points(controller, scenario, self.length(controller))
        checked, facts = self._preflight(controller, scenario, reference)
        notes += controller.settings.notices + (PREVIEWED,) * self.previews
        if scenario.plant is not None and not checked.passed:  # the plant has the last word
            notes += (f"On the model, {checked.found}.",)
        try:
            loop = self._on_the_plant(controller, scenario, reference)
            ran = self._judged(controller, scenario, reference, loop, checked)
        except InfeasibleError as error:
            ran = Result(checks=(Check(causes.HOLDS, str(error), False),))
        last = controller.model.frame.x_eq[controller.watched] + reference[-1]
        beside = Result()
        if self.beside_pid and ran.series:
            track = np.array(self.track, ndmin=1)[: model.frame.settable]
            beside = beside_pid(lifted(model), controller, scenario, last, track, self.present_pid)
        return Result(
            checks=valid.checks + ran.checks,
            metrics=ran.metrics | facts | valid.metrics | beside.metrics,
            series=ran.series | beside.series,
            notes=notes + ran.notes + beside.notes,
            controller=controller,
            complaint="" if checked.passed else f"{checked.found}.",
            baseline=beside.baseline,
            set_point=last,
        )

    def _followed(self, controller: C, scenario: Scenario, notes: tuple[str, ...]) -> Result:
        frame = controller.model.frame
        valid = validate(controller.model, scenario, controller.watched, gains=False)
        trial = following.Run(
            scenario, self.steps, self._push(frame), self._noise(controller, scenario), self.start
        )
        ran = following.judged(controller, trial, partial(self.extras, scenario=scenario))
        beside = Result()
        if self.beside_pid and ran.series:
            beside = following.beside_pid(controller, trial, self.present_pid)
        return replace(
            ran,
            checks=valid.checks + ran.checks,
            metrics=ran.metrics | valid.metrics | beside.metrics,
            series=ran.series | beside.series,
            notes=notes + controller.settings.notices + ran.notes + beside.notes,
            baseline=beside.baseline,
        )

    def _push(self, frame: Frame) -> Array:
        push = checks.vector("task.disturbance", self.disturbance, frame.settable)
        return np.pad(push, (0, frame.disturbances))

    def _noise(self, controller: C, scenario: Scenario) -> Array:
        model = controller.model
        return np.hypot(self.noise * model.frame.x_scale, scenario.noise(model))

    def _judged(
        self, controller: C, scenario: Scenario, reference: Array, loop: Loop, checked: Check
    ) -> Result:
        frame, watched = controller.model.frame, controller.watched
        unit = scenario.unit[watched]
        target, deviations = _deviations(controller, scenario, reference, loop)
        # No loop can hold a plant much more closely than its sensors can see it.
        mark = self.mark + 2 * float(np.max(scenario.noise(controller.model)[watched] / unit))
        errors = self._errors(deviations, controller)
        each = unit * [
            self._errors(deviations[..., [k]], controller).max() for k in range(len(unit))
        ]
        settled = errors < mark
        extras = self.extras(controller, loop, settled, scenario)
        remedy, undisturbed = checked.remedy, not (np.any(self.disturbance) or self.noise)
        if checked.passed and scenario.plant is not None and undisturbed:
            remedy = causes.BETTER_MODEL
        holds = causes.holds(controller, loop, each, settled, mark * unit, remedy)
        found = [holds, *extras.checks]
        short = [] if holds.passed else causes.within_reach(controller, reference)
        if scenario.plant is None:
            found = [causes.near_the_data(controller, loop, reference), checked, *found]
            if not short and (spare := causes.reserve(controller)).any():
                found += causes.within_reach(controller, reference, spare)
        emphasis = self.emphasis(controller, scenario)
        metrics = {
            "final_error": float(errors.max()),
            "pass_mark": mark,
            **{f"final_error_x{i + 1}": float(x) for i, x in zip(watched, each, strict=True)},
            "settled_share": float(settled.mean()),
            "cost": self.cost(controller, loop, target),
            **extras.metrics,
            "settling_time": frame.dt * measures.settling_time(deviations, target, mark),
            "overshoot": measures.overshoot(loop.x[..., watched], target, emphasis),
            "effort": float(np.square(loop.v).sum(axis=(1, 2)).mean() * frame.dt),
            "peak_input": peak_input(controller, loop),
            "step_time": measures.step_time(controller, loop, target),
        }
        series = {"response": response(controller, loop, target, scenario, mark), **extras.series}
        notes = extras.notes + (loop.notice,) * bool(loop.notice)
        return Result(checks=(*short, *found), metrics=metrics, series=series, notes=notes)

    def _errors(self, deviations: Array, controller: C) -> Array:
        return np.nan_to_num(self.final_errors(deviations, controller), nan=np.inf)

    def _preflight(
        self, controller: C, scenario: Scenario, reference: Array
    ) -> tuple[Check, dict[str, float]]:
        """With its metrics. It uses the task's starts and mark."""
        if isinstance(controller, Substitute):
            return causes.UNCHECKED, {}
        model = controller.model
        count = min(self.starts, FEW_STARTS) if controller.filter else self.starts
        starts, steps = scenario.model_starts(model, count, self.share), self.length(controller)
        try:
            loop = close_loop(
                controller,
                model.advance,
                starts,
                steps,
                reference,
                known=True,
                preview=self.previews,
            )
        except InfeasibleError:
            return causes.INFEASIBLE, {"preflight_passed": 0.0}
        band = TOLERANCE * model.frame.x_scale[controller.watched]
        errors = self._errors(_deviations(controller, scenario, reference, loop)[1], controller)
        changes = np.r_[np.diff(reference, axis=0).any(axis=1), True]
        found = verdict(controller, loop, errors < self.mark, reference[changes], band)
        facts = {name: value for name, value in asdict(found).items() if not isinstance(value, str)}
        return causes.preflight(found), {f"preflight_{name}": float(facts[name]) for name in facts}

    def _on_the_plant(self, controller: C, scenario: Scenario, reference: Array) -> Loop:
        model, frame, steps = controller.model, controller.model.frame, self.length(controller)
        starts, advance = scenario.truth(model, self.starts, self.share)
        push, std = self._push(frame), self._noise(controller, scenario)
        noise = np.random.default_rng(TEST_STREAM).normal(size=(steps + 1, len(starts), frame.n))
        return close_loop(
            controller,
            lambda s, v: advance(s, v + push),
            starts,
            steps,
            reference,
            std * noise,
            known=scenario.rig is None,
            preview=self.previews,
        )


def cost_weights(controller: Controller) -> tuple[Array, Array]:
    """The user's, or else ones that follow the data alone, so that designs can be compared."""
    return fixed.weights(replace(controller.spec, speed=1.0))


def _deviations(
    controller: Controller, scenario: Scenario, reference: Array, loop: Loop
) -> tuple[Array, Array]:
    """The target at each sample, and the errors (runs, samples, watched) in the scenario's unit."""
    watched, samples = controller.watched, loop.x.shape[1]
    target = np.broadcast_to(reference[:samples], (samples, len(watched)))
    return target, (loop.x[..., watched] - target) / scenario.unit[watched]


def set_point(given: Any, controller: Controller, scenario: Scenario, sign: float = 1.0) -> Array:
    """Measured from the equilibrium. If not given, a third of a unit away from it."""
    track, reference = controller.track, controller.spec.reference
    if reference is not None:  # one that stands still
        return reference.rows[0] * controller.model.frame.x_scale[track]
    if given is None:
        return sign * scenario.unit[track] / 3
    return checks.vector("task.set_point", given, len(track)) - controller.model.frame.x_eq[track]
