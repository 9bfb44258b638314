"""The default learner from end to end: search, choose, and keep what the choice rests on."""

from dataclasses import replace

import numpy as np
import torch

from koopilot.checks import Array
from koopilot.learning import evidence, selection
from koopilot.learning.assembly import annotated, at_equilibrium
from koopilot.learning.excitation import excitation
from koopilot.learning.layers import one_thread
from koopilot.learning.linear.process import Process
from koopilot.learning.noise import sensor_noise
from koopilot.learning.preparation import Record
from koopilot.learning.recipe import Recipe
from koopilot.learning.two_stage import rivals
from koopilot.learning.two_stage.candidates import Candidate
from koopilot.learning.two_stage.conversion import as_disturbance, as_model
from koopilot.learning.two_stage.fitted import WARM_UP, Fit
from koopilot.learning.two_stage.schedule import on_all_data
from koopilot.learning.two_stage.search import MOST_STATES, pays, search
from koopilot.learning.two_stage.setting import Setting
from koopilot.learning.two_stage.validation import Validation
from koopilot.model.model import Model
from koopilot.model.response import spectral_radius

FORGOTTEN = 0.05  # what is left of a mode that has died out
MOST_GROWTH = 10.0  # of an unstable mode, over as much of a free run as means anything


def fit(record: Record, recipe: Recipe, two_stages: bool, auto: bool, seed: int) -> Model:
    """With `auto`, the model's memory is searched for too."""
    setting, process = _first_look(record, recipe, two_stages, auto, seed)
    with one_thread(), torch.no_grad(), setting.progress:
        linear, lifted = search(setting, process)
        radius = _radius(linear)
        if lifted is None:
            model = _finished(linear, process, radius)
            return model if recipe.hidden == 0 else evidence.fallen_back(model, _why_linear(linear))
        if recipe.fallback and not pays(lifted, linear):
            model, beaten = _finished(linear, process, radius), _model(lifted, lifted, radius)
            return evidence.fallen_back(model, evidence.outdone(model, beaten))
        model = _finished(lifted, process, radius)
        if recipe.fallback and rivals.in_doubt(model) and _good_for_a_loop(linear):
            reason = "equally plausible networks disagree on the response near rest"
            return evidence.fallen_back(_finished(linear, process, radius), reason)
        return evidence.beside(model, _model(linear, linear, radius))


def _first_look(
    record: Record, recipe: Recipe, two_stages: bool, auto: bool, seed: int
) -> tuple[Setting, Process | None]:
    """What the inputs, least squares and a process model tell of the record."""
    kind, plain, process = excitation(record), evidence.linear_model(record), None
    stable, explained = _dies_out(record, spectral_radius(plain)), False
    if auto and not evidence.exact(plain, record):
        process = Process(record, int(kind.feedthrough))
        # Noise and feedback both make least squares look more damped than the plant is.
        stable, explained = process.stable if kind.feedback else stable, process.explains_all
    rng = np.random.default_rng(seed)
    return Setting(record, recipe, two_stages, kind, stable, explained, rng), process


def _finished(winner: Candidate, process: Process | None, radius: float) -> Model:
    """Trained on all the data, measured from its equilibrium, and with its doubt."""
    setting, final = winner.setting, on_all_data(winner.logged("winner"))
    raw = _model(winner, final, radius)
    model = raw if setting.record.anchored else at_equilibrium(raw)
    if not (setting.record.frame.p and setting.two_stages):
        return model
    return rivals.with_doubt(model, raw, final, process, _fence(setting, radius))


def _good_for_a_loop(linear: Candidate) -> bool:
    """Then a network adds only a detail, such as stiction, whose slope would mislead a design."""
    setting = linear.setting
    near_noise = setting.explained and bool(setting.record.noise.all())
    return near_noise and linear.free_error < selection.QUIET


def _model(candidate: Candidate, final: Candidate, radius: float) -> Model:
    """The final fit, with the errors that the candidate made on the held-out folds."""
    setting, fit, taps = candidate.setting, final.fits[0], candidate.memory.taps
    record, frame = setting.record, setting.record.frame
    model = as_model(fit.net, fit.visited, frame, taps, _fence(setting, radius))
    steps = max(int(np.log(MOST_GROWTH) / np.log(max(radius, 1 + 1e-9))), 5)
    runs = [
        _free_run(trainer.validation, own, steps)
        for trainer, own in zip(candidate.trainers, candidate.fits, strict=True)
    ]
    model = replace(
        model,
        spread=evidence.spread(runs, frame),
        misfit=np.maximum(fit.misfit, _rms(runs, WARM_UP)) * frame.x_scale,
        noise=sensor_noise(record.scaled, np.where(runs[0][1], runs[0][0], np.nan)) * frame.x_scale,
        networks=fit.projector,
    )
    if setting.recipe.disturbance and setting.two_stages:
        validation = final.trainers[0].validation
        innovations = validation.short_misses(fit, validation.warmed_up(fit)[:, 0])[0]
        deviation = _rms([(innovations, validation.mask)], None)
        model = replace(model, disturbance=as_disturbance(fit.net, model.frame, deviation))
    choices = {
        "neurons": fit.net.layer.size,
        "ridge": setting.recipe.ridge,
        "instruments": fit.projector is not None and fit.projector.lagged,
        "innovations": final.filtered,
        "feedback": setting.excitation.feedback,
        "held_out": candidate.trainers[0].fold is not None,
    }
    return annotated(
        model,
        validation_error=float(np.mean([selection.score(*run) for run in runs])),
        losses=fit.losses,
        choices={name: float(value) for name, value in choices.items()},
    )


def _free_run(validation: Validation, fit: Fit, steps: int) -> tuple[Array, Array]:
    """The errors that `predict` would make, and their mask. It fits only hidden states."""
    fitted = fit.net.frame.hidden or not validation.fitted
    states = validation.warmed_up(fit) if fitted else validation.opening[0]
    return validation.free_misses(fit, states[:, -1])[:, :steps], validation.mask[:, :steps]


def _rms(runs: list[tuple[Array, Array]], steps: int | None) -> Array:
    """Of each output, over the first so many steps."""
    misses = np.concatenate([e[:, :steps][mask[:, :steps, 0] > 0] for e, mask in runs])
    return np.sqrt(np.sum(np.fmin(misses**2, 1), axis=0) / max(len(misses), 1))


def _radius(linear: Candidate) -> float:
    return float(np.median([np.abs(fit.net.poles).max() for fit in linear.fits]))


def _dies_out(record: Record, radius: float) -> bool:
    """Within half a run, so that the record shows it."""
    return bool(radius < FORGOTTEN ** (2 / record.samples.longest))


def _fence(setting: Setting, radius: float) -> float | None:
    return radius if setting.stable and radius < 1 else None


def _why_linear(linear: Candidate) -> str:
    if not linear.setting.excitation.rich:
        return "the log has too few moves to show a nonlinearity"
    if linear.memory.hidden > MOST_STATES:
        return "it needs more states than a network can be trained on"
    return "it is exact" if linear.free_error < selection.EXACT else "the log shows no nonlinearity"
