"""The default learner from end to end: candidates, the choice, and what the choice rests on."""

from dataclasses import replace

import numpy as np

from koopilot.learning import evidence, progress, selection
from koopilot.learning.assembly import annotated, at_equilibrium
from koopilot.learning.excitation import excitation
from koopilot.learning.layers import in_float64
from koopilot.learning.linear.process import Process
from koopilot.learning.preparation import Record
from koopilot.learning.recipe import Recipe
from koopilot.learning.structure import as_logged
from koopilot.learning.two_stage import search, stage2
from koopilot.learning.two_stage.candidates import Candidate
from koopilot.learning.two_stage.findings import documented, pole_radius, table
from koopilot.learning.two_stage.halving import on_all_data, with_terms
from koopilot.learning.two_stage.plausible import with_uncertainty
from koopilot.learning.two_stage.problem import Problem
from koopilot.model.model import Model


def fit(record: Record, recipe: Recipe, two_stages: bool, auto: bool, seed: int) -> Model:
    """With `auto`, the model's structure is searched for too."""
    problem = Problem(record, recipe, two_stages, excitation(record), np.random.default_rng(seed))
    with in_float64(), progress.shown():
        linear, nonlinear, process = candidates(problem, auto)
        winner = with_terms(chosen(linear, nonlinear))
        baseline = winner if winner.linear else chosen(linear, [])
        model = finished(winner, baseline, process)
        model = annotated(model, candidates=table(linear + nonlinear, winner))
        if winner.trainable and not stage2.within_reach(winner.fits[0]):
            model = annotated(model, "The model is too large for stage 2, so it is stage 1's.")
        if not winner.linear or model.training.choices["neurons"]:
            return _beside_linear(model, baseline, process)
        if recipe.hidden == 0:
            return model
        return evidence.fallen_back(model, _why_linear(winner, nonlinear))


def candidates(
    problem: Problem, auto: bool
) -> tuple[list[Candidate], list[Candidate], Process | None]:
    """The linear ones, the others, and the transfer functions if the structure was searched for."""
    record, recipe, rich, process = problem.record, problem.recipe, problem.excitation.rich, None
    if auto and not evidence.exact(problem.least_squares, record):
        process = Process(record, int(problem.excitation.feedthrough))
    linear = search.linear_models(problem, process)
    needless = selection.best(linear).free_error < selection.EXACT or not rich
    if recipe.hidden == 0 or (recipe.fallback and needless):
        return linear, [], process
    if process and rich:
        return linear, search.on_any_structure(linear, process), process
    structure = linear[0].structure if process else as_logged(record.rounded)
    return linear, search.on_measured_states(problem, structure), process


def chosen(linear: list[Candidate], nonlinear: list[Candidate]) -> Candidate:
    """No model that strays from the record is preferred to a plain linear one that does not."""
    if nonlinear and not linear[0].problem.recipe.fallback:
        return selection.choice(nonlinear)
    plain = [one for one in linear if not one.descent]
    trained = [one for one in linear if one.descent] + nonlinear
    if trained and not selection.choice(plain).strays:
        trained = [one for one in trained if not one.strays]
    return selection.choice(plain + trained)


def finished(winner: Candidate, baseline: Candidate, process: Process | None) -> Model:
    """Trained on all the data, measured from its equilibrium, and with its uncertainty."""
    problem, final, radius = winner.problem, with_terms(on_all_data(winner)), pole_radius(baseline)
    raw = documented(winner, final, radius)
    model = raw if problem.record.anchored else at_equilibrium(raw)
    if not (problem.record.frame.p and problem.two_stages):
        return model
    return with_uncertainty(model, raw, final, process, radius)


def _beside_linear(model: Model, baseline: Candidate, process: Process | None) -> Model:
    """With two input levels the equilibrium lies at one that the log never had.

    A network's Jacobian there is a guess, so the gain is the linear model's, between the levels.
    """
    if baseline.problem.excitation.graded:
        return evidence.beside(model, documented(baseline, baseline, pole_radius(baseline)))
    linear = finished(baseline, baseline, process)
    model = replace(model, characteristics=linear.characteristics)
    return evidence.beside(model, replace(linear, second=None, further=()))


def _why_linear(winner: Candidate, nonlinear: list[Candidate]) -> str:
    if not winner.problem.excitation.rich:
        return "the log has too few moves to show a nonlinearity"
    if winner.free_error < selection.EXACT:
        return "it is exact"
    if any(selection.behind(winner, one) and one.strays for one in nonlinear):
        return "a nonlinear model validates better, but strays from the record in a long free run"
    if nonlinear:
        return "no nonlinear model predicts held-out data clearly better"
    return "the log shows no nonlinearity"
