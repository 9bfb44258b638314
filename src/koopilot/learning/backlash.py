"""Whether the log shows backlash between an input and the plant, or a valve that sticks.

Backlash leaves the plant a little short of wherever the input last moved. So a linear model's
residual is regressed on its response to that shortfall, beside its responses to what could be taken
for it: a wrong gain, a curved one and wrong lags.
"""

import numpy as np
import scipy.signal

from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories
from koopilot.learning.assembly import annotated, with_findings
from koopilot.model.model import Model
from koopilot.model.response import spectral_radius

WIDTHS = np.array([0.02, 0.04, 0.08, 0.16])  # of the backlash, as shares of an input's range
POLES = 0.5, 0.8, 0.95  # of the lags that are tried beside it, since backlash smooths an input too
ROWS = 4000  # that are looked at
# Of the filter that whitens the errors. Under feedback, whatever it leaves passes for an effect.
LAGS, ROUNDS = 20, 3
EVIDENCE = 10.0  # standard errors. A model's own faults reach about half of that on random plants
FEWEST_TURNS = 10  # of the input: with fewer, its direction is no more than its level


def with_backlash(model: Model, data: Trajectories) -> Model:
    """The widest backlash among the inputs goes into `training.choices`, with a notice."""
    linear = model.linear or model
    if linear.lifting.size or not np.any(linear.noise) or spectral_radius(linear) > 1 + 1e-6:
        return model
    x, u = max(zip(data.states, data.inputs, strict=True), key=lambda run: len(run[0]))
    v = (u - linear.frame.u_eq)[int(linear.frame.feedthrough) :][: min(len(x) - 1, ROWS)]
    y = x[1 : len(v) + 1] - linear.frame.x_eq
    widths = [_width(linear, y, v, j) for j in range(linear.frame.settable)]
    if not any(widths):
        return model
    j = int(np.argmax(widths))
    notice = (
        f"{linear.frame.input_names[j]!r} seems to have backlash or to stick, by about "
        f"{widths[j]:.0%} of its range. Controllers leave a margin for that."
    )
    return annotated(with_findings(model, {"backlash": widths[j]}), notice)


def _width(model: Model, y: Array, v: Array, j: int) -> float:
    """The backlash of input j that explains most, or 0 if none is evident."""
    span = float(np.ptp(model.frame.u_range[:, j]))
    transmitted = _through_backlash(v[:, j], WIDTHS * span)
    moves = np.diff(transmitted[0])
    if np.count_nonzero(np.diff(np.sign(moves[moves != 0]))) < FEWEST_TURNS or len(y) < 5 * LAGS:
        return 0.0
    level = v[:, j] / span
    lagged = [scipy.signal.lfilter([1 - pole], [1, -pole], level - level[0]) for pole in POLES]
    changes = np.array(
        [0 * level, level, level**2, level**3, np.abs(level), *lagged, *(transmitted - v[:, j])]
    )
    inputs = v + changes[..., None] * np.eye(model.frame.p)[j]
    runs = model.roll(np.zeros((len(inputs), model.frame.m)), inputs)[..., : model.frame.n]
    found = []
    for missed, own in zip((y - runs[0]).T, (runs[1:] - runs[0]).transpose(2, 0, 1), strict=True):
        bends, backlashes = np.split(own, [-len(WIDTHS)])
        slope = np.gradient(bends[0])
        others = np.c_[bends.T, slope, np.gradient(slope), np.ones(len(y))]
        found += [
            (*_effect(missed, others, one), w) for one, w in zip(backlashes, WIDTHS, strict=True)
        ]
    evidence, factor, width = max(found)
    return float(factor * width) if evidence > EVIDENCE and factor * width > WIDTHS[0] / 2 else 0.0


def _through_backlash(u: Array, widths: Array) -> Array:
    """What passes through a backlash of each width, in rows."""
    rows, passed = np.empty((len(widths), len(u))), np.full(len(widths), u[0])
    for k, value in enumerate(u):
        rows[:, k] = passed = np.minimum(np.maximum(passed, value - widths / 2), value + widths / 2)
    return rows


def _effect(missed: Array, others: Array, backlash: Array) -> tuple[float, float]:
    """The backlash's coefficient, in standard errors and as it is, by Cochrane and Orcutt."""
    logged, windows = np.c_[others, backlash, missed], np.lib.stride_tricks.sliding_window_view
    coefficients = np.zeros(logged.shape[1] - 1)
    for _ in range(ROUNDS):
        past = windows(logged @ np.r_[-coefficients, 1], LAGS + 1)
        whitening = np.r_[-np.linalg.lstsq(past[:, :-1], past[:, -1])[0], 1]
        table = windows(logged, LAGS + 1, axis=0) @ whitening
        coefficients = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    errors = table @ np.r_[-coefficients, 1]
    new = table[:, -2] - table[:, :-2] @ np.linalg.lstsq(table[:, :-2], table[:, -2])[0]
    return coefficients[-1] * np.linalg.norm(new) / (errors.std() + 1e-300), coefficients[-1]
