"""The checks on a closed loop, each with its cause in the plant's units and a thing to do."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.law import misses
from koopilot.control.preflight import findings
from koopilot.control.preflight.verdict import Verdict
from koopilot.control.simulate import Loop
from koopilot.control.target import rest_at
from koopilot.data.table import bare, with_unit
from koopilot.tasks.task import Check

NEAR = 0.5  # of the log's range: how far beyond it a loop may go
HOLDS, PREFLIGHT = "The loop reaches its target", "The pre-flight check passes"
INFEASIBLE = Check(
    PREFLIGHT, "the pre-flight check meets an infeasible MPC problem", False, findings.SOFT_BOUNDS
)
UNCHECKED = Check(
    PREFLIGHT, "it is left out, since the margins of your own law are not known", True
)
BETTER_MODEL = "The loop holds on the model, so that is wrong here: train on more or richer data"


def preflight(verdict: Verdict, success: str = "it settles, and has margins to spare") -> Check:
    found = verdict.reason.removesuffix(f". {verdict.remedy}")
    found = f"the pre-flight check fails: {found}" if found else success
    return Check(PREFLIGHT, found, verdict.passed, verdict.remedy)


def within_reach(controller: Controller, reference: Array) -> list[Check]:
    """A failure for the first set point that no input within the limits can hold."""
    spec, frame, track = controller.spec, controller.model.frame, controller.track
    for r in np.unique(reference, axis=0) if len(track) else ():
        rest = rest_at(spec.unitless, track, r / frame.x_scale[track], spec.limits.inputs)
        if misses(rest, track, r / frame.x_scale[track]):
            asked, nearest = (
                ", ".join(
                    with_unit(y, frame.state_names[i]) for i, y in zip(track, point, strict=True)
                )
                for point in frame.x_eq[track] + [r, rest.state[track] * frame.x_scale[track]]
            )
            found = f"no input within the limits holds the set point {asked}"
            remedy = f"The nearest set point is {nearest}: ask for that, or widen the limits"
            return [Check("The set point is within reach", found, False, remedy)]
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
    remedy = "Record a log that covers the set point" if asked else findings.LOWER_SPEED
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


def speed_remedy(errors: Array) -> str:
    """From the errors (runs, samples, outputs): a loop either swings or creeps."""
    ending = errors[:, -max(errors.shape[1] // 8, 2) :]
    creeps = ending.std(axis=1).max() < np.abs(ending.mean(axis=1)).max()
    return findings.RAISE_SPEED if creeps else findings.LOWER_SPEED
