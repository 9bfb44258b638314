"""Vetting a controller with the model alone, before it meets the plant.

A design can be stable on the lifted linear model and still fail, because that model lets the
features drift away from the state they belong to. The predictor lifts anew at each step.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.frequency import Band, ClosedLoop
from koopilot.control.law import falls_short
from koopilot.control.operating import (
    OperatingPoint,
    band_for,
    hides_small_inputs,
    operating_points,
    point_at,
)
from koopilot.control.preflight import findings, following, remedies, trials
from koopilot.control.preflight.findings import Finding
from koopilot.control.preflight.margins import Margins, linearised, margins
from koopilot.control.preflight.verdict import TOLERANCE, Verdict, excursion, peak_input
from koopilot.control.simulate import Loop, close_loop, settling_steps
from koopilot.control.specification import Specification
from koopilot.control.target import Target, rest_at
from koopilot.control.tuning import horizon
from koopilot.errors import InfeasibleError, SettingError

FEW_STARTS = 8  # for a controller with a filter, whose runs cost more
# A mode that the loop leaves undamped, as RTAC's cart, is not its fault. No model knows a damping
# ratio more closely than this.
NEUTRAL = 1e-3
# Thinner margins than these are within what a good model gets wrong.
GAIN_MARGIN = 1.3
DELAY_MARGIN, DELAY_SHARE = 0.5, 0.1  # samples, and a share of the dead time


def preflight(
    controller: Controller,
    r: ArrayLike | None = None,
    *,
    starts: ArrayLike | None = None,
    steps: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Verdict:
    """Close the loop around the model's predictor. The controller's memory is not touched.

    Runs begin at states drawn from the training data, or at rest at `starts`. One has settled if,
    over its last tenth, the state (for a servo or MPC: the tracked outputs) stays within
    `tolerance` of the equilibrium (or of the set point r).

    At r and across the range of the data, the loop must have a margin of gain and of delay, and be
    stable on the model's posterior samples. If the sensors are noisy, it must also settle without
    chatter under that noise and a load step.

    A controller with a reference is run along that instead, from its start. Its RMS error must be
    within `tolerance`, and it must stay calm and hold the plant when the model is somewhat wrong.

    After a failure the default design is vetted too, and then other speeds. The first settings that
    pass are the verdict's `remedy`.
    """
    found = vetted(controller, r, starts, steps, tolerance)
    if found.passed:
        return found

    def passes(changes: remedies.Changes) -> bool:
        other = type(controller)(controller.model, **controller.arguments | changes)
        return vetted(other, r, starts, steps, tolerance).passed

    candidates = remedies.retunings(controller.arguments, found.remedy)
    changes = remedies.first_that_passes(candidates, passes)
    remedy = remedies.offer(", ".join(f"{name}={x!r}" for name, x in changes.items()))
    remedy = remedy or found.remedy
    return replace(found, reason=findings.reason(found.complaint, remedy), remedy=remedy)


def vetted(
    controller: Controller,
    r: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    steps: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Verdict:
    """As `preflight`, without trying other settings."""
    model, frame, reference = controller.model, controller.model.frame, controller.spec.reference
    if controller.spec.follows:
        if not (r is None and starts is None and steps is None):
            raise SettingError("This controller has a reference: leave r, starts and steps out.")
        return following.along_reference(controller, tolerance)
    if steps is None:
        steps = 2 * trials.patience(controller) if controller.filter else settling_steps(controller)
    checks.whole("steps", steps, 1)
    watched = controller.watched
    target = np.zeros(len(watched))
    if r is None and reference is not None:
        target = reference.rows[0] * frame.x_scale[watched]
    elif r is not None:
        if not len(controller.track):
            raise SettingError("An LQR has no set point: leave r out.")
        target = checks.vector("r", r, len(watched)) - frame.x_eq[watched]
    band = TOLERANCE * frame.x_scale[watched] if tolerance is None else tolerance
    band = checks.vector("tolerance", band, len(watched))
    s = frame.starts[: FEW_STARTS if controller.filter else None]
    if starts is not None:
        x = np.array([checks.vector("A start", row, frame.n) for row in np.atleast_2d(starts)])
        s = frame.stack(x - frame.x_eq, np.zeros(frame.p))

    loop = close_loop(controller, model.advance, s, steps, target[None], known=starts is None)
    errors = np.abs(loop.x[:, -max(steps // 10, 1) :, watched] - target)
    return verdict(
        controller, loop, np.asarray((errors < band).all(axis=(1, 2))), target[None], band
    )


def verdict(
    controller: Controller, loop: Loop, settled: np.ndarray, set_points: Array, tolerance: Array
) -> Verdict:
    """From noise-free runs on the predictor through these rows of set points.

    The margins are taken at the last one. The posterior samples must hold them all.
    """
    spec, frame = controller.spec, controller.model.frame
    goals = set_points / frame.x_scale[spec.watched]
    rests = [rest_at(spec.unitless, spec.watched, goal, spec.limits.inputs) for goal in goals]
    goal, rest = goals[-1], rests[-1]
    band, points = vetted_points(spec, rest)
    found, worst, outcomes = [], Margins(np.nan, np.nan, np.nan), []
    if not settled.all():
        reachable = not (len(spec.track) and falls_short(rest, spec.track, goal))
        complaint = f"{(~settled).sum()} of {len(settled)} runs do not settle"
        found.append(Finding(complaint, "" if reachable else findings.WIDER_LIMITS))
    try:
        with np.errstate(all="ignore"):
            worst, thin = _margins(controller, band, points)
        found += thin[:1]
        for outcome in trials.run_trials(controller, rests, _ends(controller, points), tolerance):
            outcomes.append(outcome)
            if outcome.finding:
                found.append(outcome.finding)
                break
    except InfeasibleError:
        unmet = Finding("the hard constraints cannot be met", findings.SOFT_BOUNDS)
        found += [unmet] * bool(controller.filter)
    ending = loop.v[:, -max(loop.v.shape[1] // 10, 2) :]
    remedy = found[0].remedy if found else ""
    return Verdict(
        passed=not found,
        settled_share=float(settled.mean()),
        peak_input=peak_input(controller, loop),
        state_excursion=excursion(loop.x + frame.x_eq, frame.x_range),
        input_excursion=excursion(loop.v + frame.u_eq, frame.u_range),
        gain_margin=worst.gain,
        delay_margin=worst.delay * frame.dt,
        peak_sensitivity=worst.peak_sensitivity,
        chatter=outcomes[0].chatter if outcomes else trials.chatter(controller, ending),
        reason=findings.reason("; ".join(one.complaint for one in found), remedy),
        remedy=remedy,
    )


def vetted_points(spec: Specification, rest: Target) -> tuple[Band, list[OperatingPoint]]:
    """That steady state, and those across the data. At a limit there is no loop to speak of."""
    band = band_for(spec.unitless, per_decade=100, neutral=NEUTRAL)
    points = [] if hides_small_inputs(spec.unitless, rest) else [point_at(spec, band, rest)]
    if (len(spec.track) and spec.model.lifting.size) or spec.limits.reached(rest.input).any():
        points += operating_points(spec, band)
    return band, [one for one in points if not spec.limits.reached(one.rest.input).any()]


def _margins(
    controller: Controller, band: Band, points: list[OperatingPoint]
) -> tuple[Margins, list[Finding]]:
    """The worst of each, and where they are too thin."""
    dead_time = horizon.longest_dead_time(controller.spec.unitless, controller.watched)
    least_delay, dt = DELAY_MARGIN + DELAY_SHARE * dead_time, controller.model.frame.dt
    all_found, thin = [], list[Finding]()
    for point in points:
        feedback = linearised(controller, band, point.rest)
        all_found.append(own := margins(band, point.process, feedback))
        where = findings.at(controller, point.rest)
        if not own.gain:
            thin.append(Finding(f"{where}, the loop is unstable"))
        elif own.gain < GAIN_MARGIN:
            thin.append(Finding(f"{where}, the gain margin is only {own.gain:.3g}"))
        elif own.delay < least_delay:
            thin.append(Finding(f"{where}, the delay margin is only {own.delay * dt:.2g}"))
        elif not all(
            ClosedLoop(band, sample, feedback).stable.item() for sample in point.posterior_samples
        ):
            complaint = f"{where}, the loop is unstable on another model that fits the data"
            thin.append(Finding(complaint, findings.RICHER_LOG))
    gains, delays, peaks = zip(*all_found or [Margins(np.nan, np.nan, np.nan)], strict=True)
    return Margins(min(gains), min(delays), max(peaks)), thin


def _ends(controller: Controller, points: list[OperatingPoint]) -> list[Target]:
    """The lowest and the highest steady state of each tracked output."""
    ends = []
    for k, output in enumerate(controller.track):
        line = sorted((one.rest for one in points if one.moved == k), key=lambda x: x.state[output])
        ends += line[:1] + line[1:][-1:]
    return ends
