"""The two difference equations that every PID here shares, for a step of length h."""

import numpy as np

from koopilot.checks import Array


def filtered(
    y: Array, level: Array, slope: Array, h: float, lag: Array, slope_lag: Array
) -> tuple[Array, Array]:
    """The reading after one lag, and its slope after one more, by backward differences."""
    change = (y - level) * h / (h + lag)
    return level + change, slope + (change - h * slope) / (h + slope_lag)


def integrated(integral: Array, step: Array, least: Array, most: Array) -> Array:
    """Anti-windup: it grows only as far as `least` or `most`, where the input reaches a limit."""
    least, most = np.minimum(least, integral), np.maximum(most, integral)
    return np.minimum(np.maximum(integral + step, least), most)
