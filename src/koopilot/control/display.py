"""A controller's design, estimate and plan, in the plant's units."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.disturbances import channels, moving_channels
from koopilot.control.gains import Gains
from koopilot.control.observer import Estimate
from koopilot.control.settings import NO_MARGIN, Settings
from koopilot.control.specification import Specification
from koopilot.data.table import unit_of
from koopilot.model.frame import Frame


class Estimated(NamedTuple):
    x: Array  # the outputs
    load: Array  # what seems to be added to each input


class Planned(NamedTuple):
    """Row k: the input u[k] acts until `time[k]` from now, when the outputs will be x[k]."""

    time: Array
    x: Array
    u: Array


def estimated(frame: Frame, estimate: Estimate) -> Estimated:
    x = frame.wrapped(frame.x_eq + frame.x_scale * estimate.state[: frame.n])
    return Estimated(x, (frame.u_scale * estimate.load)[: frame.settable])


def planned(frame: Frame, rows: Array) -> Planned:
    x = frame.wrapped(frame.x_eq + frame.x_scale * rows[:, : frame.n])
    u = frame.u_eq + frame.u_scale * rows[:, -frame.p :]
    return Planned(frame.dt * np.arange(1, len(rows) + 1, dtype=float), x, u[:, : frame.settable])


def design(spec: Specification, settings: Settings) -> str:
    frame, p = spec.model.frame, spec.model.frame.settable
    outputs = ", ".join(frame.state_names[i] for i in spec.watched)
    title = f"{spec.kind} of {outputs} by {', '.join(frame.input_names[:p])}, every {frame.dt:g}"
    lines = [f"  {name:<12} {text}" for name, text in design_rows(spec, settings)]
    for loop in settings.schedules:
        lines += [f"  {line}" for line in _table(gain_rows(spec, loop))]
    return "\n".join([title, *lines, *(f"  Note: {notice}" for notice in settings.notices)])


def design_rows(spec: Specification, settings: Settings) -> list[tuple[str, str]]:
    """What was given and what was chosen, but for a PID's gains."""
    frame, p, limits = spec.model.frame, spec.model.frame.settable, spec.limits
    rows = [("law", "the paper's")] * settings.paper
    rows.append(("limits", f"{_numbers(limits.low[:p])} to {_numbers(limits.high[:p])}"))
    if spec.kind != "PID":
        origin = "chosen" if spec.Q is None else "given"
        rows.append(("weights", f"Q {_weight(settings.Q)}, R {_weight(settings.R)} ({origin})"))
        rows.append(("filter", _filter(spec, settings)))
    if (reference := spec.reference) is not None:
        then = "repeated" if reference.repeats else "then held"
        rows.append(("reference", f"{len(reference.rows)} samples, {then}"))
    for i, j, _ in settings.splits:
        rows.append(("split range", f"{frame.input_names[i]} or {frame.input_names[j]}"))
    if spec.plans:
        rows.append(("plan", f"{settings.steps} samples, {len(settings.moves)} moves"))
    if settings.preferred is not None:
        rows.append(("preferred", _numbers((frame.u_eq + frame.u_scale * settings.preferred)[:p])))
    if figures := settings.figures:
        achieved = f"chatter {figures.chatter:.1%}"
        if (peak := figures.peak_sensitivity) is not None:
            achieved = f"peak sensitivity {peak:.2f}, {achieved}"
            achieved = achieved if peak < NO_MARGIN else "unstable on the model"
        rows.append(("speed", f"{spec.speed:g}: {achieved}"))
    safe = spec.safe_input
    rows.append(("on a fault", "carries on" if safe is None else f"returns {_numbers(safe)}"))
    return rows


def gain_rows(spec: Specification, loop: tuple[Gains, ...], time: str = "time") -> list[list[str]]:
    """One loop's numbers to type into another controller: rows [name, unit, one for each level]."""
    frame, (output, input) = spec.model.frame, (loop[0].output, loop[0].input)
    span = float(np.ptp(spec.input_range, axis=0)[frame.input_names.index(input)])
    output, input = (unit_of(name) or name for name in (output, input))
    ratio = f"{input} / {output}"
    figures = {
        "At": (output, lambda one: one.level),
        "Kp": (ratio, lambda one: one.kp),
        "Ki": (f"{input} / ({output} · {time})", lambda one: one.ki),
        "Kd": (f"{input} · {time} / {output}", lambda one: one.kd),
        "Ti": (time, lambda one: one.ti),
        "Td": (time, lambda one: one.td),
        "Proportional band": (output, lambda one: one.proportional_band(span)),
        "Set-point weight": ("", lambda one: one.set_point_weight),
        "Filter on the reading": (time, lambda one: one.filter_time),
        "Filter on the derivative": (time, lambda one: one.derivative_filter_time),
    }
    rows = [
        [name, unit, *(f"{of(one):.4g}" for one in loop)] for name, (unit, of) in figures.items()
    ]
    return rows[len(loop) == 1 :]


def trip_notice(reason: str) -> str:
    return f"The controller has tripped: {reason}."


def reach_notice(asked: Array, held: Array) -> str:
    return (
        f"No input within the limits holds the set point {_numbers(asked)}. "
        f"The nearest that can be held is {_numbers(held)}."
    )


def _filter(spec: Specification, settings: Settings) -> str:
    if (filter := settings.filter) is None:
        return "none"
    kind = "Kalman, with a fixed gain" if filter.fixed_gain else "extended Kalman"
    moving = len(filter.walks) > spec.model.frame.n
    frame, to_load = spec.model.frame, (moving_channels if moving else channels)(spec.unitless)[0]
    walks = (frame.u_scale * np.linalg.norm(to_load * filter.walks, axis=1))[: frame.settable]
    noise = _numbers(filter.noise * frame.x_scale, 2)
    return f"{kind}; sensor noise {noise}; a load drifts by {_numbers(walks, 2)} in a sample"


def _table(rows: list[list[str]]) -> list[str]:
    return [
        f"{name:<25}{''.join(f'{x:>11}' for x in rest)}  {unit}".rstrip()
        for name, unit, *rest in rows
    ]


def _weight(matrix: Array) -> str:
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return _numbers(matrix.diagonal(), 3)
    return "; ".join(_numbers(row, 3) for row in matrix)


def _numbers(values: Array, digits: int = 4) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in values)
