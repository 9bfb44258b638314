"""What validation found, as a model keeps it: its errors, band, noise, filter and competitors."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning import evidence, selection
from koopilot.learning.assembly import annotated
from koopilot.learning.noise import sensor_noise
from koopilot.learning.two_stage.candidates import SHARED, SPARSE, Candidate
from koopilot.learning.two_stage.conversion import as_disturbance, as_model
from koopilot.learning.two_stage.fitted import WARM_UP
from koopilot.learning.two_stage.validation import Validation
from koopilot.learning.windows import predictable_steps, score
from koopilot.model.model import Model, Ranking

FORGOTTEN = 0.05  # what is left of a mode that has died out


def documented(candidate: Candidate, final: Candidate, radius: float) -> Model:
    """The final fit, with the errors that the candidate made on the held-out folds.

    `radius` is the linear model's spectral radius.
    """
    problem, validation = candidate.problem, final.validations[0]
    record, frame, fit = problem.record, problem.record.frame, validation.fit
    model = as_model(fit, if_stable(final, radius))
    steps = predictable_steps(radius)
    # These are the errors that `predict` would make, which estimates only hidden states.
    runs = [
        (
            one.free_run(one.estimated if model.frame.hidden else one.measured)[:, :steps],
            one.mask[:, :steps],
        )
        for one in candidate.validations
    ]
    model = replace(
        model,
        spread=evidence.spread(runs, frame),
        misfit=np.maximum(fit.rmse, _rms(runs, WARM_UP)) * frame.x_scale,
        noise=sensor_noise(record.scaled, np.where(runs[0][1], runs[0][0], np.nan)) * frame.x_scale,
        networks=fit.projector,
    )
    if problem.recipe.disturbance and problem.two_stages:
        at_origin = Validation(fit.with_stable_filter(0 * fit.visited[:1]))
        deviation = _rms([(at_origin.innovations(), at_origin.mask)], None)
        model = replace(
            model, disturbance=as_disturbance(at_origin.fit.net, model.frame, deviation)
        )
    choices = {
        "neurons": fit.net.layer.size if final.family in (SPARSE, SHARED) else 0,
        "ridge": problem.recipe.ridge,
        "instruments": fit.projector is not None and fit.projector.lagged,
        "innovations": fit.projector is None or bool(final.descent and final.descent.filtered),
        "feedback": problem.excitation.feedback,
        "held_out": candidate.fits[0].split.fold is not None,
    }
    return annotated(
        model,
        validation_error=float(np.mean([score(*run) for run in runs])),
        losses=fit.losses,
        choices={name: float(value) for name, value in choices.items()},
    )


def table(field: list[Candidate], winner: Candidate) -> tuple[Ranking, ...]:
    """The winner, and the best of each family with and without stage 2."""
    leader, rows = selection.best(field), dict[tuple[str, bool], Candidate]()
    for one in selection.ranked(field):
        rows.setdefault((one.family, bool(one.descent)), one)
    return tuple(
        Ranking(
            str(one),
            one.size,
            float(np.exp(one.errors.criterion)),
            one.errors.standard_error(leader.errors),
            one is winner,
        )
        for one in selection.ranked(dict.fromkeys([*rows.values(), winner]))
    )


def pole_radius(linear: Candidate) -> float:
    return float(np.median([np.abs(fit.net.poles).max() for fit in linear.fits]))


def if_stable(candidate: Candidate, radius: float) -> float | None:
    """The radius, if such a mode dies out within half a run, so that the record shows it.

    A linear model may take friction for a spring, so a network that integrates overrules it.
    """
    dies_out = radius < FORGOTTEN ** (2 / candidate.problem.record.samples.longest)
    return radius if dies_out and not candidate.fits[0].integrates else None


def _rms(runs: list[tuple[Array, Array]], steps: int | None) -> Array:
    """Of each output, over the first so many steps."""
    residuals = np.concatenate([e[:, :steps][mask[:, :steps, 0] > 0] for e, mask in runs])
    return np.sqrt(np.sum(np.fmin(residuals**2, 1), axis=0) / max(len(residuals), 1))
