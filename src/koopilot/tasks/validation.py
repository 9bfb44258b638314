"""Whether the model of a log deserves trust, and if not, what is wrong with the log.

With no simulator, a loop can only be run on the model. So the verdict has to cover the model too.
"""

from itertools import product

import numpy as np

from koopilot.checks import Index
from koopilot.data.direction import LEADS, drives, lead, moves, runs_by_itself
from koopilot.data.feedback import holds_one_set_point
from koopilot.data.table import bare
from koopilot.data.trajectories import Trajectories
from koopilot.model.characteristics import Characteristic
from koopilot.model.model import Predictor
from koopilot.tasks.open_loop import after_rest
from koopilot.tasks.skill import SHORTEST, Skill, skill
from koopilot.tasks.task import Check, Result, Scenario

# The marks were chosen on random plants and logs: see scripts/benchmark_verdicts.py.
SKILL = 0.6  # of the error of "nothing changes"
TRAVEL = 0.3  # standard deviations that an output must move in a run, for a forecast to count
GAIN_RATIO = 2.0  # between the ends of its interval. A loop's gain margin is about that
BACKWARDS, SUSPECT = -1.0, -0.3  # by `drives`: enough to refuse a log, and to explain a failure
LONGER_TEST = "Record a longer test, with larger steps, and hold each until the output has settled"


def validate(model: Predictor, scenario: Scenario, outputs: Index, gains: bool) -> Result:
    """The checks on these outputs, the likeliest cause of a failure first."""
    data = scenario.training
    if data is None:
        return Result()
    k = scenario.first_forecast(model)
    records = scenario.records.values() if scenario.held_out else [after_rest(data, k)]
    found = [skill(model, record, k) for record in records]
    ratios = np.array([one.ratio for one in found])
    record, output = np.unravel_index(ratios[:, outputs].argmax(), (len(found), len(outputs)))
    checks = [_prediction(data, scenario, found[record], int(outputs[output]), outputs)]
    checks += _gains(model, outputs, moves(data.inputs) < 2, scenario.held_out) if gains else []
    failed = not all(check.passed for check in checks)
    metrics = {"horizon_error_ratio": float(ratios[:, outputs].max())}
    direction = _direction(data, outputs, SUSPECT if failed else BACKWARDS)
    return Result(checks=(*_excitation(data), *direction, *checks), metrics=metrics)


def _excitation(data: Trajectories) -> list[Check]:
    """Only a failure is worth telling."""
    for j, i in product(range(data.p - data.disturbances), range(data.n)):
        if holds_one_set_point([u[:, j] for u in data.inputs], [x[:, i] for x in data.states]):
            u, y = bare(data.input_names[j]), bare(data.state_names[i])
            found = f"a controller held {y} at one set point with {u}, so the log shows only that"
            remedy = "The set point has to move: record a log in which it steps"
            return [Check("The log shows the plant, and not its controller", found, False, remedy)]
    return []


def _direction(data: Trajectories, outputs: Index, mark: float) -> list[Check]:
    """Only a failure is worth telling."""
    if max(map(len, data.states)) < 2 * SHORTEST:  # too short to show what leads
        return []
    scores = {
        (j, i): drives([u[:, j] for u in data.inputs], [x[:, i] for x in data.states])
        for j, i in product(range(data.p - data.disturbances), outputs.tolist())
        if not runs_by_itself([u[:, j] for u in data.inputs])
    }
    if not scores or min(scores.values()) > mark:
        return []
    j, i = min(scores, key=scores.__getitem__)
    u, y = data.input_names[j], data.state_names[i]
    found = f"{y} moves first and {u} follows it, so the columns seem to be swapped"
    remedy = f"Swap them: put {bare(y)} in `inputs` and {bare(u)} in `states`"
    return [Check("The inputs drive the outputs", found, False, remedy)]


def _prediction(
    data: Trajectories, scenario: Scenario, found: Skill, i: int, judged: Index
) -> Check:
    what = "The model predicts " + (
        "data that it was not trained on" if scenario.held_out else "the log"
    )
    name, span = data.state_names[i], scenario.duration(found.horizon[i] * data.dt)
    if found.horizon[i] < SHORTEST:
        cut = max(map(len, scenario.records.values())) > 1
        remedy = "Record longer runs, or give `resample` if gaps have cut the log up"
        complaint = "the runs are too short to test a model on: after a `warmup` of "
        complaint += f"{scenario.warmup} samples, they allow forecasts of only {span}"
        return Check(what, complaint, False, remedy if cut else LONGER_TEST)
    if found.travel[i] < TRAVEL:
        still = f"{name} moves by only {found.travel[i]:.2f} standard deviations in a test run"
        return Check(what, f"{still}, which shows nothing", False, LONGER_TEST)
    told = (
        f"{span} ahead, the model's error in {name} is {found.ratio[i]:.0%} of that of "
        f'"nothing changes", where {SKILL:.0%} is allowed'
    )
    if found.ratio[i] <= SKILL:
        return Check(what, told, True)
    if not np.isfinite(found.ratio[i]):
        told = f"the model's prediction of {name} diverges"
    effect = [x[:, i] for x in data.states]
    driven = any(lead([u[:, j] for u in data.inputs], effect) > LEADS for j in range(data.p))
    if (found.ratio[judged] <= SKILL).any():
        remedy = f"Drop {bare(name)} from `states`, or add the column that drives it to `inputs`"
    elif not driven:
        remedy = f"No input seems to move {bare(name)}: put the column that does in `inputs`"
    else:
        remedy = LONGER_TEST
    return Check(what, told, False, remedy)


def _gains(model: Predictor, outputs: Index, one_step: bool, held_out: bool) -> list[Check]:
    """Each input must have a known effect on some output. So must some input on a tracked output.

    Where all of several outputs count, one may be a speed, whose static gain is rightly zero.
    An unstable plant never settles at its static gain, so there a held-out forecast has to do.
    """
    frame, what = model.frame, "The gain's sign and size are settled"
    inputs = frame.input_names[: frame.settable]
    pairs = [one for one in getattr(model, "characteristics", ()) if one.input in inputs]
    if not pairs or (held_out and not any(one.settles or one.integrators for one in pairs)):
        return []
    tracked = [frame.state_names[i] for i in outputs] if len(outputs) <= len(inputs) else []
    groups = [[one for one in pairs if one.output == name] for name in tracked]
    groups += [[one for one in pairs if one.input == name] for name in inputs]
    best = [min(group, key=_uncertainty) for group in groups]
    worst = max(best, key=_uncertainty)
    gain = f"the gain from {worst.input} to {worst.output} is {worst.gain}{worst.per}"
    if one_step and (worst.integrators or not worst.settles):
        found = f"the log ends before {worst.output} has settled, so it shows no gain"
        return [Check(what, found, False, f"{LONGER_TEST}. If it never does, step the input back")]
    if _uncertainty(worst) <= GAIN_RATIO:
        return [Check(what, gain, True)]
    unknown = "size" if np.isfinite(_uncertainty(worst)) else "sign"
    remedy = f"Record larger steps of {bare(worst.input)} alone" if inputs[1:] else LONGER_TEST
    return [Check(what, f"the log leaves the {unknown} of the gain open: {gain}", False, remedy)]


def _uncertainty(one: Characteristic) -> float:
    """The ratio of the ends of the gain's interval, or infinity if their signs differ."""
    _, low, high = one.gain
    return (
        float(np.nan_to_num(max(low / high, high / low), nan=np.inf)) if low * high > 0 else np.inf
    )
