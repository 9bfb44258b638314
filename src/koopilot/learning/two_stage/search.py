"""The search for the default model: the memory, then brief networks, then the best at length.

Every choice on the way is made by the rule in `selection`.
"""

from dataclasses import replace
from typing import NamedTuple

from koopilot.data.samples import Samples
from koopilot.learning import selection
from koopilot.learning.learner import rounded
from koopilot.learning.two_stage import memory as memories
from koopilot.learning.two_stage.candidate import Candidate
from koopilot.learning.two_stage.memory_search import MemorySearch
from koopilot.learning.two_stage.workshop import FEW_ROWS, MANY_ROWS, Workshop
from koopilot.model.frame import Frame

FINALISTS = 3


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
    designs = shop.designs
    leader = selection.best(shop.network(memory, *one) for one in designs if not one.sees_input)
    if shop.worth_more(leader):
        larger = [shop.network(memory, *one) for one in designs if one.sees_input]
        leader = selection.best([leader, *larger])
    if shop.worth_more(leader) and shop.recipe.hidden is None:
        net = leader.fits[0].net
        wider = shop.network(memory, net.activation, net.sees_input, 2 * len(net.W))
        leader = selection.best([leader, wider])
    return Found(_at_length(shop, [shop.begun(leader)], linear), linear)


def with_any_memory(shop: Workshop, samples: Samples, frame: Frame) -> Found:
    search = MemorySearch(shop, samples, frame)
    for one in shop.budget.allows(search.shortlist[:FINALISTS], 0.1, at_least=1):
        search.refined(one.memory)
    if _linear_will_do(shop, search.linear):
        return Found([], search.linear)
    tried = search.with_hidden_states()
    tried += search.simpler(selection.best(tried))
    if shop.short and not frame.turns:
        tried += search.with_recent_readings()
    finalists = selection.ranked(tried)[:FINALISTS]
    return Found(_at_length(shop, finalists, search.linear), search.linear)


def _at_length(shop: Workshop, field: list[Candidate], linear: Candidate) -> list[Candidate]:
    """All go on for a while. The leader then goes on with more data, and with more neurons."""
    iterations = shop.recipe.iterations
    if not shop.worth_more(field[0]):
        return field
    field = [shop.continued(one, FEW_ROWS, iterations) for one in shop.budget.allows(field, 0.7, 1)]
    leader, *others = selection.ranked(field)
    if shop.worth_more(leader) and selection.best([linear, leader]) is leader:
        leader = shop.continued(leader, MANY_ROWS, 2 * iterations)
        if shop.worth_more(leader) and shop.recipe.hidden is None:
            wider = shop.continued(shop.widened(leader), MANY_ROWS, 2 * iterations)
            if wider.error * selection.price(wider) < leader.error:  # idle neurons cost time too
                others.append(wider)
    return selection.ranked([leader, *others])


def _linear_will_do(shop: Workshop, linear: Candidate) -> bool:
    return shop.recipe.hidden == 0 or (shop.recipe.fallback and linear.error < selection.EXACT)
