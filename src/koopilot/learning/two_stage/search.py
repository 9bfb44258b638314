"""Which candidates are tried: linear models of every structure, then nonlinear ones on the best."""

from dataclasses import replace
from functools import partial

from koopilot.learning import selection
from koopilot.learning.linear import subspace
from koopilot.learning.linear.process import Process
from koopilot.learning.recipe import open_design
from koopilot.learning.structure import Structure, Tap, as_logged, tapped
from koopilot.learning.two_stage import entries, families, halving, orders
from koopilot.learning.two_stage.candidates import ARX, PROCESS, SHARED, Candidate
from koopilot.learning.two_stage.curvature import shows_curvature
from koopilot.learning.two_stage.problem import Problem
from koopilot.learning.two_stage.validation import warm_up

HIDDEN_STATES = (1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 37, 49)
DELAYS = (0, 1, 2, 3, 5, 9, 15)
LOW_ORDERS = 4  # the first so many of those are tried with a polynomial too


def linear_models(problem: Problem, process: Process | None) -> list[Candidate]:
    """With a process model the structure is searched for. Without, it is the user's."""
    record = problem.record
    if process is None:
        return halving.survivors(
            [entries.linear(problem, as_logged(record.scaled))], halving.LINEAR_MODELS
        )
    field = [entries.process_model(problem, process)] if process.steerable else []
    if field and not problem.excitation.rich:
        return field
    prompt = tuple(Tap(i, -process.lead) for i in range(record.frame.p))
    field += [entries.linear(problem, one, ARX) for one in _with_delays(problem, prompt)]
    for taps in dict.fromkeys([prompt, process.taps]):
        field.append(entries.linear(problem, subspace.Past(record, taps, 1).structure(0)))
        for past in (subspace.Past(record, taps, stride) for stride in subspace.strides(record)):
            # Many equal modes may gain little from any order short of their own, so all are tried.
            counts = [hidden for hidden in HIDDEN_STATES if hidden < past.most]
            structures = [past.structure(hidden, problem.folds[0]) for hidden in counts]
            field += [entries.linear(problem, one) for one in structures]
    return halving.survivors(field, halving.LINEAR_MODELS)


def on_measured_states(problem: Problem, structure: Structure) -> list[Candidate]:
    """Stage 1 ranks these well enough, and the simpler ones, that do not see the input, go first.

    A short record's likely winner goes before them. While they are dropped with that, one
    design of each kind will do.
    """
    sparse = entries.sparse(problem, structure) if problem.short else []
    shared, kind = list[Candidate](), None
    for design in sorted(entries.designs(problem), key=lambda design: design.sees_input):
        if design.sees_input and halving.good_enough(shared):
            break
        if not (sparse and design.sees_input == kind and halving.out(shared, sparse[0])):
            shared.append(entries.shared(problem, structure, design))
        kind = design.sees_input
    if halving.good_enough(shared):
        return halving.survivors(sparse + shared, halving.POLISHING)
    sparse = sparse or entries.sparse(problem, structure)
    return _finished(sparse + shared + entries.polynomials(problem, structure))


def on_any_structure(linear: list[Candidate], process: Process) -> list[Candidate]:
    """Models of one step on the readings and their delays, and networks on hidden states."""
    problem, arx = linear[0].problem, [one for one in linear if one.family == ARX]
    if problem.recipe.fallback and problem.record.noise.all() and not _curved(linear):
        return []
    if process.realisation.structure.integrating and process.explains_all:
        field = orders.integrating_networks(problem, process)
    else:
        low = arx[:LOW_ORDERS]
        field = [one for base in low for one in entries.polynomials(problem, base.structure)]
        structure = selection.choice(field or low[:1]).structure
        field += map(halving.briefly_trained, entries.sparse(problem, structure))
        if not halving.good_enough(field):
            field += orders.shared_networks(linear, selection.best(linear + field), process)
    hopeless = halving.out([one for one in field if one.trainable], selection.best(linear + field))
    if halving.good_enough(field) or (problem.recipe.fallback and hopeless):
        return field
    return _finished(field)


def _curved(linear: list[Candidate]) -> bool:
    """A process model's disturbance is the best fitted, and so is least taken for a curve.

    Any other may hide a curve among its many states, so a low order is tested too.
    """
    problem = linear[0].problem
    tested = [one for one in linear if one.family == PROCESS and problem.record.frame.n == 1]
    if not tested or tested[0].structure.hidden > orders.MOST_STATES:
        tested = [
            selection.choice(
                one for one in linear if one.structure.hidden <= most and one.family != ARX
            )
            for most in (orders.MOST_STATES, 1)
        ]
    return any(shows_curvature(one, problem.excitation.graded) for one in tested)


def _finished(field: list[Candidate]) -> list[Candidate]:
    """A long record has more rows to finish on, and can tell if twice the neurons do better."""
    problem = field[0].problem
    if problem.short:
        return halving.survivors(
            field, halving.TRAINING._replace(windows=halving.FINISHING.windows)
        )
    field = halving.survivors(field, halving.TRAINING, halving.FINISHING)
    leader = selection.best(field)
    may_widen = leader.family == SHARED and leader.descent and open_design(problem.recipe)
    if halving.good_enough(field) or not may_widen:
        return field
    net = leader.fits[0].net
    design = families.Design(net.layer.activation, net.sees_input, net.layer.size)
    return [
        *field,
        halving.trained(leader.each(partial(families.widened, design)), halving.FINISHING),
    ]


def _with_delays(problem: Problem, taps: tuple[Tap, ...]) -> list[Structure]:
    """As many as the data and a warm-up allow. With any, an angle would not be periodic."""
    record = problem.record
    samples = replace(record.rounded, u=tapped(record.rounded, taps))
    by_data = len(samples) // (subspace.READINGS_PER_WEIGHT * (record.frame.n + len(taps)))
    most = (
        0 if record.frame.turns else min(by_data, *map(warm_up, problem.splits(as_logged(samples))))
    )
    return [Structure(replace(samples, delays=delays), taps) for delays in DELAYS if delays <= most]
