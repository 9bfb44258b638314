"""The loop as a rig would run it: with the measured noise, a load step, and a wrong model."""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control import tuning
from koopilot.control.arguments import STATE_EMPHASIS
from koopilot.control.controller import Controller
from koopilot.control.loop import Loop, close_loop
from koopilot.control.target import Target, rest_at
from koopilot.model.model import Model

LOAD = 0.05  # of each input's range
CHATTER = 0.02  # the most allowed: the RMS change of an input in a sample, as a share of its range
SETTLING_TIMES, SHORTEST, LONGEST = 6, 150, 1500  # the length of each half of a trial


class Trial(NamedTuple):
    name: str
    plant: Model
    gain: float = 1.0
    delay: float = 0.0  # up to one sample


class Outcome(NamedTuple):
    name: str
    error: float  # RMS, in tolerances
    chatter: float

    @property
    def complaint(self) -> str:
        if not np.isfinite(self.error):
            return f"{self.name}, the loop diverges"
        if self.chatter > CHATTER:
            return f"{self.name}, the input moves by {self.chatter:.1%} of its range in each sample"
        if self.error > 1:
            return f"{self.name}, the loop stays {self.error:.2g} tolerances off its set point"
        return ""


def run_trials(controller: Controller, r: Array, rest: Target, tolerance: Array) -> list[Outcome]:
    """Each trial steps to the set point r, and meets a load halfway. A clean model has none.

    r and the tolerance are measured from the equilibrium, and `rest` is r's unitless steady state.
    """
    model = controller.model
    if model.noise is None or not model.noise.any():
        return []
    trials = [
        Trial("with noise and a load step", model),
        Trial("with 20% more gain", model, gain=1.2),
        Trial("with 20% less gain", model, gain=1 / 1.2),
        Trial("with half a sample more delay", model, delay=0.5),
    ]
    for k, rival in enumerate(model.rivals):
        trials.append(Trial(f"on a {'further' if k else 'second'} fit of the data", rival))
    half, outcomes = patience(controller), []
    for trial in trials:
        loop = _run(controller, trial, r, rest, half)
        ends = np.r_[half - half // 3 : half, 2 * half - half // 3 : 2 * half].reshape(2, -1)
        misses = (loop.x[0][ends][..., controller.watched] - r) / tolerance
        error = np.sqrt(np.mean(misses**2, axis=1)).max()
        outcomes.append(Outcome(trial.name, float(error), chatter(controller, loop.v[0][ends])))
    return outcomes


def patience(controller: Controller) -> int:
    """Samples to wait for a loop. It is set by the plant, so that a sluggish design shows."""
    (A, B), track = controller.unitless.tangent, controller.watched
    usual = tuning.regulator(A, B, track, STATE_EMPHASIS * np.eye(len(track)), np.eye(B.shape[1]))
    settling = tuning.settling_time(A, B, track, usual, LONGEST // SETTLING_TIMES)
    return max(SETTLING_TIMES * settling, SHORTEST)


def chatter(controller: Controller, v: Array) -> float:
    """The worst input's RMS change in a sample, as a share of its range. v is (runs, steps, p)."""
    moves = np.diff(v, axis=1) / np.ptp(input_range(controller), axis=0)
    return float(np.sqrt(np.mean(moves**2, axis=(0, 1))).max())


def input_range(controller: Controller) -> Array:
    """The limits, or where there are none, what the data covered."""
    limits = np.array([controller.u_min, controller.u_max])
    given = np.isfinite(limits).all(axis=0) & (limits[1] > limits[0])
    return np.where(given, limits, controller.model.frame.u_range)


def _run(controller: Controller, trial: Trial, r: Array, rest: Target, half: int) -> Loop:
    frame, plant, n = controller.model.frame, trial.plant, controller.model.frame.n
    low, high = input_range(controller) - frame.u_eq
    held = frame.u_scale * rest.input
    # The load and the changed gain are such that the set point stays within reach.
    load = LOAD * (high - low) * np.where(held > (low + high) / 2, 1, -1)
    load[frame.settable :] = 0
    loads = iter(np.arange(2 * half)[:, None] // half * load)
    dx, du = plant.frame.x_eq - frame.x_eq, plant.frame.u_eq - frame.u_eq

    def advance(state: Array, v: Array) -> Array:
        """On rows [outputs, the plant's own state, the last input]."""
        s, last = state[:, n : -frame.p], state[:, -frame.p :]
        acting = held + trial.gain * (v + trial.delay * (last - v) - held) + next(loads)
        s = plant.advance(s, acting - du)
        return np.c_[s[:, :n] + dx, s, v]

    # A plant that is at its set point already is started half a spread away from it.
    origin = np.where(np.abs(rest.state[:n]).max() < 0.5, rest.state[:n] - 0.5, 0)
    begin = rest_at(plant.unitless, np.arange(n), origin - dx / frame.x_scale)
    s, v = begin.state * plant.frame.s_scale, begin.input * frame.u_scale + du
    noise = np.random.default_rng(0).normal(
        0, np.asarray(controller.model.noise), (2 * half + 1, 1, n)
    )
    return close_loop(controller, advance, np.r_[s[:n] + dx, s, v][None], 2 * half, r[None], noise)
