"""The controller beside a well-tuned PID, and beside the user's own: on a step and on a load."""

from typing import Any, NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.controller import Controller
from koopilot.control.pid import PID
from koopilot.control.preflight.trials import patience, reachable_load
from koopilot.control.simulate import close_loop
from koopilot.control.target import rest_at
from koopilot.errors import DesignError, InfeasibleError
from koopilot.model.model import Model
from koopilot.tasks.task import TEST_STREAM, Plot, Result, Scenario, labels, named, time_table

AS_GOOD = 1.1  # errors within this factor of each other are no reason to choose
AWAY = 1 / 3  # of the box: the start, if the set point is where the plant rests
NAMES = {"pid_": "well-tuned PID", "present_pid_": "your present PID"}


class Response(NamedTuple):
    """In the plant's units. A run that diverges is NaN from then on."""

    x: Array
    u: Array
    step_error: float  # ∫ |y - r| dt, in the first tracked output's unit
    load_error: float


def beside_pid(
    model: Model, controller: Controller, scenario: Scenario, r: Array, track: Index, present: Any
) -> Result:
    """r is the controller's set point. The PIDs hold `track`, and all are judged on that."""
    goal = model.frame.x_eq.copy()
    goal[controller.watched] = r
    asked = {name: controller.arguments[name] for name in ("u_min", "u_max", "u_preferred")}
    others, notes = {"": controller}, []
    try:
        if not isinstance(controller, PID) or controller.spec.gains:
            others["pid_"] = PID.baseline(model, track, speed=controller.speed, **asked)
    except DesignError as error:
        notes.append(f"There is no PID to set beside it. {error}")
    if present is not None:
        others["present_pid_"] = PID.baseline(model, track, gains=present, **asked)

    spec, frame = controller.spec, controller.model.frame
    rest = rest_at(spec.unitless, spec.watched, ((goal - frame.x_eq) / frame.x_scale)[spec.watched])
    load, half = reachable_load(controller, rest), patience(controller)
    trials = {
        key: _run(one, model, scenario, goal, track, load, half) for key, one in others.items()
    }
    metrics = {
        f"{key}{name}": getattr(trial, name)
        for key, trial in trials.items()
        for name in ("step_error", "load_error")
    }
    notes += [
        _finding(controller.kind, trials[""], NAMES[key], trials[key])
        for key in NAMES
        if key in trials
    ]

    states, inputs = labels(model.frame)
    outputs, inputs = tuple(states[i] for i in track), inputs[: frame.settable]
    x, u = (np.array([trial[k] for trial in trials.values()]) for k in (0, 1))
    columns = named(outputs, x[..., track]) | named(inputs, u)
    targets = named(outputs, np.broadcast_to(goal[track], x[..., track].shape), " (target)")
    plot = Plot(
        "A step, and a load from halfway",
        "lines",
        "time",
        list(columns),
        [*targets, *[""] * len(inputs)],
        runs=[NAMES.get(key, controller.kind) for key in trials],
    )
    series = {"beside_pid": (time_table(frame.dt, columns | targets), plot)}
    return Result(metrics=metrics, series=series, notes=tuple(notes), baseline=others.get("pid_"))


def _run(
    controller: Any,
    model: Model,
    scenario: Scenario,
    goal: Array,
    track: Index,
    load: Array,
    half: int,
) -> Response:
    """With no preview, as firmware would run it."""
    frame, own = model.frame, controller.model.frame
    moves = np.abs((goal - frame.x_eq) / scenario.unit)[track].max() > AWAY / 10
    s, advance = scenario.truth(model, 1, 0.0 if moves else AWAY)
    loads = iter(np.arange(2 * half)[:, None] // half * load)

    def shown(state: Array) -> Array:
        """The controller may be on the linear model of the log, which has an origin of its own."""
        return np.c_[state[:, : frame.n] + frame.x_eq - own.x_eq, state]

    def loaded(rows: Array, v: Array) -> Array:
        settable = np.arange(frame.p) < frame.settable
        return shown(
            advance(rows[:, frame.n :], (v + own.u_eq - frame.u_eq) * settable + next(loads))
        )

    noise = np.random.default_rng(TEST_STREAM).normal(size=(2 * half + 1, 1, frame.n))
    r = (goal - own.x_eq)[None, controller.watched] * bool(len(controller.track))
    try:
        loop = close_loop(controller, loaded, shown(s), 2 * half, r, scenario.noise(model) * noise)
        x, u = loop.x[0, :-1] + own.x_eq, loop.v[0] + own.u_eq
    except InfeasibleError:
        x, u = (np.full((2 * half, size), np.nan) for size in (frame.n, frame.p))
    deviations = np.abs((x - goal) / scenario.unit)[:, track].sum(axis=1) * scenario.unit[track[0]]
    errors = np.nan_to_num(deviations.reshape(2, -1).sum(axis=1) * frame.dt, nan=np.inf)
    return Response(x, u, *errors.tolist())


def _finding(kind: str, own: Response, name: str, other: Response) -> str:
    who = name.replace("well", "a well")
    who = who[0].upper() + who[1:]
    if not np.isfinite(own.load_error + other.load_error):
        fates = ("holds" if np.isfinite(one.load_error) else "loses" for one in (other, own))
        return "{} {} the plant on a step and a load, and the {kind} {} it.".format(
            who, *fates, kind=kind
        )
    step, load = (max(other[k], 1e-300) / max(own[k], 1e-300) for k in (2, 3))  # type: ignore[type-var,operator]
    figures = f"{step:.2g} times the {kind}'s error on a step, and {load:.2g} times on a load"
    if max(step, load) <= AS_GOOD:
        rank = "better" if min(step, load) < 1 / AS_GOOD else "as good"
        return f"{who} is {rank} here: it has {figures}."
    return f"{who} has {figures}."
