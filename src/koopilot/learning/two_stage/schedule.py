"""Which candidates stage 2 trains, on which loss, and for how long.

In each round the leaders make one descent, and each keeps the result if it validates better. The
innovations have few local minima and are not fooled by a disturbance. Free runs show the slow
errors that a filter hides. So the two take turns, and validation says which suits the log.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from koopilot.learning import selection
from koopilot.learning.two_stage.candidates import LONG, Candidate
from koopilot.learning.two_stage.training import Trainer

INNOVATIONS, FREE_RUN = True, False


class Round(NamedTuple):
    leaders: int  # so many candidates take part
    filtered: bool  # the loss
    windows: tuple[float, ...]  # in horizons; one descent on each, in turn
    rows: int  # in all the windows
    iterations: float  # times the recipe's
    widened: bool = False  # whether the neurons are doubled first


# Rows enough to rank candidates, to train the leaders, and to finish the winner.
SMALL, MEDIUM, LARGE = 3000, 5000, 24_000
# fmt: off
LINEAR = (
    Round(2, INNOVATIONS, (LONG,),          MEDIUM, 0.3),
    Round(1, FREE_RUN,    (1,),             MEDIUM, 0.3),
)
SCOUTING = (  # every network gets this much, to rank its memory and its design
    Round(1, INNOVATIONS, (LONG,),          SMALL,  0.3),
    Round(1, FREE_RUN,    (1 / 7, 1),       SMALL,  0.2),
)
SHORT_SCOUTING = (  # a short record's one-step errors are fitted long before its response is
    Round(1, FREE_RUN,    (1 / 7, 1),       SMALL,  0.3),
)
FINALS = (  # free runs begin on short windows, whose loss has fewer local minima
    Round(2, FREE_RUN,    (1 / 7, 1),       MEDIUM, 0.5),
    Round(2, INNOVATIONS, (LONG,),          MEDIUM, 0.8),
    Round(1, FREE_RUN,    (1 / 7, 1, LONG), LARGE,  1),
    Round(1, INNOVATIONS, (LONG,),          LARGE,  1),
    Round(1, FREE_RUN,    (2,),             LARGE,  1.5, widened=True),
)
POLISH = Round(1, FREE_RUN, (1,), SMALL, 0.15)  # for a leader that stage 1 has made good enough
# fmt: on
MANY_ROWS, ALL_ROWS = 10_000, 100_000  # the last descent is not worth fewer, and takes no more
WENT_WRONG = 1.5  # times the error that the last descent began with
CLOSE = 1.5  # times the leader's error: a candidate further behind sits the round out


def raced(field: Iterable[Candidate], rounds: tuple[Round, ...]) -> list[Candidate]:
    """Ranked. The race ends early once the leader is good enough."""
    ranked = selection.ranked(field)
    for round_ in rounds if ranked[0].setting.two_stages else ():
        leader = ranked[0]
        if leader.free_error < (selection.GOOD_ENOUGH if leader.in_stage_2 else selection.EXACT):
            break
        round_ = POLISH if leader.free_error < selection.GOOD_ENOUGH else round_
        ranked = selection.ranked(
            _after(one, round_)
            if place < round_.leaders and one.error < CLOSE * leader.error
            else one
            for place, one in enumerate(ranked)
        )
    return ranked


def on_all_data(winner: Candidate) -> Candidate:
    """The fold's fit that does best on the whole record, trained further on all of it.

    The loss is the one that validation chose. Nothing is held out now, so the descent is short.
    """
    setting, size = winner.setting, len(winner.memory.samples)
    if winner.process:
        return Candidate.of_process(setting, winner.process, [None])
    trainer = Trainer(setting, winner.memory, None)
    fit = min(map(trainer.judged, winner.fits), key=lambda one: one.error)
    whole = Candidate((trainer,), (fit,), winner.filtered)
    effort = whole.effort(whole.filtered, LONG, min(2 * size, ALL_ROWS), setting.recipe.iterations)
    enough = selection.EXACT if setting.short else selection.GOOD_ENOUGH
    worth = effort.rows > min(size // 2, MANY_ROWS) and not whole.unwieldy
    if setting.two_stages and fit.free_error > enough and worth:
        *_, last = fit, *trainer.second_stage(fit, effort)
        trained = replace(whole, fits=(last,))
        trained = trained.each(Trainer.judged) if effort.filtered else trained.with_filter()
        whole = trained if trained.free_error < WENT_WRONG * whole.free_error else whole
    return whole.each(Trainer.as_projection) if setting.two_stages else whole


def _after(candidate: Candidate, round_: Round) -> Candidate:
    setting, start = candidate.setting, candidate
    if not round_.filtered and not setting.trusts_free_runs(candidate.free_error):
        round_ = round_._replace(filtered=True, windows=(4,))
    if (
        candidate.process
        or candidate.unwieldy
        or (round_.filtered and not setting.recipe.disturbance)
    ):
        return candidate
    if round_.widened:
        if not setting.may_widen:
            return candidate
        start = candidate.with_neurons(candidate.design)
    iterations = max(round(round_.iterations * setting.recipe.iterations), 1)
    efforts = [
        start.effort(round_.filtered, one, round_.rows, iterations) for one in round_.windows
    ]
    return selection.best([start.trained(*efforts), candidate])
