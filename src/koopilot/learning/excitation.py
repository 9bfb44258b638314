"""What kind of test a log was: how much its inputs did, and whether a controller set them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.data.direction import FEWEST_MOVES, levels, moves
from koopilot.data.samples import SOME_ROWS, Samples
from koopilot.learning.preparation import Record
from koopilot.learning.projection import project

DEPTH, REWEIGHTINGS = 20, 8  # of a regression on the past
USUAL = 0.85  # the quantile of its errors that counts: set points and outliers are rarer
FORETOLD = 1e-4  # of an input's standard deviation: sensor noise moves any controller by more
GOVERNED = 0.5  # of an input's innovation is left, at most, if the readings set it
CORRELATED = 0.15  # and at least four standard errors
JUMPS = 0.98  # the quantile from which an innovation is a jump
STANDS_OUT = 4.0  # times the usual innovation: more than a relay could have been tripped by
ONWARD = 0.1  # of a feedthrough: the least response in the sample after it
SLIGHT = 0.01  # standard deviations: a feedthrough that moves a reading less is no great loss


class Excitation(NamedTuple):
    """
    rich: whether the log can show a nonlinearity, and can be split to check one.
    graded: whether an input takes three levels or more. Two say nothing of the curve between them.
    feedback: whether the inputs answer the readings.
    feedthrough: whether the readings answer the same sample's input, though the user did not
        say so.
    """

    rich: bool
    graded: bool
    feedback: bool
    feedthrough: bool


def excitation(record: Record) -> Excitation:
    samples, frame = record.rounded, record.frame
    u = samples.u[samples.rows()]
    graded = any(len(np.unique(column)) > 2 for column in levels(u).T)
    feedback, feedthrough = (
        _same_sample(samples, frame.settable) if frame.settable else (False,) * 2
    )
    if record.unmended is not None and frame.settable and not feedback:
        feedback = _same_sample(
            replace(samples, x=record.unmended / frame.x_scale), frame.settable
        )[0]
    feedback = record.excited or (feedback and not frame.feedthrough)
    rich = (
        moves([samples.u[first:end] for first, end in samples.spans]) >= FEWEST_MOVES or not frame.p
    )
    return Excitation(
        bool(rich), graded, feedback, feedthrough and not (feedback or frame.feedthrough)
    )


def _same_sample(samples: Samples, settable: int) -> tuple[bool, bool]:
    """(feedback, feedthrough), from what the past does not predict of the outputs and the inputs.

    Those two innovations are correlated if either answers the other within a sample. Feedthrough
    passes an input's jumps as it does its small moves, and goes the way that the output then goes
    on. A controller pushes against the output, and the jumps of its set point move no reading.
    """
    y, u, n = samples.x, samples.u, samples.x.shape[1]
    depth = min(DEPTH, samples.longest // 5, len(samples) // (10 * (n + u.shape[1])))
    if depth < 2:
        return False, False
    rows = samples.draw(SOME_ROWS, np.random.default_rng(0), depth)
    past_y, past_u = (signal[rows[:, None] - np.arange(1, depth + 1)] for signal in (y, u))
    own_past = np.c_[past_u.reshape(len(rows), -1), np.ones(len(rows))]
    past, now = np.c_[past_y.reshape(len(rows), -1), own_past], u[rows, :settable]
    unaided, aided = (_usual_residual(known, now) for known in (own_past, np.c_[y[rows], past]))
    # An input that mostly stands still, or that its own past foretells, answers nothing.
    alive = (np.mean(now != past_u[:, 0, :settable], axis=0) > 1 - USUAL) & (unaided > FORETOLD)
    governed = bool(np.any(alive & (aided < GOVERNED * unaided)))

    weights = np.linalg.lstsq(past, np.c_[y[rows], now])[0]
    errors, kicks = np.hsplit(np.c_[y[rows], now] - past @ weights, [n])
    moves = now != past_u[:, 0, :settable]
    if any(_jump_together(errors, kicks[:, i], moves[:, i]) for i in np.flatnonzero(~alive)):
        return governed, True
    correlation = np.abs(_clipped(errors).T @ _clipped(kicks)) / len(rows) * alive
    if correlation.max() < max(CORRELATED, 4 / np.sqrt(len(rows))):
        return governed, False
    output, i = np.unravel_index(correlation.argmax(), correlation.shape)
    e, v = errors[:, output], kicks[:, i]
    jumps = np.abs(v) > np.quantile(np.abs(v), JUMPS)
    at_once, on_jumps = (
        e[~jumps] @ v[~jumps] / (v[~jumps] @ v[~jumps]),
        np.median(e[jumps] / v[jumps]),
    )
    next_sample = weights[depth * n + i, output] / at_once
    # A band-limited input also leaves a small trace of either sign ahead of its response.
    onward = next_sample > ONWARD or (next_sample < -1 and not governed)
    # A stiff controller along a smooth path looks just like a slight feedthrough, turned around.
    plausible = e.std() > SLIGHT or not governed
    direct = bool(onward and plausible and on_jumps / at_once > 1 / 2)
    return not direct, direct


def _jump_together(errors: Array, kicks: Array, moves: np.ndarray) -> bool:
    """Whether an output jumps in proportion, in the very samples in which a held input steps."""
    if moves.sum() < FEWEST_MOVES or moves.mean() > 1 - USUAL:
        return False
    shares = errors[moves] / kicks[moves, None]
    jumps = np.median(shares, axis=0) * kicks[moves, None]
    left = np.maximum(np.median(np.abs(errors[moves] - jumps), axis=0), errors[~moves].std(axis=0))
    return bool((np.median(np.abs(jumps), axis=0) > STANDS_OUT * left).any())


def _usual_residual(known: Array, signals: Array) -> Array:
    """Of each signal's regression by least absolute errors, which a few jumps do not sway."""
    found = []
    for signal in signals.T:
        weights = np.ones(len(signal))
        for _ in range(REWEIGHTINGS):
            fitted = known @ project(known, signal[:, None], known * weights[:, None])[0]
            residuals = np.abs(signal - fitted)
            weights = 1 / (residuals + 1e-3 * residuals.mean() + 1e-12)
        found.append(np.quantile(residuals, USUAL))
    return np.array(found)


def _clipped(signal: Array) -> Array:
    limit = np.quantile(np.abs(signal), JUMPS, axis=0)
    signal = signal.clip(-limit, limit)
    return (signal - signal.mean(axis=0)) / (signal.std(axis=0) + 1e-300)
