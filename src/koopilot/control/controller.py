"""What all controllers share: one step, from the check of its signals to the limits on its input.

Inside, everything is unitless: measured from the equilibrium, in the data's standard deviations.
"""

import copy
import logging
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array, Index
from koopilot.control import display, signals, storage
from koopilot.control.law import Law, falls_short
from koopilot.control.memory import Memory
from koopilot.control.observer import Estimate, Observer, Readings, kalman
from koopilot.control.settings import Settings
from koopilot.control.signals import Missing, Sample
from koopilot.control.specification import Specification, specified
from koopilot.control.split_range import unopposed
from koopilot.control.status import Status, familiar
from koopilot.control.supervisor import Supervisor
from koopilot.control.trajectory.observer import MovingKalman
from koopilot.control.tuning import choice
from koopilot.errors import DataError, InfeasibleError, SettingError
from koopilot.files import PathLike
from koopilot.model.model import Model

if TYPE_CHECKING:
    from koopilot.export.compiled import Compiled

log = logging.getLogger(__name__)
FRESH = 0.5  # a set point this far from the last one that was out of reach earns a new warning


def argument(name: str, value: Any) -> Any:
    """An attribute that reads `value(controller)`. Assigning to it changes the running design."""

    def assign(controller: "Controller", new: Any) -> None:
        frame = controller.model.frame
        if name.startswith(("u_", "du_")) and np.shape(new) == (frame.p,):
            new = new[: frame.settable]  # as it was read, with the measured disturbances
        controller._revise({name: new})

    return property(value, assign)


