"""PID control, with gains designed on the model or given by the user."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot.checks import Array
from koopilot.control.controller import Tracking
from koopilot.control.gains import Gains
from koopilot.control.law import Law
from koopilot.control.memory import Memory
from koopilot.control.pid_terms import filtered, integrated
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.control.trajectory.course import Course
from koopilot.model.model import Model

ROUNDING = 0.01  # of its range: an applied input this near the one asked for was only rounded


class Loops(Law):
    """One PID for each tracked output, with time in samples and backward differences:

        y_f += (y - y_f) / (1 + T_f)          slope += (Δy_f - slope) / (1 + T_d)
        I += k_i (r - y_f) - k_p (1 - b) Δr   v = k_p (r - y_f) - k_d slope + I

    With the set-point weight b kept in I, gains can change with y_f and cause no bump. The integral
    grows only as far as it takes v to reach a limit. Inputs without a loop stay where preferred.

    In a split range, a loop's v goes on below its input's lower limit, and there turns up the
    `partner`. So much of the loop's own input as its `ratio` undoes one of the partner.
    """

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        frame, schedules = spec.model.frame, settings.schedules
        self.inputs = np.array([frame.input_names.index(loop[0].input) for loop in schedules])
        self.tables = [  # for each loop, rows of the levels and of each gain at those
            np.array([gains.unitless(frame) for gains in loop]).T for loop in schedules
        ]
        preferred = np.zeros(frame.p) if settings.preferred is None else settings.preferred
        self.idle = self.limits.clip(preferred)[1]
        self.low, self.high = (side[self.inputs] for side in self.limits.inputs)
        self.partners, self.ratios = self.inputs.copy(), np.zeros(len(self.inputs))
        for i, j, ratio in settings.splits:
            for own, other, factor in ((i, j, ratio), (j, i, 1 / ratio)):
                if other not in self.inputs:
                    self.partners[self.inputs == own] = other
                    self.ratios[self.inputs == own] = factor
        self.split = np.flatnonzero(self.ratios)
        for k in self.split:
            self.low[k] -= self.ratios[k] * np.ptp(self.limits.inputs, axis=0)[self.partners[k]]
        idles = ~np.isin(range(frame.p), [self.inputs, self.partners])
        idles &= np.arange(frame.p) < frame.settable
        low, high = (np.where(idles, self.idle, side) for side in self.limits.inputs)
        if not spec.follows:
            self._aim_for(np.eye(len(self.track)), (low, high))  # to tell if r is out of reach

    def act(self, memory: Memory, r: Array) -> Array:
        y, h = memory.reading[self.track], memory.elapsed
        level, slope, last_r = (y, 0 * y, r[0]) if memory.smoothed is None else memory.smoothed
        kp, ki, kd, b, lag, slope_lag = self._gains(level)
        level, slope = filtered(y, level, slope, h, lag, slope_lag)
        error = r[0] - level
        direct = kp * error - kd * slope
        if memory.integral is None:  # the plant was at rest at a set point of its own
            integral = self.net(memory.v) - kp * (1 - b) * error
        elif memory.smoothed is None:  # it is handed over in the first step
            integral = memory.integral - direct
        else:
            integral = memory.integral - kp * (1 - b) * (r[0] - last_r)
        room = self.low - direct, self.high - direct
        memory.integral = integrated(integral, h * ki * error, *room)
        memory.smoothed, v = np.array([level, slope, r[0]]), self.idle.copy()
        v[self.inputs], off = direct + memory.integral, self.limits.inputs[0]
        for own, other, ratio in self._sides():
            v[other] = off[other] + max(off[own] - v[own], 0) / ratio
        return v

    def net(self, v: Array) -> Array:
        """Each loop's own input, less what its partner undoes."""
        net = v[self.inputs]
        for k, (_, other, ratio) in zip(self.split, self._sides(), strict=True):
            net[k] -= ratio * (v[other] - self.limits.inputs[0][other])
        return net

    def _sides(self) -> list[tuple[int, int, float]]:
        return [(self.inputs[k], self.partners[k], self.ratios[k]) for k in self.split]

    def take_over(self, memory: Memory, before: Memory | None) -> None:
        """Set the integral to the value that would have asked for the input applied."""
        applied = self.net(memory.v)
        if before is None or before.smoothed is None:
            memory.integral = applied
            return
        gaps = np.abs(memory.v - before.v) / self.settings.supervision.spans
        matching = applied - self._direct(before.smoothed)
        assert before.integral is not None
        overridden = np.maximum(gaps[self.inputs], gaps[self.partners]) > ROUNDING
        memory.integral = np.where(overridden, matching, before.integral)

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


