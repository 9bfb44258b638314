"""A control task with a reference: one run along it, its verdict, and its figures."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.pid import PID
from koopilot.control.plants import Plausible
from koopilot.control.preflight import following
from koopilot.control.preflight.following import Followed
from koopilot.control.preflight.verdict import TOLERANCE, peak_input
from koopilot.control.simulate import Advance, Loop
from koopilot.errors import DesignError, InfeasibleError
from koopilot.systems.rig import Rig
from koopilot.tasks import causes, measures
from koopilot.tasks.baseline import NAMES
from koopilot.tasks.response import response
from koopilot.tasks.task import (
    TEST_STREAM,
    Check,
    Plot,
    Result,
    Scenario,
    Series,
    labels,
    named,
    time_table,
)

FOLLOWS = "The loop follows the reference"
MARK = TOLERANCE  # of the scenario's unit, for the RMS error


class Run(NamedTuple):
    """How a controller is run: on the scenario's plant, or failing that on its own model."""

    scenario: Scenario
    steps: int | None
    push: Array  # a constant that is added to the input
    noise: Array
    start: Any

    def of(self, controller: Controller) -> Followed:
        model, rig = controller.model, self.scenario.rig
        advance: Advance
        if rig is None:
            plant = Plausible("", model.frame, model)
            first, advance = plant.at(following.first_outputs(controller)), plant.advance
        else:
            starts, advance = self.scenario.from_states(model, true_start(rig, self.start)[None])
            first = starts[0]
        steps = self.steps or following.usual_length(controller)
        return following.follow(
            controller,
            lambda s, v: advance(s, v + self.push),
            first,
            self.noise,
            steps,
            TEST_STREAM,
        )


def true_start(rig: Rig, start: Any) -> Array:
    """All the plant's states, from all or from the measured ones. By default its equilibrium."""
    x = rig.plant.x_eq.copy()
    if start is not None:
        given = np.arange(len(x)) if np.size(start) == len(x) else rig.measured
        x[given] = checks.vector("task.start", start, len(given))
    return x


def judged(controller: Any, run: Run, extras: Callable[[Any, Loop, Any], Result]) -> Result:
    """`extras` is what this kind of task adds."""
    scenario, frame, track = run.scenario, controller.model.frame, controller.track
    verdict = following.along_reference(controller)
    checked = causes.preflight(verdict, "it follows on every plausible plant")
    complaint = "" if checked.passed else f"{checked.found}."
    facts = {
        f"preflight_{name}": float(value)
        for name, value in asdict(verdict).items()
        if not (isinstance(value, str) or np.isnan(value))
    }
    try:
        ran = run.of(controller)
    except InfeasibleError as error:
        failure = Check(FOLLOWS, str(error), False)
        return Result(checks=(failure,), metrics=facts, controller=controller, complaint=complaint)
    unit = scenario.unit[track]
    allowed = MARK * unit + scenario.noise(controller.model)[track]
    remedy = causes.BETTER_MODEL if checked.passed else checked.remedy
    found = following.off_course(controller, ran, allowed)
    added = extras(controller, ran.loop, ran.rms <= allowed)
    results = [Check(FOLLOWS, found, bool((ran.rms <= allowed).all()), remedy), *added.checks]
    if scenario.plant is None:
        results = [causes.near_the_data(controller, ran.loop, ran.reference), checked, *results]
    metrics = {
        "tracking_error": float(np.max(ran.rms / unit)),
        "pass_mark": float(np.min(allowed / unit)),
        **{f"rms_error_x{i + 1}": float(rms) for i, rms in zip(track, ran.rms, strict=True)},
        "chatter": ran.chatter,
        **added.metrics,
        "effort": float(np.square(ran.loop.v).sum() * frame.dt),
        "peak_input": peak_input(controller, ran.loop),
        "step_time": measures.step_time(controller, ran.loop, ran.reference[1:]),
    }
    notes = added.notes + (ran.loop.notice,) * bool(ran.loop.notice)
    if scenario.plant is not None and complaint:  # the plant has the last word
        notes += (f"On the model, {complaint}",)
    series = {"response": response(controller, ran.loop, ran.reference, scenario, MARK)}
    return Result(
        checks=tuple(results),
        metrics=metrics | facts,
        series=_path(controller, ran) | _errors(controller, {controller.kind: ran}) | series,
        notes=notes,
        controller=controller,
        complaint=complaint,
    )


def beside_pid(controller: Controller, run: Run, present: Any) -> Result:
    """A well-tuned PID, and the user's own, with the same reference and its feed-forward."""
    frame, track = controller.model.frame, controller.track
    if len(track) > frame.settable:
        return Result()
    names = "u_min", "u_max", "u_preferred", "reference", "start", "repeat"
    asked = {name: controller.arguments[name] for name in names}
    wanted: dict[str, Any] = {"present_pid_": {"gains": present}} if present is not None else {}
    if controller.kind != "PID" or controller.spec.gains:
        wanted = {"pid_": {"speed": controller.speed}} | wanted
    try:
        pids = {
            key: PID.baseline(controller.model, track, **asked, **own)
            for key, own in wanted.items()
        }
    except DesignError as error:
        return Result(notes=(f"There is no PID to set beside it. {error}",))
    if not pids:
        return Result()
    run = run._replace(steps=run.steps or following.usual_length(controller))
    runs = {key: run.of(one) for key, one in ({"": controller} | pids).items()}
    errors = {key: float(np.max(one.rms / run.scenario.unit[track])) for key, one in runs.items()}
    notes = tuple(
        f"Along this reference {NAMES[key].replace('well', 'a well')} with feed-forward "
        + (
            f"has {errors[key] / errors['']:.2g} times the {controller.kind}'s error."
            if np.isfinite(errors[key])
            else "loses the plant."
        )
        for key in pids
        if 0 < errors[""] < np.inf
    )
    return Result(
        metrics={f"{key}tracking_error": errors[key] for key in pids},
        series=_errors(controller, {NAMES.get(key, controller.kind): runs[key] for key in runs}),
        notes=notes,
        baseline=pids.get("pid_"),
    )


def _errors(controller: Controller, runs: dict[str, Followed]) -> Series:
    """A transition would dwarf the rest, so it is left blank."""
    frame = controller.model.frame
    names = tuple(labels(frame)[0][i] for i in controller.track)
    errors = np.array([np.where(run.counted[:, None], run.errors, np.nan) for run in runs.values()])
    plot = Plot("The error from the reference", "lines", "time", list(names), runs=list(runs))
    return {"tracking_error": (time_table(frame.dt, named(names, errors)), plot)}


def _path(controller: Controller, ran: Followed) -> Series:
    """In the plane of the first two tracked outputs."""
    frame, plane = controller.model.frame, controller.track[:2]
    if len(plane) < 2 or not np.ptp(ran.reference, axis=0).any():
        return {}
    across, up = (labels(frame)[0][i] for i in plane)
    curves = ran.reference[:, :2] + ran.errors[:, :2], ran.reference[:, :2]
    table = pd.concat(
        pd.DataFrame(curve + frame.x_eq[plane], columns=[across, up]).assign(run=run)
        for run, curve in enumerate(curves)
    )
    return {"path": (table, Plot("The path", "path", across, [up], runs=["machine", "reference"]))}
