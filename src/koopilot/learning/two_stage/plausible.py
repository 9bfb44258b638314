"""The winner's uncertainty: what samples from its posterior say, and a few of them to keep."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning import evidence
from koopilot.learning.assembly import annotated
from koopilot.learning.linear import posterior as transfers
from koopilot.learning.linear.process import Process
from koopilot.learning.linear.realisation import Realisation
from koopilot.learning.structure import earliest_ages
from koopilot.learning.two_stage import families, stage2
from koopilot.learning.two_stage.candidates import PROCESS, Candidate
from koopilot.learning.two_stage.conversion import as_model
from koopilot.learning.two_stage.findings import if_stable
from koopilot.learning.two_stage.halving import FINISHING, TRAINING
from koopilot.learning.two_stage.posterior import Posterior, linearisations
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.problem import CHARACTERISTIC_TIMES, Split
from koopilot.learning.uncertainty import DISAGREE, DRAWS, Draw, Uncertainty
from koopilot.model.model import Model

SHARE = 1e-6  # of the way to a sample, over which a network's response is linear in its weights
POOL = 10  # whole samples, from which those to keep are chosen


def with_uncertainty(
    model: Model, raw: Model, final: Candidate, process: Process | None, radius: float
) -> Model:
    """`raw` is the model before it was moved to its equilibrium."""
    if process and final.family == PROCESS:
        found = _of_process(final, process)
    else:
        frame, moved = raw.frame, model.frame
        s = ((frame.starts[0] - moved.starts[0]) / frame.s_scale)[: final.fits[0].net.frame.m]
        v = ((moved.u_eq - frame.u_eq) / frame.u_scale)[[tap.input for tap in final.structure.taps]]
        found = _of_predictor(final, np.r_[s, v], process, if_stable(final, radius))
    if found is None:
        return annotated(model, "The model is too large for its uncertainty to be worked out.")
    uncertainty, samples = found
    model = replace(model, characteristics=uncertainty.characteristics())
    model = replace(model, second=samples[0], further=tuple(samples[1:]))
    record, disagreement, notices = final.problem.record, uncertainty.disagreement(), []
    if disagreement > DISAGREE:
        share = f"{disagreement:.0%}" if disagreement < 1 else "over 100%"
        told = f"equally plausible models differ by {share} in their step responses"
        notices = evidence.input_warning([told, *evidence.input_flaws(record)])
    elif evidence.inputs_tied(record):  # the samples keep to one way of sharing them out
        notices = evidence.input_warning(evidence.input_flaws(record))
    facts = {"disagreement": disagreement}
    if count := max(one.poles_at_1 for one in uncertainty.best):
        facts["integrators"] = float(count)
    return annotated(model, *notices, choices=model.training.choices | facts)


def _of_process(final: Candidate, process: Process) -> tuple[Uncertainty, list[Model]] | None:
    problem, record, kept = final.problem, final.problem.record, []
    draws = process.draws(DRAWS, problem.rng)
    linear = [list(map(transfers.linearisation, draw)) for draw in draws]
    found = Uncertainty(record, list(map(transfers.linearisation, process.on_all_data)), linear)
    for k in found.most_unlike(linear):
        realised = Realisation(draws[k], record.rounded, process.lead)
        fit = families.given(realised.operator(draws[k]), Split(problem, realised.structure, None))
        kept.append(as_model(fit, None))
    return found, kept


def _of_predictor(
    final: Candidate, rest: Array, process: Process | None, radius: float | None
) -> tuple[Uncertainty, list[Model]] | None:
    problem, fit, taps = final.problem, final.validations[0].fit, final.structure.taps
    record = problem.record
    descent = stage2.Descent(problem.recipe.disturbance, stage2.LONG, FINISHING.rows, 1)
    if not (descent := stage2.affordable(fit, descent, fit.prior.size)).iterations:
        return None
    descent = descent._replace(rows=min(descent.rows, TRAINING.rows))
    posterior = Posterior(stage2.evaluation(fit, descent), problem.rng)

    # Hidden states can stand in for a dead time, so the process models say what else it may be.
    own = np.tile(np.maximum(earliest_ages(taps), 0.0), (record.frame.n, 1))
    others = [own] * DRAWS
    if process:
        others = [
            np.array([one.delays for one in draw]) for draw in process.draws(DRAWS, problem.rng)
        ]
    steps = min(
        max(problem.horizon, CHARACTERISTIC_TIMES * int(record.characteristic_times.max())),
        record.samples.longest,
    )
    best = [one.with_integrators(steps) for one in linearisations(fit.net, taps, rest, own)]
    for i, transfer in enumerate(process.transfers if process else ()):
        # A larger model leaks a little to follow a curve, where the likelihood found an integrator.
        if (count := transfer.form.integrators) > best[i].poles_at_1:
            leaky = best[i].with_integrators(int(record.characteristic_times[i]), count)
            best[i] = leaky._replace(least_rate=best[i].least_rate)

    def at_rest(net: Predictor, late: Array = own) -> Draw:
        pairs = zip(linearisations(net, taps, rest, late), best, strict=True)
        return [b._replace(A=a.A, B=a.B, dead_times=a.dead_times) for a, b in pairs]

    nearby = zip(posterior.nearby(DRAWS, SHARE), others, strict=True)
    draws = [at_rest(net, own + SHARE * (late - own)) for net, late in nearby]
    found, pool = Uncertainty(record, best, draws, SHARE), posterior.plausible(POOL)
    chosen = found.most_unlike(list(map(at_rest, pool)))
    return found, [as_model(replace(fit, net=pool[k]), radius) for k in chosen]
