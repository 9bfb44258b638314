"""The candidates that each family enters for one structure."""

from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from math import comb

from koopilot.learning.linear.process import Process
from koopilot.learning.recipe import open_design
from koopilot.learning.structure import Structure
from koopilot.learning.two_stage import candidates, equations, families, stage2
from koopilot.learning.two_stage.candidates import Candidate
from koopilot.learning.two_stage.families import DIRECTIONS, Design
from koopilot.learning.two_stage.problem import Problem, Split

DESIGNS = (Design("swish", True), Design("sin", False), Design("sin", True), Design("swish", False))
MOST_PRODUCTS = 120  # of a polynomial: all those of two in 15 signals, or of three in 7


def process_model(problem: Problem, process: Process) -> Candidate:
    start = partial(families.process_model, process)
    found = Candidate.of(candidates.PROCESS, start, problem, process.realisation.structure)
    return replace(found.each(stage2.with_filter), parameters=process.size)


def linear(problem: Problem, structure: Structure, family: str = candidates.LINEAR) -> Candidate:
    return Candidate.of(family, families.least_squares, problem, structure)


def polynomials(problem: Problem, structure: Structure) -> list[Candidate]:
    """Of degrees 2 and 3, as far as there are five samples for each product."""
    whole, sees_input = Split(problem, structure, None), _sees_input(problem, True)
    if whole.layout.angles or problem.recipe.terms or not open_design(problem.recipe):
        return []
    width, most = families.width(whole, sees_input), min(MOST_PRODUCTS, len(whole.training) // 5)
    degrees = [degree for degree in (2, 3) if comb(width + degree, degree) - width - 1 <= most]
    starts = [partial(families.polynomial, degree, sees_input) for degree in degrees]
    return [Candidate.of(candidates.NARX, start, problem, structure) for start in starts]


def sparse(problem: Problem, structure: Structure) -> list[Candidate]:
    """One, if its signals are few enough. Its prior is found once, for all the folds."""
    whole = Split(problem, structure, None)
    if len(whole.layout.read) > DIRECTIONS or not open_design(problem.recipe):
        return []
    width = families.width(whole, _sees_input(problem, True))
    priors = equations.relevances(whole.layout, whole.pairs(True), width, problem.rng)
    start = partial(families.sparse_network, priors)
    return [Candidate.of(candidates.SPARSE, start, problem, structure)]


def shared(problem: Problem, structure: Structure, design: Design) -> Candidate:
    start = partial(families.shared_network, design)
    return Candidate.of(candidates.SHARED, start, problem, structure)


def designs(problem: Problem) -> list[Design]:
    """The recipe has the last word."""
    recipe = problem.recipe
    return [
        Design(
            design.activation if recipe.activation == "auto" else recipe.activation,
            _sees_input(problem, design.sees_input),
        )
        for design in islice(cycle(DESIGNS), recipe.restarts or len(DESIGNS))
    ]


def _sees_input(problem: Problem, wanted: bool) -> bool:
    given = problem.recipe.inputs
    return wanted and problem.excitation.graded if given == "auto" else bool(given)
