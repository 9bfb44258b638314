"""Which candidates stage 2 trains, on which loss, and for how long.

In each round the leaders make their descents, and each keeps the result if it validates better. The
innovations have few local minima and are not fooled by a disturbance. Free runs show the slow
errors that a filter hides. So the two take turns, and validation says which suits the log.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import zip_longest
from math import ceil
from typing import NamedTuple

from koopilot.data.samples import MOST_ROWS
from koopilot.learning import selection
from koopilot.learning.two_stage import families, stage2
from koopilot.learning.two_stage.candidates import SHARED, SPARSE, Candidate
from koopilot.learning.two_stage.fitted import Fit
from koopilot.learning.two_stage.problem import Split
from koopilot.learning.two_stage.stage2 import LONG, Descent
from koopilot.learning.windows import GOOD_ENOUGH


class Budget(NamedTuple):
    """Of one round."""

    leaders: int  # so many candidates take part
    rows: int  # in all the windows
    iterations: float  # times the recipe's
    windows: tuple[float, ...]  # of the free runs, in horizons
    innovations: bool = True  # whether it trains on those too, where the free run counts


POLISHING = Budget(1, 3000, 0.15, (1,), innovations=False)  # what stage 1 has made good enough
RANKING = Budget(1, 3000, 0.3, (1,))
LINEAR_MODELS = Budget(2, 5000, 0.3, (1,))
TRAINING = Budget(2, 5000, 0.6, (1,))
FINISHING = Budget(1, 24_000, 1, (1, LONG))
SHORT_WINDOW = 1 / 7  # horizons. Each round of a network begins on these, which have fewer minima
PATIENCE = 2  # tries in a row without a gain
OUT = 3.0  # standard errors behind the leader, at which a candidate is dropped
UNWATCHED = 0.2  # of the iterations, on all of a short record: more would fit its disturbance


def out(field: Iterable[Candidate], leader: Candidate) -> bool:
    return all(selection.behind(one, leader, OUT) for one in field)


def good_enough(field: Iterable[Candidate]) -> bool:
    return any(one.free_error < GOOD_ENOUGH for one in field)


def survivors(field: list[Candidate], *rounds: Budget) -> list[Candidate]:
    """The field, and its leaders after each round: the best, and the simplest that is as good."""
    leaders = [one for one in field if one.trainable]
    for budget in rounds if leaders else ():
        before, *others = selection.ranked(leaders)
        close = [one for one in others if not out([one], before)]
        leaders = [before, selection.choice(close)] if close else [before]
        leaders = [trained(one, budget) for one in leaders[: budget.leaders]]
        field = field + leaders
        if selection.best(leaders).free_error < GOOD_ENOUGH:
            break
    return field


def trained(candidate: Candidate, budget: Budget) -> Candidate:
    recipe = candidate.problem.recipe
    if not candidate.trainable or candidate.free_error < selection.EXACT:
        return candidate
    if recipe.instruments and not candidate.descent and not candidate.structure.hidden:
        candidate = selection.best([candidate, _instrumented(candidate)])
    iterations = max(round(budget.iterations * recipe.iterations), 1)
    free_runs = candidate.errors.free_run_counts or not recipe.disturbance
    if recipe.disturbance and (budget.innovations or not free_runs):
        candidate = _after(candidate, Descent(True, LONG, budget.rows, iterations))
    if free_runs:
        whole = candidate.problem.record.samples.longest / candidate.problem.horizon
        lengths = budget.windows if candidate.linear else (SHORT_WINDOW, *budget.windows)
        windows = dict.fromkeys(min(one, whole) for one in lengths)
        descents = [Descent(False, window, budget.rows, iterations) for window in windows]
        candidate = _after(candidate, *descents)
    return candidate


def briefly_trained(start: Candidate) -> Candidate:
    """A short record's one-step errors are fitted long before its response is."""
    return trained(start, RANKING._replace(innovations=not start.problem.short))


def on_all_data(winner: Candidate) -> Candidate:
    """Fitted to the whole record: on the innovations, and then on short free runs.

    It goes on from the best of its folds' fits and a fresh one. A shared network gets no fresh one:
    no prior of the data's choosing holds it, so it would be another, that nothing has validated.
    """
    problem, fits = winner.problem, [fit for fit in winner.fits if fit.projector]
    options = [replace(fit, split=replace(fit.split, fold=None)) for fit in fits]
    if winner.family != SHARED:
        whole = Split(problem, winner.structure.without(None), None)
        fresh = stage2.with_filter(winner.start(whole))
        options.append(replace(fresh, losses=winner.fits[0].losses))
    final = selection.best(replace(winner, fits=(fit,)) for fit in options)
    network = winner.trainable and winner.family in (SPARSE, SHARED)
    if not (winner.descent or network) or final.free_error < GOOD_ENOUGH:
        return final
    rows = min(2 * len(final.fits[0].split.training), MOST_ROWS)
    iterations = problem.recipe.iterations
    if problem.short:
        iterations = ceil(UNWATCHED * iterations)
    if problem.recipe.disturbance:
        final = _unless_worse(final, Descent(True, LONG, rows, iterations))
    return _unless_worse(final, Descent(False, SHORT_WINDOW, rows, iterations))


def with_terms(candidate: Candidate) -> Candidate:
    """After a descent that is kept however it validates, since the user's terms may cost there."""
    recipe = candidate.problem.recipe
    if recipe.terms is None:
        return candidate
    descent = Descent(False, 1, TRAINING.rows, recipe.iterations)
    moved = candidate.each(
        lambda fit: stage2.with_filter([fit, *stage2.iterates(fit, descent)][-1])
    )
    return replace(moved, descent=descent)


def _after(candidate: Candidate, *descents: Descent) -> Candidate:
    """At the iterate of these descents that validates best, if that improves on it.

    The folds go in step: one that chose its own stop would flatter the most flexible models. Free
    runs leave the filter behind, so until it is tuned again their iterates are compared without it.
    """
    filtered, best, last = descents[0].filtered, candidate, candidate
    least = (candidate.errors if filtered else candidate.free_run).criterion
    for descent in descents:
        idle = 0
        for moved in zip_longest(*(stage2.iterates(fit, descent) for fit in last.fits)):
            fits = tuple(new or old for new, old in zip(moved, last.fits, strict=True))
            last = replace(candidate, fits=fits, descent=descent)
            error = (last.errors if filtered else last.free_run).criterion
            if error < least:
                best, least, idle = last, error, 0
            elif (idle := idle + 1) == PATIENCE:
                break
    if not filtered and best is not candidate:
        best = selection.best([candidate, best.each(stage2.with_filter)])
    for kept, tried in zip(best.fits, last.fits, strict=True):
        kept.losses.update(tried.losses)  # so the curve shows all that was tried
    return best


def _unless_worse(begun: Candidate, descent: Descent) -> Candidate:
    """At the end of a descent on the whole record, where nothing is held out to stop it."""
    (fit,) = begun.fits
    affordable = stage2.affordable(fit, descent, begun.size)
    if 2 * affordable.rows < min(descent.rows // 2, FINISHING.rows):
        return begun  # it has been trained on more rows than it could be now
    *_, fit = fit, *stage2.iterates(fit, descent)
    moved = replace(begun, fits=(fit if descent.filtered else stage2.with_filter(fit),))
    return begun if selection.behind(moved, begun) else moved


def _instrumented(candidate: Candidate) -> Candidate:
    def start(split: Split) -> Fit:
        return families.with_instruments(candidate.start(split))

    return replace(candidate.each(families.with_instruments), start=start)
