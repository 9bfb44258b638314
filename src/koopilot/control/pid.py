"""PID control, with gains designed on the model or given by the user."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control.brief import Brief
from koopilot.control.controller import Tracking
from koopilot.control.design.settings import Settings
from koopilot.control.gains import Gains
from koopilot.control.law import Law
from koopilot.control.memory import Memory
from koopilot.model.model import Model

ROUNDING = 0.01  # of its range: an applied input this near the one asked for was only rounded


class Loops(Law):
    """One PID for each tracked output, with time in samples and backward differences:

        y_f += (y - y_f) / (1 + T_f)          slope += (Δy_f - slope) / (1 + T_d)
        I += k_i (r - y_f) - k_p (1 - b) Δr   v = k_p (r - y_f) - k_d slope + I

    With the set-point weight b kept in I, gains can change with y_f and cause no bump. The integral
    grows only as far as it takes v to reach a limit. Inputs without a loop stay where preferred.
    """

    def __init__(self, brief: Brief, settings: Settings) -> None:
        super().__init__(brief, settings)
        frame, schedules = brief.model.frame, settings.schedules
        self.inputs = np.array([frame.input_names.index(loop[0].input) for loop in schedules])
        self.tables = [  # for each loop, rows of the levels and of each gain at those
            np.array([gains.unitless(frame) for gains in loop]).T for loop in schedules
        ]
        preferred = np.zeros(frame.p) if settings.preferred is None else settings.preferred
        self.idle = self.limits.clip(preferred)[1]
        self.low, self.high = (side[self.inputs] for side in self.limits.inputs)
        idles = ~np.isin(range(frame.p), self.inputs) & (np.arange(frame.p) < frame.settable)
        low, high = (np.where(idles, self.idle, side) for side in self.limits.inputs)
        self._aim_for(np.eye(len(self.track)), (low, high))  # only to tell if r is out of reach

    def act(self, memory: Memory, r: Array) -> Array:
        y, h = memory.reading[self.track], memory.elapsed
        level, slope, last_r = (y, 0 * y, r[0]) if memory.smoothed is None else memory.smoothed
        kp, ki, kd, b, lag, slope_lag = self._gains(level)
        change = (y - level) * h / (h + lag)
        level, slope = level + change, slope + (change - h * slope) / (h + slope_lag)
        error = r[0] - level
        direct = kp * error - kd * slope
        if memory.integral is None:  # the plant was at rest at a set point of its own
            integral = memory.v[self.inputs] - kp * (1 - b) * error
        elif memory.smoothed is None:  # it is handed over in the first step
            integral = memory.integral - direct
        else:
            integral = memory.integral - kp * (1 - b) * (r[0] - last_r)
        least = np.minimum(self.low - direct, integral)
        most = np.maximum(self.high - direct, integral)
        memory.integral = np.minimum(np.maximum(integral + h * ki * error, least), most)
        memory.smoothed, v = np.array([level, slope, r[0]]), self.idle.copy()
        v[self.inputs] = direct + memory.integral
        return v

    def take_over(self, memory: Memory, before: Memory | None) -> None:
        """Set the integral to the value that would have asked for the input applied."""
        applied = memory.v[self.inputs]
        if before is None or before.smoothed is None:
            memory.integral = applied
            return
        gaps = np.abs(memory.v - before.v) / self.settings.supervision.spans
        matching = applied - self._direct(before.smoothed)
        assert before.integral is not None
        memory.integral = np.where(gaps[self.inputs] > ROUNDING, matching, before.integral)

    def succeed(self, before: Law, memory: Memory) -> None:
        if isinstance(before, Loops) and memory.smoothed is not None:
            bump = self._direct(memory.smoothed) - before._direct(memory.smoothed)
            cut = (memory.v - self.limits.clip(memory.v)[1])[self.inputs]
            memory.integral = memory.integral - bump - cut  # type: ignore[operator]

    def _direct(self, smoothed: Array) -> Array:
        """The proportional and derivative terms."""
        level, slope, r = smoothed
        kp, _, kd, *_ = self._gains(level)
        return kp * (r - level) - kd * slope

    def _gains(self, level: Array) -> Array:
        """Rows k_p, k_i, k_d, b, T_f and T_d, with a column for each loop."""
        columns = [
            table[1:, 0]
            if table.shape[1] == 1
            else [np.interp(y, table[0], row) for row in table[1:]]
            for y, table in zip(level.tolist(), self.tables, strict=True)
        ]
        return np.array(columns).T


class PID(Tracking):
    """A PID loop for each tracked output, designed to the same margins as the other controllers.

    It has a filter on the reading and on its derivative, a set-point weight, anti-windup and a
    bumpless hand-over. On a nonlinear model the gains are scheduled on the reading. With several
    inputs, each output is paired with one by the relative gain array. `print` it for the numbers.

    track: the states to hold, by position; at most one for each input.
    gains: your own, in place of a design: {"kp": 2, "ki": 0.1, "kd": 5}, or with "ti" and "td", or
        a list of those. The other keys are the fields of an entry of `gains`.
    The other arguments are those of `LQR`.
    """

    kind = "PID"

    def __init__(
        self,
        model: Model,
        track: Sequence[int],
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        speed: float = 1.0,
        safe_input: ArrayLike | None = None,
        u_preferred: ArrayLike | None = None,
        gains: Any = None,
    ) -> None:
        super().__init__(
            model, track=track, u_min=u_min, u_max=u_max, speed=speed, safe_input=safe_input,
            u_preferred=u_preferred, gains=gains,
        )  # fmt: skip

    @property
    def gains(self) -> tuple[Gains, ...]:
        """Each loop's, in the middle of the data."""
        return tuple(loop[len(loop) // 2] for loop in self.schedule)

    @property
    def schedule(self) -> tuple[tuple[Gains, ...], ...]:
        """Each loop's gains at rising levels of its reading, between which it interpolates."""
        return self.settings.schedules

    def _law(self, asked: Brief, settings: Settings) -> Law:
        return Loops(asked, settings)
