"""Vetting a controller with the model alone, before it meets the plant.

A design can be stable on the lifted linear model and still fail, because that model lets the
features drift away from the state they belong to. The re-lifting predictor does not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control import trials
from koopilot.control.controller import Controller
from koopilot.control.loop import Loop, close_loop, settling_steps
from koopilot.control.margins import margins
from koopilot.control.target import rest_at
from koopilot.errors import InfeasibleError, SettingError

TOLERANCE = 0.05  # standard deviations of the training data
FEW_STARTS = 8  # for a controller with a filter, whose runs cost more


@dataclass(frozen=True)
class Verdict:
    """
    state_excursion, input_excursion: how far the loop leaves the data, in widths of its range.
    gain_margin: the factor by which the plant's gain may rise or fall before the loop is unstable.
    delay_margin: the extra delay that it can bear, in the data's unit of time.
    chatter: the RMS change of an input in a sample once settled, as a share of its range.
    reason: why it did not pass.
    """

    passed: bool
    settled_share: float
    peak_input: float
    state_excursion: float
    input_excursion: float
    gain_margin: float = np.nan
    delay_margin: float = np.nan
    chatter: float = np.nan
    reason: str = ""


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

    If the sensors are noisy, the loop must also settle without chatter under that noise and a load
    step: on the model, on its rivals, and with its gain and its delay changed.
    """
    model, frame = controller.model, controller.model.frame
    if steps is None:
        steps = 2 * trials.patience(controller) if controller.filter else settling_steps(controller)
    checks.whole("steps", steps, 1)
    watched = controller.watched
    target = np.zeros(len(watched))
    if r is not None:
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
    misses = np.abs(loop.x[:, -max(steps // 10, 1) :, watched] - target)
    return verdict(controller, loop, np.asarray((misses < band).all(axis=(1, 2))), target, band)


def verdict(
    controller: Controller, loop: Loop, settled: np.ndarray, r: Array, tolerance: Array
) -> Verdict:
    """From noise-free runs on the predictor, with the trials and the margins at the set point r."""
    frame, watched = controller.model.frame, controller.watched
    unitless = r / frame.x_scale[watched]
    rest = rest_at(controller.unitless, watched, unitless, controller.limits)
    complaints = [f"{(~settled).sum()} of {len(settled)} runs do not settle"] * (not settled.all())
    outcomes, gain, delay = [], np.nan, np.nan
    try:
        outcomes = trials.run_trials(controller, r, rest, tolerance)
        with np.errstate(all="ignore"):
            gain, delay = margins(controller, unitless, rest)
    except InfeasibleError:
        complaints += ["the hard constraints cannot be met"] * bool(controller.filter)
    complaints += [outcome.complaint for outcome in outcomes if outcome.complaint][:1]
    ending = loop.v[:, -max(loop.v.shape[1] // 10, 2) :]
    u = loop.v + frame.u_eq
    return Verdict(
        passed=not complaints,
        settled_share=float(settled.mean()),
        peak_input=peak_input(controller, loop),
        state_excursion=_excursion(loop.x + frame.x_eq, frame.x_range),
        input_excursion=_excursion(u, frame.u_range),
        gain_margin=gain,
        delay_margin=delay * frame.dt,
        chatter=outcomes[0].chatter if outcomes else trials.chatter(controller, ending),
        reason="; ".join(complaints),
    )


def peak_input(controller: Controller, loop: Loop) -> float:
    u = loop.v + controller.model.frame.u_eq
    return float(np.fmax.reduce(np.abs(u), axis=None, initial=0))


def _excursion(values: Array, seen: Array) -> float:
    beyond = np.maximum(seen[0] - values, values - seen[1]) / (seen[1] - seen[0])
    return float(np.fmax.reduce(beyond, axis=None, initial=0))
