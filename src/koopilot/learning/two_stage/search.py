"""The search for the default model: the linear one to beat, then networks on its memories.

Every choice on the way is made by the rule in `selection`.
"""

from itertools import cycle, islice

import numpy as np

from koopilot.learning import selection
from koopilot.learning.linear import subspace
from koopilot.learning.linear.process import Process
from koopilot.learning.memory import ModelMemory, Tap, as_logged
from koopilot.learning.two_stage.candidates import Candidate, Design, new_layer
from koopilot.learning.two_stage.curvature import shows_curvature
from koopilot.learning.two_stage.fitted import Fit
from koopilot.learning.two_stage.schedule import FINALS, LINEAR, SCOUTING, SHORT_SCOUTING, raced
from koopilot.learning.two_stage.setting import Setting
from koopilot.learning.two_stage.training import Trainer

DESIGNS = (Design("swish", True), Design("sin", False), Design("sin", True), Design("swish", False))
PROBE = Design("sin", True, spread=1.5)  # these bend twice, and so see an odd curve too
HIDDEN_STATES = (0, 1, 2, 3, 4, 5, 7, 9, 13, 17, 25, 37, 49)
FEW_STATES, MOST_STATES = 5, 13  # that stand in for no long dead time; that a network can afford
# Validation tells models apart only roughly. Within so many times the best linear error the process
# model is taken, since its few parameters give the better gain and settling time.
PREFERRED = 1.15
LATE = 1.1  # a linear model takes a curve for a delay, so a dead time must gain this much
FAR_BEHIND = 3.0  # if more states make the linear model this much better, no network makes it up


def search(setting: Setting, process: Process | None) -> tuple[Candidate, Candidate | None]:
    """The best linear model, and the best lifted one if the log gives a reason to try any.

    With a process model the memory is searched for. Without, it is the one that the user gave.
    """
    field, bases = list[Candidate](), list[Candidate]()
    if process:
        field, bases = _linear_models(setting, process)
    linear, *others = raced(field or [_begun(setting, as_logged(setting.record.scaled))], LINEAR)
    linear = next((one for one in others if one.process and _will_do(one, linear)), linear)

    recipe, needless = setting.recipe, linear.free_error < selection.EXACT
    if recipe.hidden == 0 or (recipe.fallback and (needless or not setting.excitation.rich)):
        return linear, None
    field = _on_any_memory(linear, bases) if bases else _on_given_memory(setting)
    if field and (not recipe.fallback or min(one.error for one in field) < linear.error):
        field = [raced(heat, FINALS)[0] for heat in _heats(field)]
    return linear, selection.best(field) if field else None


def pays(lifted: Candidate, linear: Candidate) -> bool:
    """Beside a process model any network is huge, so a clear gain counts whatever the sizes."""
    clear = not linear.setting.wary and PREFERRED * lifted.error < linear.error
    return clear or selection.merit(lifted) < selection.merit(linear)


def _heats(field: list[Candidate]) -> list[list[Candidate]]:
    """Under feedback, neurons that see the input get ahead early by learning the controller.

    So those that do not are trained to the end too, and only then compared.
    """
    blind = [one for one in field if not one.design.sees_input]
    if not (
        blind and field[0].setting.excitation.feedback and selection.best(field).design.sees_input
    ):
        return [field]
    return [blind, [one for one in field if one.design.sees_input]]


def _will_do(process: Candidate, leader: Candidate) -> bool:
    """Down at the sensors' noise, a filter that was tuned with more luck is no reason to lose."""
    if process.size > leader.size:
        return False
    if process.setting.explained and process.setting.wary:
        margin = PREFERRED**selection.THREEFOLD
        return (
            process.error < margin * leader.error
            or process.free_error < PREFERRED * leader.free_error
        )
    return process.error < PREFERRED * leader.error


