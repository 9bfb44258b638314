"""The loop as a rig would run it: with the measured noise, a load step, and a wrong model."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.design import horizon
from koopilot.control.loop import Loop, close_loop
from koopilot.control.preflight.findings import LOWER_SPEED, RAISE_SPEED, RICHER_LOG, Finding, at
from koopilot.control.target import Target, rest_at
from koopilot.model.model import Model

LOAD = 0.05  # of each input's range
CHATTER = 0.02  # the most allowed: the RMS change of an input in a sample, as a share of its range
HEADROOM = 0.9  # of that, on the model itself: a short log may put the noise a tenth too low
SETTLING_TIMES, SHORTEST, LONGEST = 6, 150, 1500  # the length of each half of a trial


class Trial(NamedTuple):
    name: str
    plant: Model
    rest: Target  # unitless: the steady state to step to
    gain: float = 1.0
    remedy: str = ""  # if the usual ones do not apply
    most_chatter: float = CHATTER


class Outcome(NamedTuple):
    trial: Trial
    error: float  # RMS, in tolerances
    swing: float  # the part of that which is not an offset
    chatter: float
    tripped: str

    @property
    def finding(self) -> Finding | None:
        remedy = LOWER_SPEED
        if not np.isfinite(self.error):
            fault = "the loop diverges"
        elif self.chatter > self.trial.most_chatter:
            fault = f"the input moves by {self.chatter:.1%} of its range in each sample"
        elif self.error > 1:
            fault = f"the loop stays {self.error:.2g} tolerances off its set point"
            remedy = LOWER_SPEED if self.swing > self.error / 2 else RAISE_SPEED
        elif self.tripped:
            fault = f"the controller trips, as {self.tripped}"
        else:
            return None
        return Finding(f"{self.trial.name}, {fault}", self.trial.remedy or remedy)


def run_trials(
    controller: Controller, rest: Target, ends: Sequence[Target], tolerance: Array
) -> Iterator[Outcome]:
    """Each steps to a steady state, and meets a load halfway. A clean model has none.

    `rest` is that of the set point, and `ends` are those at the ends of the data.
    """
    model = controller.model
    if model.noise is None or not model.noise.any():
        return
    trials = [
        Trial("with noise and a load step", model, rest, most_chatter=HEADROOM * CHATTER),
        Trial("with 20% more gain", model, rest, gain=1.2),
        Trial("with 20% less gain", model, rest, gain=1 / 1.2),
        *(Trial(at(controller, end), model, end) for end in ends),
    ]
    for k, rival in enumerate(model.rivals):
        name = f"on a {'further' if k else 'second'} fit of the data"
        trials.append(Trial(name, rival, rest, remedy=RICHER_LOG))
    half, scale = patience(controller), model.frame.x_scale
    lasts = np.r_[half - half // 3 : half, 2 * half - half // 3 : 2 * half].reshape(2, -1)
    for trial in trials:
        r = (trial.rest.state[: len(scale)] * scale)[controller.watched]
        loop = _run(controller, trial, r, half)
        misses = (loop.x[0][lasts][..., controller.watched] - r) / tolerance
        error, swing = np.sqrt(np.mean(misses**2, axis=1)).max(), misses.std(axis=1).max()
        yield Outcome(trial, error, swing, chatter(controller, loop.v[0][lasts]), loop.tripped)


def patience(controller: Controller) -> int:
    """Samples to wait for a loop. It is set by the plant, so that a sluggish design shows."""
    plant = *controller.brief.unitless.tangent, controller.watched
    settling = horizon.settling_time(*plant, horizon.usual_loop(*plant), LONGEST // SETTLING_TIMES)
    return max(SETTLING_TIMES * settling, SHORTEST)


def chatter(controller: Controller, v: Array) -> float:
    """The worst input's RMS change in a sample, as a share of its range. v is (runs, steps, p)."""
    moves = np.diff(v, axis=1) / np.ptp(controller.brief.input_range, axis=0)
    return float(np.sqrt(np.mean(moves**2, axis=(0, 1))).max())


def reachable_load(controller: Controller, rest: Target) -> Array:
    """A load that is cancelled toward the middle of each input's range, in the plant's units."""
    frame, (low, high) = controller.model.frame, controller.brief.input_range
    upper = frame.u_eq + frame.u_scale * rest.input > (low + high) / 2
    return LOAD * (high - low) * np.where(upper, 1, -1) * (np.arange(frame.p) < frame.settable)


def _run(controller: Controller, trial: Trial, r: Array, half: int) -> Loop:
    frame, plant, rest = controller.model.frame, trial.plant, trial.rest
    n, held = frame.n, frame.u_scale * rest.input  # a changed gain leaves this input's effect alone
    loads = iter(np.arange(2 * half)[:, None] // half * reachable_load(controller, rest))
    dx, du = plant.frame.x_eq - frame.x_eq, plant.frame.u_eq - frame.u_eq

    def advance(state: Array, v: Array) -> Array:
        """On rows [outputs, the plant's own state]."""
        s = plant.advance(state[:, n:], held + trial.gain * (v - held) + next(loads) - du)
        return np.concatenate([s[:, :n] + dx, s], axis=1)

    # A plant that is at its set point already is started half a spread away from it.
    origin = np.where(np.abs(rest.state[:n]).max() < 0.5, rest.state[:n] - 0.5, 0)
    s = (
        rest_at(plant.unitless, np.arange(n), origin - dx / frame.x_scale).state
        * plant.frame.s_scale
    )
    noise = np.random.default_rng(0).normal(
        0, np.asarray(controller.model.noise), (2 * half + 1, 1, n)
    )
    return close_loop(controller, advance, np.r_[s[:n] + dx, s][None], 2 * half, r[None], noise)
