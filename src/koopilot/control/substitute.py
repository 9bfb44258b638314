"""A user's own controller in the place of one of ours, so that both meet the same test."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.errors import DataError, KoopilotError, SettingError


class Substitute:
    """`ours` lends it the specification, the run's length and a reference's transitions.

    make: gives an object with step and reset, for the plant's units.
    """

    def __init__(self, ours: Any, make: Callable[[], Any]) -> None:
        self.ours, self.make, self.own = ours, make, make()
        self.kind = type(self.own).__name__
        if not all(callable(getattr(self.own, name, None)) for name in ("step", "reset")):
            raise SettingError("task.controller must make something with step and reset.")

    def __getattr__(self, name: str) -> Any:
        if name == "ours":  # while it is being copied
            raise AttributeError(name)
        return getattr(self.ours, name)

    def fleet(self, runs: int) -> "OwnFleet":
        return OwnFleet(self, [self.own, *(self._twin() for _ in range(runs - 1))])

    def notice_in(self, memory: None) -> str:
        return ""

    def step(self, x: Array, r: Array | None = None, **told: Any) -> Array:
        return self.asked(self.own, x, None if r is None else np.atleast_2d(r))

    def asked(self, own: Any, x: Array, r: Array | None) -> Array:
        """Only one with a `horizon` is shown the rows of set points to come."""
        frame, given = self.ours.model.frame, [x]
        if r is not None and len(self.ours.track) and self.ours.spec.reference is None:
            given.append(r if getattr(own, "horizon", 0) else r[0])
        told = {"disturbances": frame.u_eq[frame.settable :]} if frame.disturbances else {}
        try:
            return np.reshape(np.asarray(own.step(*given, **told), float), frame.settable)
        except KoopilotError:
            raise
        except Exception as error:
            raise SettingError(
                f"{self.kind}.step must take {' and '.join('xr'[: len(given)])}, and give "
                f"{frame.settable} input(s). It failed with {type(error).__name__}: {error}"
            ) from error

    def _twin(self) -> Any:
        try:
            return copy.deepcopy(self.own)
        except Exception:  # it may hold a solver
            return self.make()


class OwnFleet:
    """As `Fleet`. The inputs are held to the limits, as an actuator would hold them."""

    def __init__(self, substitute: Substitute, laws: list[Any]) -> None:
        self.substitute, self.laws, self.memories = substitute, laws, [None]
        self.last: list[Array | None] = [None] * len(laws)
        for law in laws:
            law.reset()

    def inputs(self, y: Array, r: Array, alive: np.ndarray) -> Array:
        ours = self.substitute.ours
        frame, limits, watched = ours.model.frame, ours.spec.limits, ours.watched
        x, r = frame.x_eq + frame.x_scale * y, frame.x_eq[watched] + frame.x_scale[watched] * r
        u = np.full((len(y), frame.p), np.nan)
        for run in np.flatnonzero(alive).tolist():
            try:
                asked = self.substitute.asked(self.laws[run], x[run], r)
            except DataError:  # one of ours refuses the readings of a run that diverges
                continue
            wanted = limits.unitless(np.r_[asked, frame.u_eq[frame.settable :]])
            u[run] = self.last[run] = limits.clip(wanted, self.last[run])[0]
        return u