def _linear_models(setting: Setting, process: Process) -> tuple[list[Candidate], list[Candidate]]:
    """All of them, and those on whose memory a network may be tried, the smallest first."""
    record, first = setting.record, []
    if process.steerable:
        first = [Candidate.of_process(setting, process, setting.folds)]
        if not setting.excitation.rich:
            return first, first
    prompt = tuple(Tap(i, -process.lead) for i in range(record.frame.p))
    pasts = (
        subspace.Past(record, taps, stride)
        for taps in dict.fromkeys([prompt, process.taps()])
        for stride in subspace.strides(record)
    )
    # Many equal modes may gain little from any order short of their own, so all are tried.
    ladders = [
        [_begun(setting, past.memory(hidden)) for hidden in HIDDEN_STATES if hidden < past.most]
        for past in pasts
    ]

    def promise(ladder: list[Candidate]) -> float:
        late = ladder[0].memory.taps != prompt
        return min(one.error for one in ladder[: FEW_STATES + 1]) * (LATE if late else 1)

    # The readings alone may be state enough, behind an apparent dead time.
    plain = _begun(setting, subspace.Past(record, process.taps(most_poles=1), 1).memory(0))
    lowest, *higher = min(ladders, key=promise)
    bases = [*first, selection.best([lowest, plain]), *higher]
    return [*first, plain, *(one for ladder in ladders for one in ladder)], bases


def _on_given_memory(setting: Setting) -> list[Candidate]:
    """Stage 1 ranks these well enough. Only an error that is left calls for a larger network."""
    memory, field = as_logged(setting.record.rounded), list[Candidate]()
    for design in sorted(_designs(setting), key=lambda design: design.sees_input):
        if design.sees_input and field and selection.best(field).free_error < selection.GOOD_ENOUGH:
            return [selection.best(field)]
        field.append(_begun(setting, memory, design))
    leader = selection.best(field)
    if leader.free_error > selection.GOOD_ENOUGH and setting.may_widen:
        field.append(_begun(setting, memory, leader.design._replace(neurons=2 * leader.neurons)))
    return [selection.best(field)]


def _on_any_memory(linear: Candidate, bases: list[Candidate]) -> list[Candidate]:
    """Networks after their scouting: one design on each memory, then each design on the best."""
    setting = linear.setting
    scout, *others = _designs(setting)
    near = [
        one.memory.hidden
        for one in bases
        if min(one.error / linear.error, one.free_error / linear.free_error) < FAR_BEHIND
    ]
    most = MOST_STATES
    if linear.process and setting.explained:
        # Further states would only learn the drift, and other ones would move a pole off 1.
        most, bases = linear.memory.hidden, bases[:1] if linear.memory.integrating else bases
    bases = [one for one in bases if min(near, default=np.inf) <= one.memory.hidden <= most]
    if not bases:
        return []
    probe = PROBE._replace(sees_input=setting.excitation.graded)
    testable = setting.recipe.fallback and setting.record.noise.all()
    if testable and not shows_curvature(selection.best(bases[:2]), probe):
        return []

    def scouted(base: Candidate, design: Design = scout) -> Candidate:
        """From stage 1, or from the linear model with idle neurons if that starts out better."""
        start = _begun(setting, base.memory, design)
        if setting.free_operator and base.error <= start.error:
            start = base.with_neurons(design)
        return raced([start], SHORT_SCOUTING if setting.short else SCOUTING)[0]

    field = [scouted(one) for one in bases if one.process]
    field += selection.climb([one for one in bases if not one.process], scouted)
    if setting.recipe.fallback and min(one.error for one in field) > linear.error:
        return field
    best = next(one for one in bases if one.memory is selection.best(field).memory)
    return field + [scouted(best, design) for design in others]


def _designs(setting: Setting) -> list[Design]:
    """The recipe has the last word.

    Under feedback the input is all but a function of the state, so the first neurons do not see it.
    """
    recipe, graded = setting.recipe, setting.excitation.graded
    designs = cycle(DESIGNS[::-1] if setting.excitation.feedback else DESIGNS)
    return [
        design._replace(
            activation=design.activation if recipe.activation == "auto" else recipe.activation,
            sees_input=design.sees_input and graded
            if recipe.inputs == "auto"
            else bool(recipe.inputs),
        )
        for design in islice(designs, recipe.restarts or len(DESIGNS))
    ]


def _begun(setting: Setting, memory: ModelMemory, design: Design | None = None) -> Candidate:
    """Stage 1, and the projection that stage 2 starts from. With no design, a linear model."""

    def start(trainer: Trainer) -> Fit:
        fit = trainer.first_stage(design and new_layer(trainer, design))
        again = setting.two_stages and not (memory.hidden and setting.free_operator)
        return trainer.projected(fit) if again else fit

    return Candidate.of(setting, memory, start, setting.folds)
