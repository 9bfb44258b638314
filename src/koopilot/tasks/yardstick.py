"""The controller beside a well-tuned PID, and beside the user's own: on a step and on a load."""

import copy
from typing import Any, NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.control.controller import Controller
from koopilot.control.loop import RUNAWAY
from koopilot.control.pid import PID
from koopilot.control.preflight.trials import patience, reachable_load
from koopilot.control.target import rest_at
from koopilot.errors import DataError, DesignError, InfeasibleError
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
    rivals, notes = {"": controller}, []
    try:
        if not isinstance(controller, PID) or controller.brief.gains:
            rivals["pid_"] = PID.quietly(model, track, speed=controller.speed, **asked)
    except DesignError as error:
        notes.append(f"There is no PID to set beside it. {error}")
    if present is not None:
        rivals["present_pid_"] = PID.quietly(model, track, gains=present, **asked)

    brief, frame = controller.brief, controller.model.frame
    rest = rest_at(
        brief.unitless, brief.watched, ((goal - frame.x_eq) / frame.x_scale)[brief.watched]
    )
    load, half = reachable_load(controller, rest), patience(controller)
    trials = {
        key: _run(one, model, scenario, goal, track, load, half) for key, one in rivals.items()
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
    return Result(metrics=metrics, series=series, notes=tuple(notes), yardstick=rivals.get("pid_"))


def _run(
    controller: Any,
    model: Model,
    scenario: Scenario,
    goal: Array,
    track: Index,
    load: Array,
    half: int,
) -> Response:
    """Through `step`, with no preview, as firmware would run it."""
    frame, controller = model.frame, copy.copy(controller)
    controller.quiet = True
    controller.reset()
    moves = np.abs((goal - frame.x_eq) / scenario.unit)[track].max() > AWAY / 10
    s, advance = scenario.truth(model, 1, 0.0 if moves else AWAY)
    noise = scenario.noise(model) * np.random.default_rng(TEST_STREAM).normal(
        size=(2 * half, frame.n)
    )
    x, u = np.full((2 * half, frame.n), np.nan), np.tile(frame.u_eq, (2 * half, 1))
    r, known = [goal[controller.track]] * bool(len(controller.track)), frame.u_eq[frame.settable :]
    with np.errstate(all="ignore"):
        for k in range(2 * half):
            y = frame.nearest_turn(s[0, : frame.n] + frame.x_eq, goal)
            if not np.abs((y - goal) / frame.x_scale).max() < RUNAWAY:
                break
            try:
                u[k, : frame.settable] = controller.step(
                    y + noise[k], *r, disturbances=known if len(known) else None
                )
            except (DataError, InfeasibleError):
                break
            x[k], s = y, advance(s, (u[k] - frame.u_eq + load * (k >= half))[None])
    u[np.isnan(x[:, 0])] = np.nan
    misses = np.abs((x - goal) / scenario.unit)[:, track].sum(axis=1) * scenario.unit[track[0]]
    errors = np.nan_to_num(misses.reshape(2, -1).sum(axis=1) * frame.dt, nan=np.inf)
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
    figures = f"{step:.1f} times the {kind}'s error on a step, and {load:.1f} times on a load"
    if max(step, load) <= AS_GOOD:
        return f"{who} is as good here: it has {figures}."
    return f"{who} has {figures}."
