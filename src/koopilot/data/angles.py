"""The outputs that are angles: those that the user names, and those that a log shows to wrap."""

import numpy as np

from koopilot.checks import Array

PERIODS = (2 * np.pi, 360.0)
Turn = tuple[int, float, float]  # (column, the lowest value of the turn, its length)


def wrapped_angles(runs: list[Array]) -> tuple[Turn, ...]:
    """Columns that fill one turn, and whose only large changes lead from one end to the other."""
    x = np.concatenate(runs)
    changes, found = np.abs(np.concatenate([np.diff(run, axis=0) for run in runs])), []
    for i, (low, high) in enumerate(zip(x.min(axis=0), x.max(axis=0), strict=True)):
        for period in PERIODS:
            lowest = -period / 2 if low < -period / 4 else 0.0
            fills = max(abs(low - lowest), abs(high - lowest - period)) < 0.05 * period
            wraps = np.sum(changes[:, i] > 0.75 * period)
            others = np.sum(changes[:, i] > 0.25 * period) - wraps
            if fills and 0 < wraps < 0.25 * len(changes) and others <= wraps / 4:
                found.append((i, lowest, period))
    return tuple(found)


def declared(column: int, unit: str, values: Array) -> Turn:
    """In radians, unless the unit is degrees. The turn ends opposite the values' circular mean."""
    period = PERIODS[unit.lower() in ("°", "deg", "degree", "degrees")]
    middle = float(np.median(values))
    direction = np.exp(2j * np.pi * (values - middle) / period).mean()
    return column, middle + period * (float(np.angle(direction)) / (2 * np.pi) - 0.5), period


def unwrapped(x: Array, turns: tuple[Turn, ...]) -> Array:
    """Rows of outputs, with those angles made continuous."""
    x = x.copy()
    for i, _, period in turns:
        x[..., i] = np.unwrap(x[..., i], period=period)
    return x


def wrapped(x: Array, turns: tuple[Turn, ...]) -> Array:
    """Rows of outputs, with those angles taken into their turn."""
    x = x.copy()
    for i, lowest, period in turns:
        x[..., i] -= period * np.round((x[..., i] - lowest - period / 2) / period)
    return x
