"""The search for the default model: the memory, then brief networks, then the best at length.

Every choice on the way is made by the rule in `selection`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import cycle, islice, takewhile
from typing import NamedTuple, TypeVar

from koopilot.data.samples import Samples
from koopilot.learning import selection
from koopilot.learning.learner import rounded
from koopilot.learning.two_stage import memory as memories
from koopilot.learning.two_stage.candidates import FEW_ROWS, MANY_ROWS, Candidate, Workshop
from koopilot.learning.two_stage.memory import Memory, Past, Timing
from koopilot.model.frame import Frame

HIDDEN_STATES = (0, 1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 37, 49)
# Each restart's activation, and whether its neurons read the input.
RESTARTS = (("sin", False), ("sin", True), ("tanh", True), ("tanh", False))
FINALISTS = 3
NEARLY = 1.1  # the plant is taken to be as stable as any linear model within this of the best
FEW_STATES = 5  # so many are cheap to try, whatever the linear model says
TOO_FEW_STATES = 3.0  # if more states make the linear model this much better, no network is tried
T = TypeVar("T")


class Found(NamedTuple):
    networks: list[Candidate]  # ranked
    linear: Candidate


def with_given_memory(shop: Workshop, samples: Samples, frame: Frame) -> Found:
    """The samples and the frame are unitless, here and below."""
    memory = memories.given(samples, frame)
    shop.radius = shop.linear(memory).radius
    linear = shop.begun(shop.linear(memory))
    if _linear_will_do(shop, linear):
        return Found([], linear)
    memory = replace(memory, samples=rounded(samples))
    leader = selection.best(shop.network(memory, *restart) for restart in _restarts(shop))
    if _worth_more(shop, leader) and shop.recipe.hidden is None:
        net = leader.fits[0].net
        wider = shop.network(memory, net.activation, net.sees_input, 2 * len(net.W))
        leader = selection.best([leader, wider])
    return Found(_at_length(shop, [shop.begun(leader)], linear), linear)


def with_any_memory(shop: Workshop, samples: Samples, frame: Frame) -> Found:
    samples, timings = rounded(samples), memories.timings(samples, frame)
    past = cache(lambda timing: Past(samples, frame, timing))

    @cache
    def memory(timing: Timing, hidden: int) -> Memory:
        return past(timing).memory(min(hidden, past(timing).most - 1))

    def ladder(timing: Timing) -> list[int]:
        return [hidden for hidden in HIDDEN_STATES if hidden < past(timing).most]

    def linear_models(timing: Timing) -> list[Candidate]:
        return selection.climb(ladder(timing), lambda k: shop.linear(memory(timing, k)), 4)

    # An unstable plant can be judged only a short way ahead. A causal fit may call for that, and
    # the best linear models under so short a horizon then say whether it was right to.
    shop.radius = max(shop.linear(memory(timings[0], 2)).radius, 1)
    leaders = selection.ranked(one for timing in timings for one in linear_models(timing))
    shop.radius = min(one.radius for one in leaders if one.error <= NEARLY * leaders[0].error)
    if shop.radius > 1 + 1 / shop.horizon:  # then the log is a closed loop's
        timings = [timing for timing in timings if not timing.feedthrough]
    projected = {timing: linear_models(timing) for timing in timings}
    refined = cache(lambda memory: shop.begun(shop.linear(memory)))
    shortlist = selection.ranked(one for ranked in projected.values() for one in ranked[:2])
    linear = selection.best(
        refined(one.memory) for one in _affordable(shop, shortlist[:FINALISTS], 0.1, 1)
    )
    if _linear_will_do(shop, linear):
        return Found([], linear)

    first_stage = cache(lambda memory: shop.network(memory, *RESTARTS[1]))

    def brief(memory: Memory) -> Candidate:
        """From stage 1, or from the linear model with idle neurons if that starts out better."""
        start, plain = first_stage(memory), shop.linear(memory)
        return shop.begun(start if start.error < plain.error else shop.widened(refined(memory)))

    def enough_states(timing: Timing) -> list[int]:
        errors = {one.memory.frame.hidden: one.error for one in projected[timing]}
        least = min(
            k for k, error in errors.items() if error <= TOO_FEW_STATES * min(errors.values())
        )
        return [
            hidden for hidden in ladder(timing) if hidden >= (least if least > FEW_STATES else 0)
        ]

    scouts = [
        first_stage(memory(timing, hidden))
        for timing in timings
        if projected[timing][0].error < TOO_FEW_STATES * shortlist[0].error
        for hidden in _affordable(shop, enough_states(timing)[:4], 0.3)
    ]
    timing = selection.best([linear, *scouts]).memory.timing
    orders = _affordable(shop, enough_states(timing), 0.45, at_least=1)
    tried = selection.climb(orders, lambda hidden: brief(memory(timing, hidden)), 2)
    hidden = tried[0].memory.frame.hidden
    for other in _affordable(
        shop, sorted({*timings, *memories.neighbours(timing)} - {timing}), 0.55
    ):
        tried.append(brief(memory(other, hidden)))
    chosen = selection.best(tried).memory
    for restart in _affordable(shop, [one for one in _restarts(shop) if one != RESTARTS[1]], 0.6):
        tried.append(shop.begun(shop.network(chosen, *restart)))
    return Found(_at_length(shop, selection.ranked(tried)[:FINALISTS], linear), linear)


def _at_length(shop: Workshop, field: list[Candidate], linear: Candidate) -> list[Candidate]:
    """All go on for a while. The leader then goes on with more data, and with more neurons."""
    iterations = shop.recipe.iterations
    if not _worth_more(shop, field[0]):
        return field
    field = [shop.continued(one, FEW_ROWS, iterations) for one in _affordable(shop, field, 0.7, 1)]
    leader, *others = selection.ranked(field)
    if _worth_more(shop, leader) and selection.best([linear, leader]) is leader:
        leader = shop.continued(leader, MANY_ROWS, 2 * iterations)
        if _worth_more(shop, leader) and shop.recipe.hidden is None:
            others.append(shop.continued(shop.widened(leader), MANY_ROWS, 2 * iterations))
    return selection.ranked([leader, *others])


def _restarts(shop: Workshop) -> list[tuple[str, bool]]:
    return list(islice(cycle(RESTARTS), shop.recipe.restarts or len(RESTARTS)))


def _linear_will_do(shop: Workshop, linear: Candidate) -> bool:
    return shop.recipe.hidden == 0 or (shop.recipe.fallback and linear.error < selection.EXACT)


def _worth_more(shop: Workshop, candidate: Candidate) -> bool:
    return candidate.error > selection.GOOD_ENOUGH and shop.budget.below(0.85)


def _affordable(shop: Workshop, options: list[T], share: float, at_least: int = 0) -> Iterator[T]:
    """The options in turn, for as long as less than this share of the budget is spent."""
    yield from options[:at_least]
    yield from takewhile(lambda _: shop.budget.below(share), options[at_least:])
