"""The checks on a closed loop, each with its cause in the plant's units and a thing to do."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.law import falls_short
from koopilot.control.preflight import findings
from koopilot.control.preflight.verdict import TOLERANCE, Verdict
from koopilot.control.simulate import Loop
from koopilot.control.target import rest_at
from koopilot.data.table import bare, with_unit
from koopilot.tasks.task import Check

NEAR = 0.5  # of the log's range: how far beyond it a loop may go
HOLDS, PREFLIGHT = "The loop reaches its target", "The pre-flight check passes"
REACH = "The set point is within reach"
INFEASIBLE = Check(
    PREFLIGHT, "the pre-flight check meets an infeasible MPC problem", False, findings.SOFT_BOUNDS
)
UNCHECKED = Check(
    PREFLIGHT, "it is left out, since the margins of your own law are not known", True
)
BETTER_MODEL = (
    "The loop works on the model, so the model is wrong here: train on more or richer data"
)


def preflight(verdict: Verdict, success: str = "it settles, and has margins to spare") -> Check:
    found = success if verdict.passed else f"the pre-flight check fails: {verdict.complaint}"
    return Check(PREFLIGHT, found, verdict.passed, verdict.remedy)


def reserve(controller: Controller) -> Array:
    """By how much more than a loop's tolerance the model may be off in each tracked output.

    A loop corrects that error with its input, so the limits must reach so far past a set point.
    """
    model = controller.model
    if model.spread is None or model.noise is None:
        return np.zeros(len(controller.track))
    tolerated = TOLERANCE * model.frame.x_scale + 2 * model.noise
    return np.maximum(model.spread[-1, 1:] - tolerated, 0)[controller.track]


def nearest_in_reach(controller: Controller, r: Array, spare: Array | float = 0.0) -> Array | None:
    """None if the limits hold r, with so much to spare. Both are measured from the equilibrium."""
    spec, track = controller.spec, controller.track
    scale, beyond = controller.model.frame.x_scale[track], np.sign(r) * spare
    goal = (r + beyond) / scale
    rest = rest_at(spec.unitless, track, goal, spec.limits.inputs)
    return rest.state[track] * scale - beyond if falls_short(rest, track, goal) else None


def within_reach(
    controller: Controller, reference: Array, spare: Array | float = 0.0
) -> list[Check]:
    """A failure for the first set point that the limits cannot hold with so much to spare."""
    frame, track = controller.model.frame, controller.track

    def in_words(r: Array) -> str:
        names = (frame.state_names[i] for i in track)
        return ", ".join(map(with_unit, frame.x_eq[track] + r, names))

    for r in np.unique(reference, axis=0) if len(track) else ():
        if (nearest := nearest_in_reach(controller, r, spare)) is not None:
            if np.any(spare):
                found = f"the limits may not hold the set point {in_words(r)}: allowing for the "
                found += f"model's error, they reach only {in_words(nearest)}"
            else:
                found = f"no input within the limits holds the set point {in_words(r)}: "
                found += f"the nearest steady state is {in_words(nearest)}"
            return [Check(REACH, found, False, findings.WIDER_LIMITS)]
    return []


def near_the_data(controller: Controller, loop: Loop, reference: Array) -> Check:
    """A run that diverges is left to the other checks."""
    frame, watched = controller.model.frame, controller.watched
    runs = loop.x[np.isfinite(loop.x).all(axis=(1, 2))][..., watched].reshape(-1, len(watched))
    y, (low, high) = np.vstack([reference, runs]) + frame.x_eq[watched], frame.x_range[:, watched]
    beyond = np.maximum(low - y, y - high) / (high - low)
    beyond[:, np.isin(watched, [i for i, *_ in frame.turns])] = 0
    row, k = divmod(int(beyond.argmax()), len(watched))
    name, what = frame.state_names[watched[k]], "The loop stays near the data"
    covered = f"the log covers {low[k]:.3g} to {with_unit(high[k], name)}"
    if beyond[row, k] <= NEAR:
        own = y[len(reference) * bool(len(runs)) :, k]
        visited = f"{bare(name)} stays between {own.min():.3g} and {own.max():.3g}"
        return Check(what, f"{visited}, and {covered}", True)
    went = "the set point of {} is" if row < len(reference) else "the loop takes {} to"
    found = f"{went.format(bare(name))} {with_unit(y.item(row, k), name)}, and {covered}"
    asked = beyond[: len(reference)].max() > 0
    remedy = "Record a log that covers the set point" if asked else ""
    return Check(what, found, False, remedy)


def holds(
    controller: Controller,
    loop: Loop,
    errors: Array,
    settled: np.ndarray,
    allowed: Array,
    remedy: str,
) -> Check:
    """errors, allowed: for each watched output, in its unit."""
    frame, runs = controller.model.frame, len(settled)
    if diverged := int(np.isnan(loop.x[:, -1, 0]).sum()):
        found = "the loop diverged" + f" in {diverged} of {runs} runs" * (runs > 1)
        return Check(HOLDS, found, False, remedy)
    if loop.tripped and controller.spec.safe_input is not None:
        return Check(HOLDS, f"the controller tripped, as {loop.tripped}", False, remedy)
    k = int(np.argmax(errors / allowed))
    name = frame.state_names[controller.watched[k]]
    found = f"{bare(name)} ends {with_unit(errors[k], name)} off its target"
    found += f", where {with_unit(allowed[k], name)} is allowed"
    if settled.all():
        return Check(HOLDS, found, True)
    return Check(
        HOLDS, found + f", in {(~settled).sum()} of {runs} runs" * (runs > 1), False, remedy
    )
