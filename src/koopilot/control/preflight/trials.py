"""The loop as a rig would run it: with the measured noise, a load step, and a wrong model."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.plants import Plausible, plausible_plants
from koopilot.control.preflight.findings import RICHER_LOG, Finding, at
from koopilot.control.simulate import Loop, close_loop
from koopilot.control.target import Target
from koopilot.control.tuning import horizon

GAINS = 1.2, 1 / 1.2  # of the plant, over the model's. The input that holds it stays the same
LOAD = 0.05  # of each input's range
CHATTER = 0.02  # the most allowed: the RMS change of an input in a sample, as a share of its range
HEADROOM = 0.9  # of that, on the model itself: a short log may put the noise a tenth too low
SETTLING_TIMES, SHORTEST, LONGEST = 6, 150, 1500  # the length of each half of a trial


class Trial(NamedTuple):
    name: str
    plant: Plausible
    rest: Target  # unitless: the steady state to step to
    remedy: str = ""
    most_chatter: float = CHATTER


class Outcome(NamedTuple):
    trial: Trial
    error: float  # RMS, in tolerances
    chatter: float
    tripped: str

    @property
    def finding(self) -> Finding | None:
        if not np.isfinite(self.error):
            fault = "the loop diverges"
        elif self.chatter > self.trial.most_chatter:
            fault = f"the input moves by {self.chatter:.1%} of its range in each sample"
        elif self.error > 1:
            fault = f"the loop stays {self.error:.2g} tolerances off its set point"
        elif self.tripped:
            fault = f"the controller trips, as {self.tripped}"
        else:
            return None
        return Finding(f"{self.trial.name}, {fault}", self.trial.remedy)


def run_trials(
    controller: Controller, rests: Sequence[Target], ends: Sequence[Target], tolerance: Array
) -> Iterator[Outcome]:
    """Each steps to a steady state, and meets a load halfway. A clean model has none.

    `rests` are those of the set points in turn, and `ends` those at the ends of the data.
    """
    model = controller.model
    if model.noise is None or not model.noise.any():
        return
    *earlier, rest = rests
    own, *others = plausible_plants(model, GAINS, model.frame.u_scale * rest.input)
    trials = [
        Trial("with noise and a load step", own, rest, most_chatter=HEADROOM * CHATTER),
        *(Trial(one.name, one, rest) for one in others if one.model is model),
        *(Trial(at(controller, end), own, end) for end in ends),
        *(
            Trial(f"{at(controller, goal)}, {one.name}", one, goal, RICHER_LOG)
            for goal, one in product([rest, *earlier], others)
            if one.model is not model
        ),
    ]
    half, scale = patience(controller), model.frame.x_scale
    lasts = np.r_[half - half // 3 : half, 2 * half - half // 3 : 2 * half].reshape(2, -1)
    for trial in trials:
        r = (trial.rest.state[: len(scale)] * scale)[controller.watched]
        loop = _run(controller, trial, r, half)
        errors = (loop.x[0][lasts][..., controller.watched] - r) / tolerance
        error = np.sqrt(np.mean(errors**2, axis=1)).max()
        yield Outcome(trial, error, chatter(controller, loop.v[0][lasts]), loop.tripped)


def patience(controller: Controller) -> int:
    """Samples to wait for a loop. It is set by the plant, so that a sluggish design shows."""
    plant = *controller.spec.unitless.linearisation, controller.watched
    settling = horizon.settling_time(*plant, horizon.usual_loop(*plant), LONGEST // SETTLING_TIMES)
    return max(SETTLING_TIMES * settling, SHORTEST)


def chatter(controller: Controller, v: Array) -> float:
    """The worst input's RMS change in a sample, as a share of its range. v is (runs, steps, p)."""
    moves = np.diff(v, axis=1) / np.ptp(controller.spec.input_range, axis=0)
    return float(np.sqrt(np.mean(moves**2, axis=(0, 1)))[: controller.model.frame.settable].max())


def reachable_load(controller: Controller, rest: Target) -> Array:
    """A load that is cancelled toward the middle of each input's range, in the plant's units."""
    frame, (low, high) = controller.model.frame, controller.spec.input_range
    upper = frame.u_eq + frame.u_scale * rest.input > (low + high) / 2
    return LOAD * (high - low) * np.where(upper, 1, -1) * (np.arange(frame.p) < frame.settable)


def _run(controller: Controller, trial: Trial, r: Array, half: int) -> Loop:
    frame, plant, rest = controller.model.frame, trial.plant, trial.rest
    loads = iter(np.arange(2 * half)[:, None] // half * reachable_load(controller, rest))

    def advance(state: Array, v: Array) -> Array:
        return plant.advance(state, v + next(loads) / plant.gain)

    # A plant that is at its set point already is started half a standard deviation away from it.
    y = rest.state[: frame.n]
    start = plant.at_rest(np.where(np.abs(y).max() < 0.5, y - 0.5, 0) * frame.x_scale)
    noise = np.random.default_rng(0).normal(
        0, np.asarray(controller.model.noise), (2 * half + 1, 1, frame.n)
    )
    return close_loop(controller, advance, start[None], 2 * half, r[None], noise)
