"""Input signals for identification, each (runs, steps, inputs) and within [-1, 1]."""

from collections.abc import Callable

import numpy as np

from koopilot.checks import Array

Shape = tuple[int, int, int]


def cosines(shape: Shape, rng: np.random.Generator) -> Array:
    """The paper's cos(20 i k 0.05) = cos(i k), i = 0..5. Further inputs draw their own i."""
    runs, steps, inputs = shape
    i = rng.integers(6, size=(runs, 1, inputs))
    i[:, 0, :1] = np.arange(runs)[:, None] % 6
    return np.cos(i * np.arange(steps)[:, None], dtype=float)


def steps(shape: Shape, rng: np.random.Generator, hold: float = 10) -> Array:
    """Random levels, held for `hold` samples on average."""
    moments = np.arange(shape[1])[:, None] * (rng.random(shape) < 1 / hold)
    return np.take_along_axis(rng.uniform(-1, 1, shape), np.maximum.accumulate(moments, 1), 1)


def multisine(shape: Shape, rng: np.random.Generator) -> Array:
    """Eight tones of random phase, from half a period per run to a quarter of the sample rate."""
    runs, count, inputs = shape
    k = np.arange(count)[:, None]
    tones = np.geomspace(np.pi / count, np.pi / 2, 8)
    signal = np.sum(
        [np.cos(w * k + rng.uniform(0, 2 * np.pi, (runs, 1, inputs))) for w in tones], 0
    )
    return signal / np.abs(signal).max(axis=1, keepdims=True)


EXCITATIONS: dict[str, Callable[[Shape, np.random.Generator], Array]] = {
    "cosines": cosines,
    "steps": steps,
    "multisine": multisine,
}
