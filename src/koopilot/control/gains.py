"""A PID loop's numbers, in the plant's units and in the forms that other controllers take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.errors import SettingError
from koopilot.model.frame import Frame

USUAL_FILTER = 10  # Td over the derivative's filter time, where the user gives none


@dataclass(frozen=True, kw_only=True)
class Gains:
    """u = kp (b r - y) + ki ∫ (r - y) dt - kd dy/dt, in the parallel form.

    y is the reading after a first-order lag of `filter_time`, and its slope has one more lag, of
    `derivative_filter_time`. b is the `set_point_weight`. Times are in the log's unit.
    level: in a schedule, the reading at which these gains hold.
    """

    output: str
    input: str
    kp: float
    ki: float = 0.0
    kd: float = 0.0
    set_point_weight: float = 1.0
    filter_time: float = 0.0
    derivative_filter_time: float = 0.0
    level: float = 0.0

    @property
    def ti(self) -> float:
        """The integral time of the standard form, u = kp (e + ∫ e dt / ti + td de/dt)."""
        return self.kp / self.ki if self.ki else math.inf

    @property
    def td(self) -> float:
        """The derivative time of the standard form."""
        return self.kd / self.kp if self.kp else 0.0

    def proportional_band(self, input_range: float) -> float:
        """The error that takes the input across this range."""
        return abs(input_range / self.kp) if self.kp else math.inf

    def unitless(self, frame: Frame) -> tuple[float, ...]:
        """[level, k_p, k_i, k_d, b, T_f, T_d], as the law takes them: with time in samples."""
        i, j = frame.state_names.index(self.output), frame.input_names.index(self.input)
        ratio, dt = frame.x_scale[i] / frame.u_scale[j], frame.dt
        level = (self.level - frame.x_eq[i]) / frame.x_scale[i]
        gains = ratio * self.kp, ratio * self.ki * dt, ratio * self.kd / dt
        lags = self.filter_time / dt, self.derivative_filter_time / dt
        return level, *gains, self.set_point_weight, *lags

    @classmethod
    def of_unitless(cls, frame: Frame, i: int, j: int, row: Sequence[float]) -> "Gains":
        """From output i to input j."""
        level, kp, ki, kd, b, lag, slope_lag = map(float, row)
        ratio, dt = float(frame.u_scale[j] / frame.x_scale[i]), frame.dt
        return cls(
            output=frame.state_names[i],
            input=frame.input_names[j],
            kp=ratio * kp,
            ki=ratio * ki / dt,
            kd=ratio * kd * dt,
            set_point_weight=b,
            filter_time=lag * dt,
            derivative_filter_time=slope_lag * dt,
            level=float(frame.x_eq[i] + frame.x_scale[i] * level),
        )


def at_level(loop: Sequence[Gains], level: float) -> Gains:
    """What a schedule gives at this reading."""
    names = [field.name for field in fields(Gains) if field.type is float]
    levels = [one.level for one in loop]
    found: dict[str, Any] = {
        name: float(np.interp(level, levels, [getattr(one, name) for one in loop]))
        for name in names
    }
    return replace(loop[0], **found | {"level": level})


def given_gains(given: Any, outputs: Sequence[str], inputs: Sequence[str]) -> tuple[Gains, ...]:
    """A user's gains: a mapping for each tracked output, which by default takes the next input."""
    loops = list(given) if isinstance(given, list | tuple) else [given]
    if len(loops) != len(outputs):
        raise SettingError(f"Give gains for each tracked output: {', '.join(outputs)}.")
    found = tuple(_loop(one, outputs[k], inputs[k], inputs) for k, one in enumerate(loops))
    if len({loop.input for loop in found}) < len(found):
        raise SettingError("Each PID loop needs an input of its own.")
    return found


def _loop(given: Any, output: str, usual: str, inputs: Sequence[str]) -> Gains:
    values = asdict(given) if isinstance(given, Gains) else given
    if not isinstance(values, Mapping) or "kp" not in values:
        raise SettingError(f"PID gains are written as {{kp: 2, ki: 0.1, kd: 5}}, not as {given!r}.")
    values = dict(values)
    for key in values:
        checks.choice("A PID setting", key, [*(one.name for one in fields(Gains)), "ti", "td"])
    checks.choice("A PID's input", input := values.pop("input", usual), inputs)
    checks.choice("This PID's output", values.pop("output", output), [output])
    numbers = {key: checks.vector(key, value, 1).item() for key, value in values.items()}
    for key in numbers.keys() - {"kp", "ki", "kd", "level"}:
        checks.positive(key, numbers[key], or_zero=key != "ti")
    for gain, time, power in (("ki", "ti", -1), ("kd", "td", 1)):
        if gain in numbers and time in numbers:
            raise SettingError(f"Give {gain} or {time}, not both.")
        if time in numbers:
            numbers[gain] = numbers["kp"] * numbers.pop(time) ** power
    td = abs(numbers.get("kd", 0) / numbers["kp"]) if numbers["kp"] else 0.0
    numbers.setdefault("derivative_filter_time", td / USUAL_FILTER)
    return Gains(output=output, input=input, **numbers)
