"""Which answers the other within a sample: the input the readings, or the readings the input.

An innovation is what the past does not predict of a signal. Those of the input and the readings are
correlated both under feedback and with feedthrough, so further signs must tell the two apart.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.data.direction import FEWEST_MOVES
from koopilot.data.samples import SOME_ROWS, Samples
from koopilot.learning.projection import project

DEPTH, REWEIGHTINGS = 20, 8  # of a regression on the past
HELD = 0.15  # an input that moves in a smaller share of the samples answers nothing
FORETOLD = 1e-4  # of an input's standard deviation: sensor noise moves any controller by more
GOVERNED = 0.5  # of an input's innovation is left, at most, if the readings set it
LOOSE = 0.1  # and at least, if they only hold a trace of it
CORRELATED = 0.15  # and at least four standard errors
JUMPS = 0.98  # the quantile from which an innovation is a jump
STANDS_OUT = 4.0  # times the usual innovation: more than a relay could have been tripped by
GRANGER = 5.0  # standard errors: four are often reached in open loop by an input whose level shifts
ONWARD = 0.07  # of a white input's feedthrough: the least response in the sample after it
TRACE = 3.0  # times a trace: the least response in the sample after it
QUIET = 0.1  # standard deviations: a noisier reading would hide a trace


def same_sample(samples: Samples, settable: int) -> tuple[bool, bool]:
    """(feedback, feedthrough).

    Feedthrough passes an input's jumps as it does its small moves, while the jumps of a set point
    move no reading. And it is one of these:

    - The start of a response that goes on in the next sample, to an input that earlier readings do
      not help to predict. A controller does heed those, or else it pushes against the output.
    - A trace of either sign, which a band-limited input leaves ahead of its response.
    """
    y, u, n = samples.x, samples.u, samples.x.shape[1]
    depth = min(DEPTH, samples.longest // 5, len(samples) // (10 * (n + u.shape[1])))
    if depth < 2:
        return False, False
    rows = samples.draw(SOME_ROWS, np.random.default_rng(0), depth)
    past_y, past_u = (signal[rows[:, None] - np.arange(1, depth + 1)] for signal in (y, u))
    own_past = np.c_[past_u.reshape(len(rows), -1), np.ones(len(rows))]
    past, now = np.c_[past_y.reshape(len(rows), -1), own_past], u[rows, :settable]
    moves = now != past_u[:, 0, :settable]
    unaided, aided = (
        _median_residual(known, now, moves) for known in (own_past, np.c_[y[rows], past])
    )
    alive = (moves.mean(axis=0) > HELD) & (unaided > FORETOLD)
    governed = bool(np.any(alive & (aided < GOVERNED * unaided)))

    weights = np.linalg.lstsq(past, np.c_[y[rows], now])[0]
    errors, kicks = np.hsplit(np.c_[y[rows], now] - past @ weights, [n])
    if any(_jump_together(errors, kicks[:, i], moves[:, i]) for i in np.flatnonzero(~alive)):
        return governed, True
    correlation = np.abs(_clipped(errors).T @ _clipped(kicks)) / len(rows) * alive
    if correlation.max() < max(CORRELATED, 4 / np.sqrt(len(rows))):
        return governed, False

    output, i = np.unravel_index(correlation.argmax(), correlation.shape)
    e, v = errors[:, output], kicks[:, i]
    small = np.abs(v) <= np.quantile(np.abs(v), JUMPS)
    at_once = v[small] @ errors[small] / (v[small] @ v[small])
    on_jumps = np.median(e[~small] / v[~small]) / at_once[output]
    onward = (weights[depth * n + i, output] + at_once @ weights[:n, output]) / at_once[output]
    # A smooth input says little of a single sample, so its response must go on the more strongly.
    start = onward * v.std() > ONWARD and not _granger(own_past, now[:, i], v, depth * n)
    trace = abs(onward) > TRACE and e.std() < QUIET and aided[i] > LOOSE * unaided[i]
    direct = bool((start or trace) and on_jumps > 1 / 2)
    return not direct, direct


def _granger(own_past: Array, signal: Array, innovation: Array, further: int) -> bool:
    """Granger's F test: whether the further regressors, which left that innovation, helped."""
    unaided = signal - own_past @ np.linalg.lstsq(own_past, signal)[0]
    left, freedom = innovation @ innovation, len(signal) - own_past.shape[1] - further
    by_chance = further + GRANGER * np.sqrt(2 * further)
    return bool((unaided @ unaided - left) * freedom > by_chance * left)


def _jump_together(errors: Array, kicks: Array, moves: np.ndarray) -> bool:
    """Whether an output jumps in proportion, in the very samples in which a held input steps."""
    if moves.sum() < FEWEST_MOVES or moves.mean() > HELD:
        return False
    shares = errors[moves] / kicks[moves, None]
    jumps = np.median(shares, axis=0) * kicks[moves, None]
    left = np.maximum(np.median(np.abs(errors[moves] - jumps), axis=0), errors[~moves].std(axis=0))
    return bool((np.median(np.abs(jumps), axis=0) > STANDS_OUT * left).any())


def _median_residual(known: Array, signals: Array, moves: np.ndarray) -> Array:
    """Of each signal's regression by least absolute errors, in the samples in which it moves.

    The steps of a set point or a dither sway neither, while they come in under half of those.
    """
    found = []
    for signal, moved in zip(signals.T, moves.T, strict=True):
        weights = np.ones(len(signal))
        for _ in range(REWEIGHTINGS):
            fitted = known @ project(known, signal[:, None], known * weights[:, None])[0]
            residuals = np.abs(signal - fitted)
            weights = 1 / (residuals + 1e-3 * residuals.mean() + 1e-12)
        found.append(np.median(residuals[moved]) if moved.any() else 0.0)
    return np.array(found)


def _clipped(signal: Array) -> Array:
    limit = np.quantile(np.abs(signal), JUMPS, axis=0)
    signal = signal.clip(-limit, limit)
    return (signal - signal.mean(axis=0)) / (signal.std(axis=0) + 1e-300)
