"""The default learner from end to end: search, choose, and keep what the choice rests on."""

from dataclasses import replace

import numpy as np

from koopilot.data.samples import Samples
from koopilot.learning import evidence, selection
from koopilot.learning.assembly import annotated, standardised
from koopilot.learning.noise import sensor_noise
from koopilot.learning.recipe import Recipe
from koopilot.learning.two_stage import search
from koopilot.learning.two_stage.candidate import Candidate
from koopilot.learning.two_stage.conversion import as_model
from koopilot.learning.two_stage.training import Fit
from koopilot.learning.two_stage.workshop import Workshop
from koopilot.model.frame import Frame
from koopilot.model.model import Model

AS_GOOD = 1.2  # a runner-up within this factor of the winner's error serves as the second fit


def fit(
    samples: Samples,
    frame: Frame,
    recipe: Recipe,
    constant: bool,
    second: bool,
    seed: int,
    auto: bool,
) -> Model:
    """The model about the frame's origin. With `auto`, its memory is searched for too."""
    scaled = standardised(samples, frame)
    shop = Workshop(scaled, recipe, constant, second, seed)
    with shop.budget.bar:
        find = search.with_any_memory if auto else search.with_given_memory
        networks, linear = find(shop, scaled, frame.unitless())
        winner, *others = selection.ranked(networks + [linear] * (recipe.fallback or not networks))
        final = shop.on_all_data(winner)

    def built(candidate: Candidate, fit: Fit) -> Model:
        model = as_model(
            fit.net,
            fit.visited,
            frame,
            candidate.memory.timing,
            shop.radius if shop.stable else None,
        )
        runs = [
            shop.trainer(candidate.memory, fold).misses(one, fitted=one.net.frame.hidden > 0)
            for fold, one in zip(shop.folds, candidate.fits, strict=True)
        ]
        noise = sensor_noise(scaled, np.where(runs[0][1], runs[0][0], np.nan)) * frame.x_scale
        model = replace(
            model,
            spread=evidence.spread(runs, frame),
            misfit=fit.misfit * frame.x_scale,
            noise=noise,
        )
        return annotated(
            model,
            validation_error=float(np.mean([selection.score(*run) for run in runs])),
            losses=fit.losses,
            choices={
                "instruments": float(fit.instruments),
                "ridge": recipe.ridge,
                "neurons": len(fit.net.W),
            },
        )

    model = built(winner, final)
    if np.any(model.noise):
        rival = others[0] if others and others[0].error < AS_GOOD * winner.error else winner
        model = replace(model, second=built(rival, rival.fits[-1]))
    if recipe.hidden == 0:
        return model
    if winner is linear:
        return evidence.chosen(
            built(networks[0], networks[0].fits[0]) if networks else None, model, False
        )
    return evidence.chosen(model, built(linear, linear.fits[0]), True)
