"""What all controllers share: checked signals, the observer, the target, limits and memory.

Inside, everything is unitless: measured from the equilibrium, in units of the data's spread.
"""

import logging
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array, Index
from koopilot.control import arguments, signals, storage
from koopilot.control.observers import Estimate, Kalman, Observer, Readings, Seen, filter_speed
from koopilot.control.riccati import lifted_names, refuse_unstabilisable
from koopilot.control.steered import steered
from koopilot.control.target import CONVERGED, SteadyState, Target
from koopilot.errors import DataError, DesignError, InfeasibleError
from koopilot.files import PathLike
from koopilot.model.model import Model

if TYPE_CHECKING:
    from koopilot.export.compiled import Compiled

log = logging.getLogger(__name__)
SMOOTHING = 0.1  # without a filter, the share of each one-step error that joins the drift
OUT_OF_REACH = 0.02  # a target this far from its set point earns a notice
FRESH = 0.5  # and a set point this far from the last such one has its notice logged


class Memory(NamedTuple):
    """All that passes from one step to the next."""

    estimate: Estimate
    u: Array  # the last input, in the plant's units
    v: Array  # and unitless
    carry: Array | None = None  # the paper's servo and MPC: an integrator, or the model error
    target: Target | None = None
    set_point: Array | None = None  # the one that the target is for
    plan: Array | None = None
    violation: float = 0.0


