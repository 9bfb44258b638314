"""The winner's doubt: what equally plausible models say, and a few of them to keep."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning import evidence, selection
from koopilot.learning.assembly import annotated
from koopilot.learning.doubt import DISAGREE, DRAWS, Doubt, Draw
from koopilot.learning.linear import posterior as transfers
from koopilot.learning.linear.process import Process
from koopilot.learning.linear.realisation import Realisation
from koopilot.learning.memory import earliest_ages
from koopilot.learning.two_stage.candidates import LONG, Candidate
from koopilot.learning.two_stage.conversion import as_model
from koopilot.learning.two_stage.posterior import Posterior, tangents
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.training import Trainer
from koopilot.model.model import Model

SHARE = 1e-6  # of the way to a draw, over which a network's response is linear in its weights
POOL = 10  # whole draws, from which the rivals are chosen
LEAKS = 0.1  # the most that an integrator may lose of its level while the output swings
ROWS = 5000  # from which the loss's curvature is taken


def with_doubt(
    model: Model, raw: Model, final: Candidate, process: Process | None, radius: float | None
) -> Model:
    """`raw` is the model before it was moved to its equilibrium."""
    if final.process:
        doubt, rivals = _of_process(final, final.process)
    else:
        frame, moved = raw.frame, model.frame
        s = ((frame.starts[0] - moved.starts[0]) / frame.s_scale)[: final.fits[0].net.frame.m]
        v = ((moved.u_eq - frame.u_eq) / frame.u_scale)[[tap.input for tap in final.memory.taps]]
        doubt, rivals = _of_network(final, np.r_[s, v], process, radius)
    model = replace(model, characteristics=doubt.characteristics())
    model = replace(model, second=rivals[0], further=tuple(rivals[1:]))
    disagreement, notices = doubt.disagreement(), []
    if disagreement > DISAGREE:
        share = f"{disagreement:.0%}" if disagreement < 1 else "over 100%"
        told = f"equally plausible models differ by {share} in their step responses"
        notices = evidence.input_warning([told, *evidence.input_flaws(doubt.record)])
    elif evidence.inputs_tied(doubt.record):  # the draws keep to one way of sharing them out
        notices = evidence.input_warning(evidence.input_flaws(doubt.record))
    return annotated(
        model, *notices, choices=model.training.choices | {"disagreement": disagreement}
    )


def in_doubt(model: Model) -> bool:
    return model.training.choices.get("disagreement", 0) > DISAGREE


def _of_process(final: Candidate, process: Process) -> tuple[Doubt, list[Model]]:
    setting, record, rivals = final.setting, final.setting.record, []
    draws = process.draws(DRAWS, setting.rng)
    linear = [list(map(transfers.tangent, draw)) for draw in draws]
    doubt = Doubt(record, list(map(transfers.tangent, process.on_all_data)), linear)
    for k in doubt.most_unlike(linear):
        realised = Realisation(draws[k], record.rounded, process.lead)
        fit = Trainer(setting, realised.memory, None).given(realised.operator(draws[k]))
        rivals.append(as_model(fit.net, fit.visited, record.frame, realised.memory.taps, None))
    return doubt, rivals


def _of_network(
    final: Candidate, rest: Array, process: Process | None, radius: float | None
) -> tuple[Doubt, list[Model]]:
    setting, (trainer,), (fit,), taps = final.setting, final.trainers, final.fits, final.memory.taps
    record, filtered = setting.record, setting.recipe.disturbance
    point = trainer.point(
        replace(fit, prior=trainer.prior(fit)), final.effort(filtered, LONG, ROWS, 1)
    )
    posterior = Posterior(point, len(trainer.parts[0]), setting.rng)

    # Hidden states can stand in for a dead time, so the process models say what else it may be.
    own = np.tile(np.maximum(earliest_ages(taps), 0.0), (record.frame.n, 1))
    others = [own] * DRAWS
    if process:
        others = [
            np.array([one.delays for one in draw]) for draw in process.draws(DRAWS, setting.rng)
        ]
    counts = _integrators(final, tangents(fit.net, taps, rest, own)[0].A, process)

    def at_rest(net: Predictor, late: Array = own) -> Draw:
        found = zip(tangents(net, taps, rest, late), counts, strict=True)
        return [tangent._replace(integrators=count) for tangent, count in found]

    nearby = zip(posterior.nearby(DRAWS, SHARE), others, strict=True)
    draws = [at_rest(net, own + SHARE * (late - own)) for net, late in nearby]
    doubt, pool = Doubt(record, at_rest(fit.net), draws, SHARE), posterior.plausible(POOL)
    chosen = doubt.most_unlike(list(map(at_rest, pool)))
    return doubt, [as_model(pool[k], fit.visited, record.frame, taps, radius) for k in chosen]


def _integrators(final: Candidate, A: Array, process: Process | None) -> list[int]:
    """For each output, those of the process model, as far as A has poles all but at 1."""
    record, distances = final.setting.record, np.abs(np.linalg.eigvals(A) - 1)
    if process is None:  # a pole that is exactly 1 is then known to be a lone output's
        exact = min(int(np.sum(distances < selection.EXACT)), 2)
        return [exact if record.frame.n == 1 else 0] * record.frame.n
    return [
        min(one.form.integrators, int(np.sum(distances * swing < LEAKS)))
        for one, swing in zip(process.transfers, record.swings, strict=True)
    ]