class LoopsAboutPlan(Loops):
    """The same loops on the deviation from a nominal plan, with its input as their feed-forward.

    The plan's changes are added to the filtered reading and to the integral, as they come.
    """

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        self.course = Course(spec, settings)
        self.spare = ~np.isin(range(self.model.frame.p), [self.inputs, self.partners])

    def act(self, memory: Memory, r: Array) -> Array:
        m, nominal = self.model.frame.m, self.course.nominal
        now, following = self.course.ahead(memory, r, 1)
        goal, planned = now[self.track], following[m:]
        if memory.smoothed is not None:
            level, slope, last_goal = memory.smoothed
            memory.smoothed = np.array([level + goal - last_goal, slope, goal])
            rows = [nominal.place(memory.sample - k) + 1 for k in (0, memory.elapsed)]
            new, old = (self.net(row) for row in nominal.rows[rows, m:])
            memory.integral = memory.integral + new - old  # type: ignore[operator]
        elif memory.integral is None:
            memory.smoothed = np.array([memory.reading[self.track], 0 * goal, goal])
            memory.integral = self.net(planned)
        return np.where(self.spare, planned, super().act(memory, goal[None]))


class PID(Tracking):
    """A PID loop for each tracked output, designed to the same margins as the other controllers.

    It has a filter on the reading and on its derivative, a set-point weight, anti-windup and a
    bumpless hand-over. On a nonlinear model the gains are scheduled on the reading. With several
    inputs, each output is paired with one by the relative gain array. `print` it for the numbers.
    A heater and a cooler that the log never had on together share one loop, as a split range.

    track: the states to hold, by position; at most one for each input.
    gains: your own, in place of a design: {"kp": 2, "ki": 0.1, "kd": 5}, or with "ti" and "td", or
        a list of those. The other keys are the fields of an entry of `gains`.
    The other arguments are those of `Servo`.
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
        reference: ArrayLike | None = None,
        start: ArrayLike | None = None,
        repeat: bool = False,
    ) -> None:
        super().__init__(
            model, track=track, u_min=u_min, u_max=u_max, speed=speed, safe_input=safe_input,
            u_preferred=u_preferred, gains=gains,
            reference=reference, start=start, repeat=repeat,
        )  # fmt: skip

    @classmethod
    def baseline(cls, model: Model, track: ArrayLike, **given: Any) -> "PID":
        """A quiet one to compare with in a simulation, where no outlier needs a tuned filter."""
        pid = cls.__new__(cls)
        pid.quiet = True
        Tracking.__init__(pid, model, track=track, filter=False, **given)
        return pid

    @property
    def gains(self) -> tuple[Gains, ...]:
        """Each loop's, in the middle of the data."""
        return tuple(loop[len(loop) // 2] for loop in self.schedule)

    @property
    def schedule(self) -> tuple[tuple[Gains, ...], ...]:
        """Each loop's gains at rising levels of its reading, between which it interpolates."""
        return self.settings.schedules

    def _law(self, asked: Specification, settings: Settings) -> Law:
        return (LoopsAboutPlan if asked.follows else Loops)(asked, settings)