class Controller(ABC):
    """Memory changes only when a step succeeds, so a refused measurement leaves no trace."""

    kind: ClassVar[str]
    track: Index = np.zeros(0, int)
    horizon = 0  # how many rows of a preview it reads after the first
    Q: Array  # on the states (MPC: the tracked ones), in the plant's units
    R: Array
    spectral_radius: float  # of the closed loop on the lifted model, with no limit active
    observer: Observer
    steady: SteadyState | None = None  # None where the law needs no target
    quiet = False  # whether to keep notices out of the log
    takes_rows = False  # whether `observe` and `act` can take a row for each of many plants

    def __init__(self, model: Model, **given: Any) -> None:
        """`given` are all the subclass's other arguments, to be saved with the model."""
        if not isinstance(model, Model):
            raise DesignError(
                "This model only predicts: a controller needs a lifted linear one, "
                "such as oblique, lkis, edmd or linear."
            )
        frame = model.frame
        if not frame.settable:
            raise DesignError("This model has no inputs, so it only predicts.")
        self.model, self.unitless = model, steered(model)
        refuse_unstabilisable(self.unitless.A, self.unitless.B, lifted_names(model))
        self.u_min, self.u_max = arguments.for_all_inputs(
            frame, arguments.bounds("u", given["u_min"], given["u_max"], frame.settable)
        )
        self.limits = self.unitless_input(self.u_min), self.unitless_input(self.u_max)
        self.filter = filter_speed(model, given["filter"])
        self.arguments = {name: storage.plain(value) for name, value in given.items()}
        self.reset()

    @property
    def watched(self) -> Index:
        """The states that it must bring to rest: the tracked ones, or all."""
        return self.track if len(self.track) else np.arange(self.model.frame.n)

    def reset(self) -> None:
        """Forget the past. The next step takes the plant to have been at rest where it is."""
        self.memory: Memory | None = None
        self.notice = ""
        self._noticed: Array | float = np.inf  # the set point that was last warned of
        self._interrupted = False

    def save(self, path: PathLike) -> None:
        """For `load_controller`. The file holds the model and the design, but not the memory."""
        storage.write(path, self)

    def compiled(self, precision: str = "double") -> "Compiled":
        """This law as exported C, built with the system's compiler, with the same `step`."""
        from koopilot.export.compiled import Compiled

        return Compiled(self, precision)

    def unitless_input(self, u: Array) -> Array:
        return (u - self.model.frame.u_eq) / self.model.frame.u_scale

    def observe(
        self,
        memory: Memory | None,
        y: Array,
        seen: Seen = None,
        applied: Array | None = None,
        disturbances: Array | None = None,
    ) -> Memory:
        """The memory after a reading."""
        v = None if applied is None else self.unitless_input(applied)
        if memory is None:
            load = np.zeros(self.model.frame.p)
            load[self.model.frame.settable :] = 0 if disturbances is None else disturbances
            fresh = self.remembering(*self.observer.start(y, v, load))
            return fresh if v is None else self._take_over(None, fresh)
        estimate = self.observer.update(memory.estimate, memory.v if v is None else v, y, seen)
        if disturbances is not None:
            estimate = estimate.under(disturbances)
        if v is None:
            return Memory(estimate, *memory[1:])
        u, v = self._limited(v)
        return self._take_over(memory, memory._replace(estimate=estimate, u=u, v=v))

    def decide(self, memory: Memory, r: Array) -> Memory:
        """The memory with the next input in it. A wrapped angle goes the short way round."""
        if (frame := self.unitless.frame).turns:
            wanted = np.zeros((len(r), frame.n))
            wanted[:, self.watched] = r
            r = frame.nearest_turn(wanted, memory.estimate.state)[:, self.watched]
        return self.act(memory, r)

    def remembering(self, estimate: Estimate, v: Array) -> Memory:
        """A memory with no past but this estimate and this last input."""
        return Memory(estimate, *self._limited(v))

    @abstractmethod
    def act(self, memory: Memory, r: Array) -> Memory:
        """The memory with the next input in it, for unitless rows of set points."""

    def _take_over(self, before: Memory | None, memory: Memory) -> Memory:
        """Adjust the carry to an input that was not the controller's own."""
        return memory

    def _use_observer(self, drift_gain: float, offset_free: bool = True) -> None:
        self.observer = (
            Kalman(self.unitless, self.filter, offset_free)
            if self.filter
            else Readings(self.unitless, drift_gain * offset_free)
        )

    def _step(
        self,
        x: ArrayLike,
        r: ArrayLike,
        applied: ArrayLike | None,
        missing: signals.Missing,
        disturbances: ArrayLike | None,
    ) -> Array:
        frame, before = self.model.frame, self.memory
        rows = self._reference(r) if len(self.track) else np.zeros((1, frame.n))
        y, seen = signals.reading(frame, x, missing)
        u = None if applied is None else signals.applied_input(frame, applied)
        known = None
        if frame.disturbances or disturbances is not None:
            known = signals.measured_load(frame, disturbances)
        if self._interrupted and u is None and before is not None:
            # The plant has moved under an input that nobody told us, so the past is void.
            observed = self.observe(None, y, seen, None, known)._replace(u=before.u, v=before.v)
        else:
            observed = self.observe(before, y, seen, u, known)
        try:
            memory = self.decide(observed, rows)
        except InfeasibleError:
            self.memory, self._interrupted = observed._replace(carry=None, plan=None), True
            raise
        if not signals.modest(memory.u):
            raise DataError(f"The model overflows, or is NaN, at the measurement {x!r}.")
        self.memory, self._interrupted = memory, False
        if memory.target is not None:
            self.notice = self.out_of_reach(memory)
            if (
                self.notice
                and not self.quiet
                and not np.abs(self._noticed - rows[-1]).max() < FRESH
            ):
                self._noticed = rows[-1]
                log.warning(self.notice)
        return memory.u[: frame.settable].copy()

    def _reference(self, r: ArrayLike) -> Array:
        rows = signals.preview(r, len(self.track))[: self.horizon + 1]
        return (rows - self._r_origin) / self._r_scale

    def _follow(self, track: Index) -> None:
        frame, self.track = self.model.frame, track
        self._r_origin, self._r_scale = frame.x_eq[track], frame.x_scale[track]

    def _lift(self, s: Array) -> Array:
        z = self.unitless.embed(s)
        if z.ndim == 1 and not signals.modest(z):
            raise DataError("The lifting overflows, or is NaN, at this measurement.")
        return z

    def _limited(self, v: Array) -> tuple[Array, Array]:
        """The input within its limits, in the plant's units and unitless."""
        frame = self.model.frame
        u = np.minimum(np.maximum(frame.u_eq + frame.u_scale * v, self.u_min), self.u_max)
        return u, (u - frame.u_eq) / frame.u_scale

    def _aimed(self, memory: Memory, set_point: Array) -> Memory:
        """The memory with its target moved for this set point and the present disturbances."""
        assert self.steady is not None
        (s, load, drift, _), guess = memory.estimate, memory.target
        if guess is None:
            guess = Target(np.zeros_like(s), np.clip(0, *self.limits))
        elif not np.array_equal(set_point, memory.set_point):  # type: ignore[arg-type]
            guess = Target(guess.state, guess.input)
        elif not guess.found and np.all(np.abs(s[self.steady.track] - set_point) < CONVERGED):
            guess = guess._replace(state=s)  # the search is stuck, and the plant has got there
        target = self.steady.solve(set_point, load, drift, guess)
        return memory._replace(target=target, set_point=set_point)

    def out_of_reach(self, memory: Memory | None) -> str:
        """A notice if the set point cannot be held."""
        if memory is None or memory.target is None or not (memory.target.found and len(self.track)):
            return ""
        nearest, r = memory.target.state[self.track], np.asarray(memory.set_point)
        if np.abs(nearest - r).max() < OUT_OF_REACH:
            return ""
        return reach_notice(*(self._r_origin + self._r_scale * point for point in (r, nearest)))


def reach_notice(asked: Array, held: Array) -> str:
    wanted, nearest = (", ".join(f"{value:.4g}" for value in point) for point in (asked, held))
    return (
        f"No input within the limits holds the set point {wanted}. "
        f"The nearest that can be held is {nearest}."
    )
