"""A control law: from the estimate and the set point to the input that it wants."""

from abc import ABC, abstractmethod

import numpy as np

from koopilot.checks import Array
from koopilot.control.arguments import Bounds
from koopilot.control.memory import Memory
from koopilot.control.settings import Settings
from koopilot.control.signals import modest
from koopilot.control.specification import Specification
from koopilot.control.target import CONVERGED, Goal, SteadyState, Target, first_guess
from koopilot.errors import DataError

OUT_OF_REACH = 0.02  # a target this far from its set point is not the one that was asked for


class Law(ABC):
    """All is unitless. A law keeps what it must remember in the `Memory` that it is given."""

    steps = 1  # the rows of set points that it reads
    spectral_radius = np.nan  # of the loop on the linear model with no limit active, if it is known
    steady: SteadyState | None = None  # None where the law needs no target
    takes_rows = False  # whether `act` can take a row for each of many plants

    def __init__(self, spec: Specification, settings: Settings) -> None:
        self.spec, self.settings = spec, settings
        self.model, self.track, self.limits = spec.unitless, spec.watched, spec.limits
        own_bounds = spec.constraints or np.isfinite(spec.states).any()  # which only a plan knows
        self.persists = not (settings.searches or own_bounds or spec.kind == "PID")

    def aim(self, memory: Memory, r: Array) -> Array:
        """Moves the target, and returns the rows of set points to follow."""
        if self.steady is not None:
            self._move_target(memory, r[0])
        return r

    @abstractmethod
    def act(self, memory: Memory, r: Array) -> Array:
        """The input that it wants, which is then held to the limits."""

    def persist(self, memory: Memory, wanted: Array) -> Array:
        """Keeps inputs at the limit that stops the target, while the plant is still nearer to r.

        A large load puts the set point out of reach before the plant has moved. Feedback about
        the new target would then hurry it away from the set point.
        """
        target, r = memory.target, memory.set_point
        if not self.persists or target is None or r is None or target.stands:
            return wanted
        if not (stopped := self.limits.reached(target.input)).any():
            return wanted
        short, ahead = (
            y - target.state[self.track] for y in (r, memory.estimate.state[self.track])
        )
        return (
            np.where(stopped, target.input, wanted) if 0 < ahead @ short < short @ short else wanted
        )

    def take_over(self, memory: Memory, before: Memory | None) -> None:  # noqa: B027
        """Fall in with `memory.v`, which was applied in place of the input in `before`."""

    def succeed(self, before: "Law", memory: Memory) -> None:  # noqa: B027
        """Carry on without a bump from the memory that the law `before` has left."""

    def _aim_for(self, Q: Array, limits: Bounds | None = None) -> None:
        """Have a target, which weighs the tracked outputs by Q if it cannot hold them all."""
        frame, settings = self.model.frame, self.settings
        goal = Goal(self.track, Q, limits or self.limits.inputs, settings.preferred)
        only_loads = settings.filter is not None and frame.n == frame.p == frame.settable
        self.steady = SteadyState.of(
            self.model,
            goal,
            searches=settings.searches,
            iterations=settings.budget.target,
            stands=only_loads and not self.spec.spare,
        )

    def _move_target(self, memory: Memory, set_point: Array) -> None:
        assert self.steady is not None
        (s, load, drift, _), guess = memory.estimate, memory.target
        changed = memory.set_point is not None and set_point.tolist() != memory.set_point.tolist()
        memory.moving = min(memory.moving + 1, 2) if changed else 0
        if guess is None or memory.set_point is None:
            guess = self._first_guess(memory, set_point, self.steady.limits)
        elif changed:
            guess = Target(guess.state, guess.input)
        elif not guess.found and np.all(np.abs(s[self.track] - set_point) < CONVERGED):
            guess = guess._replace(state=s)  # the search is stuck, and the plant has got there
        target = self.steady.solve(set_point, load, drift, guess)
        if changed:
            memory.restarted = False
        lost = self.model.lifting.size and (target.circles or self._stranded(target, set_point))
        if lost and not memory.restarted and self._holds_equilibrium(load):
            target = self.steady.solve(set_point, load, drift, self._equilibrium(load))
            memory.restarted = True
        memory.target, memory.set_point = target, set_point

    def _stranded(self, target: Target, r: Array) -> bool:
        """Whether the search rests in a local minimum, as it may beyond a summit of the plant.

        The nearest steady state would be nearer to r than those on the way to the equilibrium.
        """
        assert self.steady is not None
        if not falls_short(target, self.track, r):
            return False
        y, error = (self.steady.weight @ (target.state[self.track] - point) for point in (0, r))
        return bool(error @ y > OUT_OF_REACH * np.abs(y).sum())

    def _holds_equilibrium(self, load: Array) -> bool:
        return not (self._equilibrium(load).input + load)[: self.model.frame.settable].any()

    def _equilibrium(self, load: Array) -> Target:
        """With the inputs that cancel the load, as far as they can."""
        assert self.steady is not None
        frame = self.model.frame
        settable = np.arange(frame.p) < frame.settable  # no input undoes a measured disturbance
        return Target(np.zeros(frame.m), np.clip(-load * settable, *self.steady.limits))

    def _first_guess(self, memory: Memory, set_point: Array, limits: Bounds) -> Target:
        """Where the plant is, or the equilibrium if that is nearer to the set point.

        A long search may stray beyond the data, and stick at a summit that only the model has.
        """
        s, load = memory.estimate.state, memory.estimate.load
        if self.settings.searches:
            return first_guess(len(s), limits)
        gap = s[self.track] - set_point
        if gap @ gap <= set_point @ set_point:
            return Target(s, np.clip(memory.v, *limits))
        return self._equilibrium(load)

    def _lift(self, s: Array) -> Array:
        z = self.model.embed(s)
        if z.ndim == 1 and not modest(z):
            raise DataError("The lifting overflows, or is NaN, at this measurement.")
        return z


def falls_short(target: Target, track: np.ndarray, r: Array) -> bool:
    """Whether the search has come to rest away from r."""
    gaps = (target.state[track] - r).tolist()
    return target.found and max(map(abs, gaps)) >= OUT_OF_REACH