class Controller(ABC):
    """Memory changes only when a step succeeds, so a refused measurement leaves no trace."""

    kind: ClassVar[str]
    quiet = False  # whether to keep notices out of the log
    failure = ""  # why the run that made it failed. `save` keeps it, and a rig refuses it
    memory: Memory | None
    _noticed: Any  # the set point that was last warned of
    _interrupted: bool  # by an infeasible step

    speed = argument("speed", lambda self: self.spec.speed)
    Q = argument("Q", lambda self: self.settings.Q)
    R = argument("R", lambda self: self.settings.R)
    u_min = argument("u_min", lambda self: self.spec.limits.low)
    u_max = argument("u_max", lambda self: self.spec.limits.high)

    def __init__(self, model: Model, **given: Any) -> None:
        """`given` are all the subclass's other arguments."""
        asked, settings = choice.design(self.kind, model, given)
        self._assemble(asked, settings, given)
        self.reset()
        for notice in () if self.quiet else settings.notices:
            log.warning(notice)

    @classmethod
    def quietly(cls, *given: Any, **named: Any) -> Self:
        """One that logs no notices, not even its design's."""
        controller = cls.__new__(cls)
        controller.quiet = True
        controller.__init__(*given, **named)  # type: ignore[misc]
        return controller

    @classmethod
    def restored(cls, asked: Specification, settings: Settings, given: dict[str, Any]) -> Self:
        """With settings that were chosen before."""
        controller = cls.__new__(cls)
        controller._assemble(asked, settings, given)
        controller.reset()
        return controller

    def _assemble(self, asked: Specification, settings: Settings, given: dict[str, Any]) -> None:
        self.law = self._law(asked, settings)  # first, as only this can still refuse
        self.spec, self.settings, self.model = asked, settings, asked.model
        self.arguments = {name: storage.plain(value) for name, value in given.items()}
        self.observer: Observer = Readings(asked.unitless, settings.drift_gain)
        self.supervisor = None
        if settings.filter is not None:
            iterations = None if settings.searches else settings.budget.start
            parts = asked.unitless, settings.filter, asked.offset_free
            if settings.nominal is None or asked.kind == "PID":
                self.observer = kalman(*parts, iterations)
            else:
                self.observer = MovingKalman(*parts, settings.nominal.rows[0])
            self.supervisor = Supervisor(asked, settings, self.observer)

    @abstractmethod
    def _law(self, asked: Specification, settings: Settings) -> Law: ...

    # One step.

    def _step(
        self,
        x: ArrayLike,
        r: ArrayLike | None,
        applied: ArrayLike | None,
        missing: Missing,
        disturbances: ArrayLike | None,
        skipped: int,
    ) -> Array:
        frame, before = self.model.frame, self.memory
        sample = signals.sample(frame, x, applied, missing, disturbances, skipped)
        if r is not None:
            set_points = signals.set_points(frame, self.track, r, self.law.steps)
        elif (reference := self.spec.reference) is not None:
            now = 0 if before is None else before.sample + 1 + sample.skipped
            set_points = reference.at(now + 1, self.law.steps)
        else:
            raise SettingError("Give a set point r, or make the controller with a `reference`.")
        if self._interrupted and applied is None and before is not None:
            # The plant has moved under an input that nobody told us, so the past is void.
            memory = self.observe(None, sample)
            memory.u, memory.v, memory.watch = before.u, before.v, before.watch
            memory.sample = before.sample + 1 + sample.skipped
        else:
            memory = self.observe(before, sample)
        try:
            self.decide(memory, set_points)
        except InfeasibleError:
            memory.model_error = memory.plan = memory.given = None
            self.memory, self._interrupted = memory, True
            raise
        if not signals.modest(memory.u):
            raise DataError(f"The model overflows, or is NaN, at the measurement {x!r}.")
        self.memory, self._interrupted = memory, False
        self._warn(memory, before)
        return memory.u[: frame.settable].copy()

    def stand_by(
        self,
        x: ArrayLike,
        applied: ArrayLike | None = None,
        missing: Missing = None,
        disturbances: ArrayLike | None = None,
        skipped: int = 0,
    ) -> None:
        """Takes in a sample while another law acts, so that a later `step` can take over."""
        sample = signals.sample(self.model.frame, x, applied, missing, disturbances, skipped)
        self.memory = self.observe(self.memory, sample)

    def observe(self, before: Memory | None, sample: Sample) -> Memory:
        """Estimate and supervise: a new memory, which has taken in this sample."""
        frame, (y, seen, applied, known, skipped) = self.spec.unitless.frame, sample
        if before is None:
            load = np.zeros(frame.p) if known is None else np.r_[np.zeros(frame.settable), known]
            memory = self.remembering(*self.observer.start(y, applied, load))
        else:
            memory, v = before.copy(), before.v if applied is None else applied
            expected = self.observer.predict(before.estimate, v)
            for _ in range(skipped):
                expected = self.observer.predict(expected, v)
            y, jumped = frame.nearest_turn(y, expected.state), False
            if self.supervisor and before.watch:
                memory.watch, seen, jumped = self.supervisor.screen(
                    before.watch, y, seen, before.estimate, expected, v
                )
                if known is not None:
                    memory.watch, known = self.supervisor.screen_disturbances(
                        memory.watch, known, expected.load
                    )
            estimate = self.observer.update(expected, y, seen, v, jumped)
            memory.estimate = estimate if known is None else estimate.under(known)
            memory.elapsed, memory.sample = 1 + skipped, before.sample + 1 + skipped
            if applied is not None:
                memory.u, memory.v = self.spec.limits.clip(applied)
        memory.reading = y if seen is None else np.where(seen, y, memory.estimate.state[: frame.n])
        if applied is not None:
            self.law.take_over(memory, before)
        return memory

    def decide(self, memory: Memory, r: Array) -> None:
        """Aim, act and limit: puts the next input into the memory, for rows of set points r."""
        limits, frame, safe = self.spec.limits, self.spec.unitless.frame, self.spec.safe_input
        if safe is not None and memory.tripped:
            memory.u = np.r_[safe, self.model.frame.u_eq[frame.settable :]]
            memory.v, memory.target, memory.cut_short = limits.unitless(memory.u), None, False
            return
        if frame.turns:  # a wrapped angle goes the short way round
            wanted = np.zeros((len(r), frame.n))
            wanted[:, self.watched] = r
            r = frame.nearest_turn(wanted, memory.estimate.state)[:, self.watched]
        r = self.law.aim(memory, r)
        wanted = self.law.persist(memory, self.law.act(memory, r))
        memory.u, memory.v = limits.clip(unopposed(wanted, limits, self.settings.splits), memory.u)

    def remembering(self, estimate: Estimate, v: Array) -> Memory:
        """A memory with no past but this estimate and this last input."""
        watch = self.supervisor.first_watch() if self.supervisor else None
        reading = estimate.state[..., : self.model.frame.n]
        return Memory(estimate, *self.spec.limits.clip(v), reading, watch)

    def _warn(self, memory: Memory, before: Memory | None) -> None:
        if self.quiet:
            return
        if memory.tripped:
            if not (before and before.tripped):
                log.warning(self.notice)
        elif (
            self._out_of_reach(memory)
            and not np.abs(self._noticed - memory.set_point).max() < FRESH
        ):
            self._noticed = memory.set_point
            log.warning(self.notice)

    # Between steps.

    def reset(self) -> None:
        """Forget the past, and a trip. The next step takes the plant to have been at rest."""
        self.memory, self._noticed, self._interrupted = None, np.inf, False

    def retune(self, **changes: Any) -> None:
        """Change `u_min`, `u_max` or `speed` in a running loop. `save` keeps the change.

        New limits take effect at once. A new speed repeats the design, which takes about a second.
        The estimate is kept, so a loop at rest does not move.
        """
        for name in changes:
            choice.check_retunable(name)
        self._revise(changes)

    def _revise(self, changes: dict[str, Any]) -> None:
        if changes.keys() & {"Q", "R"}:  # the other one is to stay as it is
            changes = {"Q": self.Q, "R": self.R} | changes
        asked = specified(self.kind, self.model, given := self.arguments | changes)
        settings, before = choice.revise(self.settings, asked, changes), self.law
        parts = type(before), type(self.observer), before.steps
        self._assemble(asked, settings, given)
        if parts != (type(self.law), type(self.observer), self.law.steps):
            self.reset()
        if self.memory is not None:
            self.memory = self.memory.copy()
            self.memory.target = None
            self.law.succeed(before, self.memory)

    def at_speed(self, speed: float) -> Self:
        """A twin with no memory."""
        twin = copy.copy(self)
        twin.reset()
        twin.retune(speed=speed)
        return twin

    def save(self, path: PathLike) -> None:
        """For `load_controller`. The file holds the model and the design, but not the memory."""
        storage.write(path, self.kind, self.model, self.arguments, self.settings, self.failure)

    def compiled(self, precision: str = "double") -> "Compiled":
        """This law as exported C, built with the system's compiler, with the same `step`."""
        from koopilot.export.compiled import Compiled

        return Compiled(self, precision)

    # What it shows.

    def __repr__(self) -> str:
        return display.design(self.spec, self.settings)

    @property
    def status(self) -> Status:
        """What happened in the last step."""
        if (memory := self.memory) is None:
            return Status(0)
        watch, limits, p = memory.watch, self.spec.limits, self.model.frame.settable
        low, high = familiar(self.spec.unitless.frame)
        flags = {
            Status.REJECTED: watch and watch.rejected and self.settings.supervision.screens,
            Status.LIMITED: limits.reached(memory.v)[:p].any(),
            Status.OUT_OF_REACH: self._out_of_reach(memory),
            Status.OUTSIDE_DATA: np.any((memory.reading < low) | (memory.reading > high)),
            Status.CUT_SHORT: memory.cut_short,
            Status.MISMATCH: watch and watch.mismatch,
            Status.TRIPPED: memory.tripped,
        }
        return Status(sum(flag for flag, holds in flags.items() if holds))

    @property
    def tripped(self) -> bool:
        """Whether a sensor or an actuator is taken to be broken. Only `reset` clears it."""
        return bool(self.memory and self.memory.tripped)

    @property
    def notice(self) -> str:
        """Says why it has tripped, or that the set point cannot be held."""
        return self.notice_in(self.memory)

    @property
    def nominal(self) -> display.Planned | None:
        """The inputs that follow the reference on the model, and the outputs that they give."""
        if (nominal := self.settings.nominal) is None:
            return None
        return display.planned(self.model.frame, nominal.rows[1 : nominal.length])

    @property
    def estimate(self) -> display.Estimated | None:
        """The outputs without their noise, and the load on each input, after the last step."""
        return display.estimated(self.model.frame, self.memory.estimate) if self.memory else None

    def notice_in(self, memory: Memory | None) -> str:
        if memory and memory.tripped:
            return display.trip_notice(memory.tripped)
        if memory is None or not self._out_of_reach(memory):
            return ""
        assert memory.target is not None and memory.set_point is not None
        frame, track = self.model.frame, self.track
        points = memory.set_point, memory.target.state[track]
        return display.reach_notice(*(frame.x_eq[track] + frame.x_scale[track] * y for y in points))

    def _out_of_reach(self, memory: Memory) -> bool:
        """A set point on the move need not be one that can be held."""
        target, r, held = memory.target, memory.set_point, len(self.track) and memory.moving < 2
        return bool(held and target and r is not None and falls_short(target, self.track, r))

    @property
    def track(self) -> Index:
        return self.spec.track

    @property
    def watched(self) -> Index:
        return self.law.track

    @property
    def filter(self) -> float:
        return self.spec.filter

    @property
    def horizon(self) -> int:
        """How many rows of a preview it reads after the first."""
        return self.law.steps - 1

    @property
    def spectral_radius(self) -> float:
        return self.law.spectral_radius


class Tracking(Controller):
    """A controller with a set point, or a reference."""

    def step(
        self,
        x: ArrayLike,
        r: ArrayLike | None = None,
        *,
        applied: ArrayLike | None = None,
        missing: Missing = None,
        disturbances: ArrayLike | None = None,
        skipped: int = 0,
    ) -> Array:
        """The input (p,) to apply after measuring x (n,).

        r: one set point, or rows of them from the next sample on. The last row is held. Only MPC
            and NMPC look beyond the first. Leave it out to follow the controller's `reference`.
        applied: the input that really acted since the last step, if not the one returned then.
        missing: the sensors, by position or name, whose entries in x are to be ignored.
        disturbances: the present values of the measured ones, if the model has any.
        skipped: how many samples have passed since the last step without one.
        """
        return self._step(x, r, applied, missing, disturbances, skipped)
