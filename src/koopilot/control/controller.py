"""What all controllers share: checked signals, the observer, the target, limits and memory.

Inside, everything is unitless: measured from the equilibrium, in units of the data's spread.
"""

import logging
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array, Index
from koopilot.control import arguments, signals
from koopilot.control.observers import Estimate, Kalman, Observer, Readings, Seen, filter_speed
from koopilot.control.riccati import lifted_names, refuse_unstabilisable
from koopilot.control.target import SteadyState, Target
from koopilot.errors import DataError, DesignError, InfeasibleError
from koopilot.model.model import Model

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

    track: Index = np.zeros(0, int)
    horizon = 0  # how many rows of a preview it reads after the first
    Q: Array  # on the states (MPC: the tracked ones), in the plant's units
    R: Array
    spectral_radius: float  # of the closed loop on the lifted model, with no limit active
    observer: Observer
    steady: SteadyState | None = None  # None where the law needs no target
    takes_rows = False  # whether `observe` and `act` can take a row for each of many plants

    def __init__(self, model: Model, u_min: Any, u_max: Any, filter: Any) -> None:
        if not isinstance(model, Model):
            raise DesignError(
                "This model only predicts: a controller needs a lifted linear one, "
                "such as oblique, lkis, edmd or linear."
            )
        frame = model.frame
        if not frame.p:
            raise DesignError("This model has no inputs, so it only predicts.")
        self.model, self.unitless = model, model.unitless
        refuse_unstabilisable(self.unitless.A, self.unitless.B, lifted_names(model))
        self.u_min, self.u_max = arguments.bounds("u", u_min, u_max, frame.p)
        self.limits = self.unitless_input(self.u_min), self.unitless_input(self.u_max)
        self.filter = filter_speed(model, filter)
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

    def unitless_input(self, u: Array) -> Array:
        return (u - self.model.frame.u_eq) / self.model.frame.u_scale

    def observe(
        self, memory: Memory | None, y: Array, seen: Seen = None, applied: Array | None = None
    ) -> Memory:
        """The memory after a reading."""
        if applied is None and memory is not None:
            return Memory(self.observer.update(memory.estimate, memory.v, y, seen), *memory[1:])
        v = None if applied is None else self.unitless_input(applied)
        if memory is None:
            fresh = self.remembering(*self.observer.start(y, v, seen))
            return fresh if v is None else self._take_over(None, fresh)
        assert v is not None
        estimate = self.observer.update(memory.estimate, v, y, seen)
        u, v = self._limited(v)
        return self._take_over(memory, memory._replace(estimate=estimate, u=u, v=v))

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
        self, x: ArrayLike, r: Array, applied: ArrayLike | None, missing: signals.Missing
    ) -> Array:
        frame, before = self.model.frame, self.memory
        y, seen = signals.reading(frame, x, missing)
        u = None if applied is None else signals.applied_input(frame, applied)
        if self._interrupted and u is None and before is not None:
            # The plant has moved under an input that nobody told us, so the past is void.
            observed = self.observe(None, y, seen)._replace(u=before.u, v=before.v)
        else:
            observed = self.observe(before, y, seen, u)
        try:
            memory = self.act(observed, r)
        except InfeasibleError:
            self.memory, self._interrupted = observed._replace(carry=None, plan=None), True
            raise
        if not signals.modest(memory.u):
            raise DataError(f"The model overflows, or is NaN, at the measurement {x!r}.")
        self.memory, self._interrupted = memory, False
        if memory.target is not None:
            self.notice = self.out_of_reach(memory)
            if self.notice and not np.abs(self._noticed - r[-1]).max() < FRESH:
                self._noticed = r[-1]
                log.warning(self.notice)
        return memory.u.copy()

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
        target = self.steady.solve(set_point, load, drift, guess)
        return memory._replace(target=target, set_point=set_point)

    def out_of_reach(self, memory: Memory | None) -> str:
        """A notice if the set point cannot be held."""
        if memory is None or memory.target is None or not (memory.target.found and len(self.track)):
            return ""
        nearest, r = memory.target.state[self.track], np.asarray(memory.set_point)
        if np.abs(nearest - r).max() < OUT_OF_REACH:
            return ""
        asked, held = (self._r_origin + self._r_scale * point for point in (r, nearest))
        return (
            f"No input within the limits holds the set point {_shown(asked)}. "
            f"The nearest that can be held is {_shown(held)}."
        )


def _shown(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
