"""The sparse network on a few runs along one path, each fit going on from the one before.

With no other candidate, nothing need be held out: the marginal likelihood sets its size.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from koopilot.data.samples import Pairs as StatePairs
from koopilot.learning import progress
from koopilot.learning.assembly import at_equilibrium
from koopilot.learning.excitation import excitation
from koopilot.learning.layers import in_float64
from koopilot.learning.preparation import Record
from koopilot.learning.recipe import Recipe
from koopilot.learning.structure import as_logged
from koopilot.learning.two_stage import equations, families
from koopilot.learning.two_stage.candidates import SPARSE, Candidate
from koopilot.learning.two_stage.findings import documented
from koopilot.learning.two_stage.halving import RANKING, trained
from koopilot.learning.two_stage.networks import on_circles
from koopilot.learning.two_stage.plausible import with_uncertainty
from koopilot.learning.two_stage.problem import Problem, Split
from koopilot.learning.two_stage.relevance import Relevance, posterior_mean
from koopilot.model.frame import Frame
from koopilot.model.model import Model

ENOUGH = 500  # pairs: about twice the weights of the largest equation
AROUND = 0.5  # standard deviations: about as far as the next trial strays from those before it


def fit(record: Record, recipe: Recipe, earlier: Model | None, seed: int) -> Model:
    kind = excitation(record)._replace(rich=False, graded=True)
    problem = Problem(record, recipe, True, kind, np.random.default_rng(seed))
    split = Split(problem, as_logged(record.rounded), None)
    with in_float64(), progress.shown():
        width = families.width(split, recipe.inputs is not False)
        priors = equations.relevances(split.layout, split.pairs(True), width, problem.rng)
        neurons = None if earlier is None else partial(_arguments, earlier, record.frame)
        start = partial(families.sparse_network, priors, earlier=neurons)
        filled = replace(split, imagined=_imagined(split, priors, width))
        final = trained(Candidate(SPARSE, start, (start(filled),)), RANKING)
        # The imagined pairs say nothing new, so they must not narrow the posterior.
        final = final.each(lambda one: replace(one, split=split))
        raw = documented(final, final, 1.0)
        model = raw if record.anchored else at_equilibrium(raw)
        return with_uncertainty(model, raw, final, None, 1.0)


def _imagined(split: Split, priors: list[Relevance], width: int) -> StatePairs | None:
    """Steps from around the data as the prior's Gaussian process expects them, up to `ENOUGH`.

    That is the mean of all the networks that fit. Any one of them guesses far worse off the data.
    """
    layout, rng, (w, change, _) = split.layout, split.problem.rng, split.pairs(False)
    if (count := ENOUGH - len(w)) <= 0:
        return None
    new = w[rng.integers(len(w), size=count)] + AROUND * torch.tensor(
        rng.normal(size=(count, w.shape[1]))
    )
    seen, asked = (
        (layout.with_constant(one).numpy(), on_circles(one[:, :width], layout.angles).numpy())
        for one in (w, new)
    )
    steps = zip(priors, change.numpy().T, strict=True)
    expected = np.transpose([posterior_mean(prior, seen, step, asked) for prior, step in steps])
    s, v = np.hsplit(new.numpy(), [layout.frame.m])
    return StatePairs(s, v, s + expected)


def _arguments(model: Model, frame: Frame, w: Tensor) -> list[Tensor]:
    """Of each equation's neurons, at rows w that are standardised by another record's frame."""
    rows = w.numpy() * np.r_[frame.x_scale, frame.u_scale] + np.r_[frame.x_eq, frame.u_eq]
    g = model.transition
    arguments = g.argument(rows - np.concatenate(model.equilibrium))
    return [torch.tensor(arguments[:, column != 0]) for column in g.V.T]
