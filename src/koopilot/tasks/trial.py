"""A short trial of a controller on the rig itself, beside what its model foretold."""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.plants import Plausible
from koopilot.control.preflight import following, trials
from koopilot.control.reference import within_a_turn
from koopilot.control.simulate import close_loop
from koopilot.control.target import rest_at
from koopilot.data.table import bare, with_unit
from koopilot.tasks.task import Check, Plot, Result, labels, named, time_table

# Shares of the step, beyond twice the sensor's noise. A gain that is a third off, which a loop's
# margins cover, moves a step response by about the first.
AGREES, HOLDS = 0.1, 0.05
CHATTER = 2 * trials.CHATTER  # of the input's range; the design's own mark leaves no room for a rig
FINISHES, AS_PREDICTED, SETTLES = (
    "The trial runs to its end",
    "The rig answers as predicted",
    "The rig reaches its target",
)
NEW_LOG = "The model does not describe the rig: check that nothing else moves it, and record again"


def goals(controller: Controller, first: Any, last: Array | None) -> Array:
    """A row for each sample: of the controller's reference, or else of two set points in turn.

    Without a first one, that is a standard deviation of the data from the last, toward the middle.
    """
    frame, track = controller.model.frame, controller.track
    if last is None:
        assert controller.spec.reference is not None
        rows = controller.spec.reference.at(0, following.usual_length(controller))
        return frame.x_eq[track] + frame.x_scale[track] * rows
    points = [last]
    if len(track):
        if first is None or np.all(checks.vector("first_set_point", first, len(track)) == last):
            middle = frame.x_range[:, track].mean(axis=0)
            first = last + np.copysign(frame.x_scale[track], middle - last)
        points.insert(0, checks.vector("first_set_point", first, len(track)))
    return np.repeat(points, trials.patience(controller), axis=0)


def judged(controller: Controller, goals: Array, x: Array, u: Array, stopped: str) -> Result:
    """From the set points, readings and inputs of each sample, which are NaN where there were none.

    Of two set points only the last counts, since the plant begins wherever it happened to be.
    """
    frame, watched = controller.model.frame, controller.watched
    if stopped and np.isfinite(x).all(axis=1).sum() < 2:
        return Result(checks=(_stopped(stopped),))
    predicted = _predicted(controller, goals, x)
    series = {"trial": _figure(controller, goals, predicted, (x, u))}
    if stopped:
        return Result(checks=(_stopped(stopped),), series=series)
    counted = (goals == goals[-1]).all(axis=1) | controller.spec.follows
    last = np.flatnonzero(counted & np.isfinite(x).all(axis=1))
    ending, smooth = last[-len(last) // 3 :], x.copy()
    smooth[last] = median_filter(x[last], (5, 1), mode="nearest")  # without outliers
    step = np.maximum(np.ptp(goals, axis=0), frame.x_scale[watched] / 2)
    noise = 0 if controller.model.noise is None else 2 * controller.model.noise[watched]
    gap = _rms(
        frame.nearest_turn(smooth, predicted[0])[last][:, watched] - predicted[0][last][:, watched]
    )
    error = _rms(within_a_turn(frame, watched, smooth[ending][:, watched] - goals[ending]))
    planned = predicted[1] if controller.spec.follows else 0 * u
    chatter = trials.chatter(controller, (u - planned)[ending][None])
    moves = f"the input moves by {chatter:.1%} of its range in each sample"
    found = (
        _within(AS_PREDICTED, controller, gap, AGREES * step + noise, "its prediction", NEW_LOG),
        _within(SETTLES, controller, error, HOLDS * step + noise, "its target at the end"),
        Check("The input is calm on the rig", moves, chatter <= CHATTER),
    )
    metrics = {"trial_gap": float(np.max(gap / step)), "trial_error": float(np.max(error / step))}
    return Result(checks=found, metrics=metrics | {"trial_chatter": chatter}, series=series)


def disagrees(result: Result) -> bool:
    """Whether a trial ran to its end, and showed that the model is wrong."""
    return any(check.what == AS_PREDICTED and not check.passed for check in result.checks)


def _stopped(reason: str) -> Check:
    remedy = "Check the rig and its link"
    return Check(FINISHES, f"the trial was stopped, because {reason}", False, remedy)


def _within(
    what: str, controller: Controller, sizes: Array, allowed: Array, of: str, remedy: str = ""
) -> Check:
    k = int(np.argmax(sizes / allowed))
    name = controller.model.frame.state_names[controller.watched[k]]
    found = f"on the rig, {bare(name)} is {with_unit(sizes[k], name)} RMS from {of}"
    found += f", where {with_unit(allowed[k], name)} is allowed"
    return Check(what, found, bool(sizes[k] <= allowed[k]), remedy)


def _predicted(controller: Controller, goals: Array, x: Array) -> tuple[Array, Array]:
    """The loop on the model, from rest at the first reading."""
    model, frame = controller.model, controller.model.frame
    first = x[np.isfinite(x).all(axis=1)][0] - frame.x_eq
    start = rest_at(model.unitless, np.arange(frame.n), first / frame.x_scale).state * frame.s_scale
    if controller.spec.follows:
        plant = Plausible("", frame, model)
        loop = following.follow(
            controller, plant.advance, plant.at(first), 0 * first, len(goals)
        ).loop
        return loop.x[0, :-1] + frame.x_eq, loop.v[0] + frame.u_eq
    reference = goals - frame.x_eq[controller.watched]
    loop = close_loop(controller, model.advance, start[None], len(goals), reference, preview=False)
    return loop.x[0, :-1] + frame.x_eq, loop.v[0] + frame.u_eq


def _figure(controller: Controller, goals: Array, *runs: tuple[Array, Array]) -> Any:
    frame, watched = controller.model.frame, controller.watched
    (states, inputs), (x, u) = labels(frame), map(np.array, zip(*runs, strict=True))
    outputs = tuple(states[i] for i in watched)
    columns = named(outputs, x[..., watched]) | named(inputs, u)
    targets = named(outputs, np.array([goals, goals]), " (target)")
    truths, names = [*targets, *[""] * len(inputs)], ["predicted", "measured"]
    plot = Plot("The trial on the rig", "lines", "time", list(columns), truths, runs=names)
    return time_table(frame.dt, columns | targets), plot


def _rms(errors: Array) -> Array:
    return np.nan_to_num(np.sqrt(np.mean(errors**2, axis=0)), nan=np.inf)
