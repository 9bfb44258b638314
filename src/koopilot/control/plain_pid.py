"""The PID that a user already has. It needs no model, and so can hold a rig that has none yet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array, Index
from koopilot.control.gains import Gains, given_gains
from koopilot.control.pid_terms import filtered, integrated


class PlainPID:
    """The law of `Gains`, in the plant's units, with the differences of `PID`.

    loops: one for each output in `track`. inputs: the position of each one's input.
    rest: the input that holds the plant now. Inputs without a loop stay there.
    limits: rows of the inputs' lows and highs.
    """

    tripped, notice = False, ""

    def __init__(
        self,
        loops: Sequence[Gains],
        track: Index,
        inputs: Index,
        dt: float,
        rest: Array,
        limits: Array,
    ) -> None:
        self.loops, self.track, self.inputs = loops, track, inputs
        self.dt, self.rest, self.limits = dt, rest, limits
        self.reset()

    @classmethod
    def of(
        cls,
        gains: Any,
        track: Index,
        names: tuple[Sequence[str], Sequence[str]],
        *plant: Any,
    ) -> "PlainPID":
        """From gains as a user writes them, and the names of the outputs and the inputs."""
        loops = given_gains(gains, [names[0][i] for i in track], names[1])
        return cls(loops, track, np.array([names[1].index(one.input) for one in loops]), *plant)

    def reset(self) -> None:
        self._level: Array | None = None

    def step(
        self,
        x: ArrayLike,
        r: ArrayLike,
        *,
        applied: Array | None = None,
        skipped: int = 0,
        **_: Any,
    ) -> Array:
        """It begins without a bump from `applied`, or else from rest. NaN is a missing reading."""
        y, r, h = np.asarray(x, float)[self.track], np.asarray(r), (1 + skipped) * self.dt
        kp, ki, kd, b, lag, slope_lag = np.transpose([_numbers(one) for one in self.loops])
        if self._level is None:
            self._level, self._slope = np.where(np.isfinite(y), y, r), np.zeros(len(y))
            held = self.rest if applied is None else applied
            self._integral = held[self.inputs] - kp * (b - 1) * self._level
        y = np.where(np.isfinite(y), y, self._level)
        self._level, self._slope = filtered(y, self._level, self._slope, h, lag, slope_lag)
        direct = kp * (b * r - self._level) - kd * self._slope
        room = self.limits[:, self.inputs] - direct
        self._integral = integrated(self._integral, h * ki * (r - self._level), *room)
        u = self.rest.copy()
        u[self.inputs] = direct + self._integral
        return u.clip(*self.limits)


def without_kick(controller: Any) -> Any:
    """A PID whose set point acts through the integral alone, or any other controller as it is."""
    if not isinstance(pid := controller, PlainPID):
        return controller
    loops = [replace(one, set_point_weight=0.0) if one.ki else one for one in pid.loops]
    return PlainPID(loops, pid.track, pid.inputs, pid.dt, pid.rest, pid.limits)


def _numbers(loop: Gains) -> tuple[float, ...]:
    lags = loop.filter_time, loop.derivative_filter_time
    return loop.kp, loop.ki, loop.kd, loop.set_point_weight, *lags
