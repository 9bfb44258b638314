"""Fixed liftings for EDMD, on standardised states."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting, UserFunction

MOST_FEATURES = 2000


def polynomial(size: int, degree: int) -> Lifting:
    """Monomials of order 2 to `degree` in `size` variables."""
    limit_features(math.comb(size + degree, degree) - size - 1)
    factors = [
        term + (size,) * (degree - order)
        for order in range(2, degree + 1)
        for term in combinations_with_replacement(range(size), order)
    ]
    table = np.array(factors, int).reshape(-1, degree).T.copy()
    return Lifting.plain("monomials", np.eye(size, size + 1), np.eye(size + 1)[-1], (table,))


def rbf(states: Array, count: int, width: float, rng: np.random.Generator) -> Lifting:
    """Gaussians centred on training states."""
    size, centres = states.shape[1], rng.permutation(states)[:count]
    return Lifting.plain("gaussians", np.eye(size) / width, np.zeros(size), (centres / width,))


def fourier(states: Array, count: int, width: float, rng: np.random.Generator) -> Lifting:
    """Rahimi and Recht's random features for the same Gaussian kernel."""
    frequencies = rng.normal(size=(states.shape[1], count)) / width
    return Lifting.plain("sin", frequencies, rng.uniform(0, 2 * np.pi, count))


RANDOM: dict[str, Callable[[Array, int, float, np.random.Generator], Lifting]] = {
    "rbf": rbf,
    "fourier": fourier,
}


def custom(function: UserFunction, frame: Frame) -> Lifting:
    """A user's map from rows of states, in the plant's units, to rows of features."""
    origin = frame.stack(frame.x_eq, frame.u_eq)
    wanted = f"lifting must map an array (samples, {frame.m}) to a finite one (samples, features)"
    try:
        trial = function(frame.starts + origin)
        sound = trial.ndim == 2 and len(trial) == len(frame.starts) and np.isfinite(trial).all()
    except Exception as error:
        raise SettingError(f"{wanted}. It failed with {type(error).__name__}: {error}") from error
    if not sound:
        raise SettingError(f"{wanted}. For {len(frame.starts)} samples it gave {trial.shape}.")
    limit_features(trial.shape[1])
    return Lifting.plain("function", np.diag(frame.s_scale), origin, function=function)


def limit_features(count: int) -> None:
    if count > MOST_FEATURES:
        raise SettingError(
            f"This lifting is too large: {count:,} features, where memory and time allow "
            f"{MOST_FEATURES:,}. Lower the degree, the number of features or the delays."
        )
