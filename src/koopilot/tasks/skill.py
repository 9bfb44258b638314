"""How much better a model predicts a record than the forecast that nothing changes.

A free run is ruled by drift, and one step ahead anything looks good. In between lies the horizon
that matters to a loop: twice the time in which the output moves by its own standard deviation.
"""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array, Index
from koopilot.data import angles
from koopilot.data.trajectories import Trajectories
from koopilot.learning.outliers import without_outliers
from koopilot.model.model import Predictor
from koopilot.model.response import spectral_radius

MOST_ROWS, ORIGINS = 4000, 150  # that are filtered, and that forecasts start from
SHORTEST, LONGEST = 10, 2000  # horizons, in samples
GROWTH = 1.5  # an unstable plant can be foretold only until its errors have grown by e to this


class Filter(NamedTuple):
    """As in `Disturbance`."""

    gain: Array
    push: Array
    leak: float


class Skill(NamedTuple):
    """Each has an entry for each output."""

    horizon: Index  # in samples; shorter than it should be if the runs are
    travel: Array  # how far it moves in that time, in standard deviations
    ratio: Array  # the model's RMS error over that of "nothing changes", or of the mean if less


def skill(model: Predictor, record: Trajectories, warmup: int) -> Skill:
    frame = model.frame
    record = record.changed(states=[angles.unwrapped(x, frame.turns) for x in record.states])
    runs, left = [], MOST_ROWS
    for x, u in zip(without_outliers(record, True)[0].states, record.inputs, strict=True):
        v = (u - frame.u_eq)[int(frame.feedthrough) :][: min(len(x) - 1, left + warmup)]
        if len(v) >= warmup and left > 0:
            runs.append((x[: len(v) + 1] - frame.x_eq, v))
            left -= len(v)
    if not runs:
        return Skill(np.zeros(frame.n, int), np.zeros(frame.n), np.full(frame.n, np.inf))
    # Forecasts must start from more than one place: within the longest run, or in two runs.
    second, longest = sorted([0, *(len(y) - warmup for y, _ in runs)])[-2:]
    room = min(max((longest + 1) // 2, second, 1), LONGEST)
    horizon, travel = _horizon([y[warmup - 1 :] / frame.x_scale for y, _ in runs], room)
    growth = np.log(max(spectral_radius(model), 1 + 1e-9))
    ahead = np.minimum(horizon, max(GROWTH / growth, 1)).astype(int)
    mean, ratios = frame.starts[:, : frame.n].mean(axis=0), []
    with np.errstate(all="ignore"):
        for filter in _filters(model):
            forecast, truth, last = _forecasts(model, filter, runs, warmup, int(ahead.max()))
            own, *naive = (_rms(guess - truth, truth, ahead) for guess in (forecast, last, mean))
            ratios.append(np.nan_to_num(own / np.minimum(*naive), nan=np.inf, posinf=np.inf))
    return Skill(horizon, travel, np.min(ratios, axis=0))


def _horizon(runs: list[Array], room: int) -> tuple[Index, Array]:
    lags = np.unique(np.geomspace(1, room, 40).astype(int))
    changes = (np.concatenate([y[lag:] - y[:-lag] for y in runs]) for lag in lags)
    travel = np.array([np.sqrt(np.mean(change**2, axis=0)) for change in changes])
    far = travel >= np.minimum(travel.max(axis=0), 1)
    return np.minimum(np.maximum(2 * lags[far.argmax(axis=0)], SHORTEST), room), travel.max(axis=0)


def _forecasts(
    model: Predictor, filter: Filter, runs: list[tuple[Array, Array]], warmup: int, steps: int
) -> tuple[Array, Array, Array]:
    """(origins, steps, n): the model's, the truth, which is NaN past a run's end, and the start."""
    n, stride = model.frame.n, -(-sum(len(y) for y, _ in runs) // ORIGINS)
    parts = []
    for y, v in runs:
        states, drifts = _filtered(model, filter, y, v, warmup)
        origins = np.arange(warmup - 1, len(v), stride)
        later = origins[:, None] + np.arange(steps)
        truth = np.where(later[..., None] < len(v), y[np.minimum(later + 1, len(v))], np.nan)
        known = states[origins - warmup + 1], drifts[origins - warmup + 1]
        parts.append((*known, v[np.minimum(later, len(v) - 1)], truth, y[origins, None]))
    s, d, inputs, truth, last = map(np.concatenate, zip(*parts, strict=True))
    forecast = np.empty_like(truth)
    for k in range(steps):
        s, d = model.advance(s, inputs[:, k]) + d @ filter.push.T, filter.leak * d
        forecast[:, k] = s[:, :n]
    return forecast, truth, last


def _filters(model: Predictor) -> list[Filter]:
    """The learned one, which a strong curve can throw, and none: a measured state is believed."""
    readings, learned = np.eye(model.frame.m, model.frame.n), getattr(model, "disturbance", None)
    none = Filter(readings * (not model.frame.hidden), 0 * readings, 0.0)
    return [none] if learned is None else [none, Filter(learned.gain, learned.push, learned.leak)]


def _filtered(
    model: Predictor, filter: Filter, y: Array, v: Array, warmup: int
) -> tuple[Array, Array]:
    """The state and the drift at each sample from the end of the warm-up."""
    n, (gain, push, leak) = model.frame.n, filter
    states, drifts = [model.state_after(y[:warmup], v[: max(warmup - 1, 1)])], [np.zeros(n)]
    for reading, applied in zip(y[warmup:], v[warmup - 1 :], strict=True):
        s = model.advance(states[-1], applied) + push @ drifts[-1]
        innovation = reading - s[:n]
        states.append(s + gain @ innovation)
        drifts.append(leak * drifts[-1] + innovation)
    return np.array(states), np.array(drifts)


def _rms(errors: Array, truth: Array, ahead: Index) -> Array:
    """Over the second half of each output's horizon."""
    lead = np.arange(1, errors.shape[1] + 1)[:, None]
    counted = np.isfinite(truth) & (lead <= ahead) & (2 * lead >= ahead)
    return np.sqrt(np.sum(np.where(counted, errors, 0) ** 2, (0, 1)) / counted.sum((0, 1)))
