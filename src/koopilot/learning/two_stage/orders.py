"""Shared networks on the states of linear models: which order, and then which design."""

from dataclasses import replace
from functools import partial

from koopilot.learning import selection
from koopilot.learning.linear.mass import as_a_mass
from koopilot.learning.linear.process import Process
from koopilot.learning.structure import Tap
from koopilot.learning.two_stage import entries, families, halving
from koopilot.learning.two_stage.candidates import LINEAR, Candidate
from koopilot.learning.two_stage.families import Design
from koopilot.learning.two_stage.problem import Problem

MOST_STATES = 13  # hidden ones, that stage 2 can afford under a network


def shared_networks(
    linear: list[Candidate], to_beat: Candidate, process: Process
) -> list[Candidate]:
    """Those that improve on their linear model: one design on each, then the others on the best.

    A linear model may spend states on a curve, so the orders are tried from the lowest. But no
    network makes up for a mode that it lacks. So if those fail, they are tried from the order that
    a linear model needs.
    """
    problem, leader = to_beat.problem, selection.best(linear)
    first, *others = entries.designs(problem)
    measured = [one for one in linear if one.family == LINEAR and not one.structure.hidden]
    bases, orders = [selection.choice(measured)], _by_order(linear)
    # With more outputs, the process model has each mode many times.
    if problem.record.frame.n == 1 and process.steerable:
        bases += process_bases(problem, process)
    networks, tried = {base: network_on(base, first) for base in bases}, dict[int, Candidate]()
    for ladder in (orders, [k for k in orders if not halving.out(orders[k], leader)]):
        idle = 0
        for order in ladder if leader.linear else ():
            if idle == halving.PATIENCE or halving.good_enough(networks.values()):
                break
            if order not in tried:
                base = _simplest(orders[order])
                networks[base] = tried[order] = network_on(base, first)
            leader, before = selection.best([leader, tried[order]]), leader
            idle = idle + 1 if leader is before else 0
    gained = {
        network: base for base, network in networks.items() if selection.behind(base, network)
    }
    field = list(gained if problem.recipe.fallback else networks.values())
    if halving.good_enough(field) or halving.out(gained, to_beat):
        return field
    # A state that the plant lacks has dynamics that no data pin down, and a loop may excite them.
    base = gained[selection.smallest_within(1, gained)]
    return field + [network_on(base, design) for design in others]


def process_bases(problem: Problem, process: Process) -> list[Candidate]:
    """Linear models on a single output's states: the process model's, and a mass's."""
    structures = process.realisation.structure, as_a_mass(process)
    return [entries.linear(problem, structure) for structure in structures]


def integrating_networks(problem: Problem, process: Process) -> list[Candidate]:
    """One design on each base that cannot read the output's level, then the others on the better.

    A network that read it would move the pole off 1, and drift without bound. These get no
    extrapolation bounds, so all use the first activation: swish, which goes straight on beyond the
    data. Designs that are then alike differ in their random starts.
    """
    first, *others = entries.designs(problem)
    networks = {network_on(base, first): base for base in process_bases(problem, process)}
    base = networks[selection.best(networks)]
    others = [one._replace(activation=first.activation) for one in others]
    return [*networks, *(network_on(base, design) for design in others)]


def network_on(base: Candidate, design: Design) -> Candidate:
    """From stage 1, or from the linear model plus neurons of zero weight if that is better."""
    fresh = entries.shared(base.problem, base.structure, design)
    if fresh.trainable and selection.best([base, fresh]) is base:
        fresh = replace(fresh, fits=base.each(partial(families.widened, design)).fits)
    return halving.briefly_trained(fresh)


def _by_order(linear: list[Candidate]) -> dict[int, list[Candidate]]:
    """For each number of hidden states, the best subspace model with each set of dead times."""
    orders: dict[int, dict[tuple[Tap, ...], Candidate]] = {}
    for one in selection.ranked(linear):
        if one.family == LINEAR and 0 < one.structure.hidden <= MOST_STATES:
            orders.setdefault(one.structure.hidden, {}).setdefault(one.structure.taps, one)
    return {order: list(orders[order].values()) for order in sorted(orders)}


def _simplest(field: list[Candidate]) -> Candidate:
    """A linear model may take a curve for a delay, so a dead time must gain much.

    Cut to a low order, a subspace model is rough, and a dead time makes up for that too. So it must
    still gain as much after stage 2.
    """
    if halving.out([min(field, key=lambda one: one.size)], selection.best(field)):
        field = [halving.briefly_trained(one) for one in field]
    return selection.smallest_within(halving.OUT, field)
