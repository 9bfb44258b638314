"""The pre-flight check along a reference: a controller must follow it on every plausible plant."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.plants import Plausible
from koopilot.control.preflight import findings, trials
from koopilot.control.preflight.findings import Finding
from koopilot.control.preflight.verdict import TOLERANCE, Verdict, excursion, peak_input
from koopilot.control.reference import within_a_turn
from koopilot.control.simulate import Advance, Loop, close_loop
from koopilot.control.trajectory import shortfall
from koopilot.control.tuning.along_reference import plants_along
from koopilot.data import angles
from koopilot.data.table import bare, with_unit
from koopilot.errors import InfeasibleError

WRONG_MODEL = 3.0  # tolerances. On a plant that is not its model, a loop need only keep near


class Followed(NamedTuple):
    """One run along the reference, in the plant's units and measured from the equilibrium."""

    loop: Loop
    reference: Array  # (samples, tracked), as are the errors
    errors: Array
    counted: np.ndarray  # the samples that are not a transition
    chatter: float  # beyond the plan's own moves

    @property
    def rms(self) -> Array:
        """Of each tracked output. It is infinite if the run diverged."""
        sizes = np.sqrt(np.mean(self.errors[self.counted] ** 2, axis=0))
        return np.where(np.isnan(self.errors[-1]), np.inf, sizes)


def first_outputs(controller: Controller) -> Array:
    assert controller.settings.nominal is not None
    frame = controller.model.frame
    return controller.settings.nominal.rows[0, : frame.n] * frame.x_scale


def usual_length(controller: Controller) -> int:
    """The samples that the design looked at, or two laps of a reference that repeats."""
    nominal, reference = controller.settings.nominal, controller.spec.reference
    assert nominal is not None and reference is not None
    judged = len(shortfall.judged_samples(controller.spec, nominal))
    return max(judged, 2 * len(reference.rows) * reference.repeats)


def follow(
    controller: Controller, advance: Advance, start: Array, noise: Array, steps: int, seed: int = 0
) -> Followed:
    """`advance` and `start` are as for `close_loop`, and `noise` is each sensor's deviation."""
    spec, frame = controller.spec, controller.model.frame
    assert spec.reference is not None
    rows = spec.reference.at(0, steps + controller.horizon + 2) * frame.x_scale[spec.track]
    readings = noise * np.random.default_rng(seed).normal(size=(steps + 1, 1, frame.n))
    return judged(controller, close_loop(controller, advance, start[None], steps, rows, readings))


def judged(controller: Controller, loop: Loop) -> Followed:
    """A run that began at the reference's first sample."""
    spec, frame, nominal = controller.spec, controller.model.frame, controller.settings.nominal
    assert spec.reference is not None and nominal is not None
    samples = loop.x.shape[1]
    reference = spec.reference.at(0, samples) * frame.x_scale[spec.track]
    errors = within_a_turn(frame, spec.track, loop.x[0][:, spec.track] - reference)
    places = np.array([nominal.place(sample) for sample in range(samples)])
    counted = ~shortfall.transitions(spec, nominal)[places]
    counted[-1] |= not counted.any()  # a run that ends within a transition is judged on its end
    feedback = loop.v[0] - nominal.rows[places[:-1] + 1, frame.m :] * frame.u_scale
    calm = feedback[counted[:-1]] if counted[:-1].sum() > 1 else feedback
    return Followed(loop, reference, errors, counted, trials.chatter(controller, calm[None]))


def along_reference(controller: Controller, tolerance: ArrayLike | None = None) -> Verdict:
    frame, track, model = controller.model.frame, controller.track, controller.model
    band = TOLERANCE * frame.x_scale[track] if tolerance is None else tolerance
    band = checks.vector("tolerance", band, len(track))
    noise, steps = (
        np.zeros(frame.n) if model.noise is None else model.noise,
        usual_length(controller),
    )
    runs, found = list[Followed](), list[Finding]()
    for plant in (plants := plants_along(controller.spec)):
        try:
            run = follow(
                controller, plant.advance, plant.at(first_outputs(controller)), noise, steps
            )
        except InfeasibleError:
            finding: Finding | None = Finding(
                "the hard constraints cannot be met", findings.SOFT_BOUNDS
            )
        else:
            finding = _finding(controller, run, band * (WRONG_MODEL if runs else 1), plant)
            runs.append(run)
        found += (
            [finding._replace(complaint=f"{plant.name}, {finding.complaint}")] if finding else []
        )
    x, v = (runs[0].loop.x, runs[0].loop.v) if runs else (0 * frame.x_eq, 0 * frame.u_eq)
    return Verdict(
        passed=not found,
        settled_share=1 - len(found) / len(plants),
        peak_input=peak_input(controller, runs[0].loop) if runs else np.nan,
        state_excursion=excursion(angles.wrapped(x + frame.x_eq, frame.turns), frame.x_range),
        input_excursion=excursion(v + frame.u_eq, frame.u_range),
        chatter=runs[0].chatter if runs else np.nan,
        reason=findings.reason(*found[0]) if found else "",
        remedy=found[0].remedy if found else "",
    )


def off_course(controller: Controller, run: Followed, allowed: Array) -> str:
    """The tracked output that is furthest off, in words."""
    k = int(np.argmax(run.rms / allowed))
    name = controller.model.frame.state_names[controller.track[k]]
    if not np.isfinite(run.rms[k]):
        return "the loop diverges"
    sizes = (with_unit(size, name) for size in (run.rms[k], allowed[k]))
    return "{} is {} RMS off the reference, where {} is allowed".format(bare(name), *sizes)


def _finding(
    controller: Controller, run: Followed, allowed: Array, plant: Plausible
) -> Finding | None:
    assert controller.settings.nominal is not None
    own = plant.model is controller.model
    if (run.rms > allowed).any():
        if cannot := shortfall.shortfall(controller.spec, controller.settings.nominal):
            return Finding(
                f"{off_course(controller, run, allowed)}. {cannot[:-1]}", findings.GENTLER_REFERENCE
            )
        remedy = findings.NO_RESERVE if own else findings.RICHER_LOG
        return Finding(off_course(controller, run, allowed), remedy)
    if run.chatter > trials.CHATTER:
        moves = f"the input moves by {run.chatter:.1%} of its range in each sample"
        return Finding(moves)
    if run.loop.tripped and controller.spec.safe_input is not None:
        return Finding(f"the controller trips, as {run.loop.tripped}")
    return None
