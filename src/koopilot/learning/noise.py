"""Measuring the sensors' noise on the training record.

Whatever is regressed away, white noise of deviation σ leaves a residual of at least σ |c|, where c
holds the weights on that sensor's own samples. So every regression bounds σ from above, and the
lowest bound is taken. Interpolating a sample from its neighbours needs no model and suits smooth
signals; the model's one-step error suits rough ones.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.model.model import Model

NEIGHBOURS = 6  # on each side
ROWS = 3000
CLEAN = 3e-4  # of the spread; below this, a bound shows the regression's limits and not the sensor


def sensor_noise(model: Model, samples: Samples) -> Array:
    """Each sensor's deviation, from samples measured from the model's equilibrium."""
    frame, rng = model.frame, np.random.default_rng(0)
    noise = np.fmin(_by_interpolation(samples, rng), _by_prediction(model, samples, rng))
    return np.where(noise > CLEAN * frame.x_scale, noise, 0)


def _by_interpolation(samples: Samples, rng: np.random.Generator) -> Array:
    reach = min(NEIGHBOURS, samples.longest // 4)
    rows = samples.draw(ROWS, rng, 2 * reach)[:, None] - np.arange(2 * reach + 1)
    x, u = samples.x[rows], samples.u[rows] / samples.u.std(axis=0)
    known = np.c_[u.reshape(len(u), rows.shape[1] * u.shape[2]), np.ones(len(u))]
    bounds = np.full(x.shape[-1], np.inf)
    if len(rows) < 4 * (known.shape[1] + 2 * reach):
        return bounds
    for i, spread in enumerate(samples.x.std(axis=0)):
        own = x[..., i] / spread
        regressors = np.c_[np.delete(own, reach, axis=1), known]
        weights = np.linalg.lstsq(regressors, own[:, reach])[0]
        residual = own[:, reach] - regressors @ weights
        bounds[i] = spread * deviation(residual) / np.sqrt(1 + np.sum(weights[: 2 * reach] ** 2))
    return bounds


def _by_prediction(model: Model, samples: Samples, rng: np.random.Generator) -> Array:
    n, outputs = model.frame.n, model.frame.n * (model.frame.delays + 1)
    s, v, following = samples.pairs(samples.draw(ROWS, rng))
    weights = model.tangent[0][:n, :outputs].reshape(n, -1, n).diagonal(axis1=0, axis2=2)
    residual = (following - model.advance(s, v))[:, :n]
    return deviation(residual) / np.sqrt(1 + np.sum(weights**2, axis=0))


def deviation(residual: Array) -> Array:
    """The standard deviation of each column if it is normal, unmoved by a few outliers."""
    return np.quantile(np.abs(residual), 0.9, axis=0) / 1.645
