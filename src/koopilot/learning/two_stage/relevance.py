"""Which signals a state's step depends on, and how smoothly: automatic relevance determination.

The step is taken for a Gaussian process in the signals q, with the covariance

    k(q, q') = 1 + Σ linear_i q_i q'_i + size · exp(-Σ curved_i (q_i - q'_i)² / 2),

and white noise. Those variances maximise the marginal likelihood (Rasmussen and Williams 2006,
section 5.4). Sine neurons whose weights have the variances `curved` share that covariance, so this
is a prior for them.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.linalg import cho_solve, lapack
from scipy.spatial.distance import cdist

from koopilot.checks import Array, Index

PAIRS = 250  # the work grows with their cube, and so many already tell an eighth of the noise
ITERATIONS = 50
VAGUE = 8.0  # the deviation of a prior on each logarithm, which only keeps it finite
WORTH = 2.0  # of the log likelihood, that a signal must add. Chance gives that once in forty
LEAST_NOISE = 1e-8  # so that the covariance can be factorised


class Relevance(NamedTuple):
    """The variances of that covariance."""

    linear: Array
    curved: Array
    size: float
    noise: float


def relevance(
    q: Array, step: Array, signals: Index, straight: np.ndarray, bent: np.ndarray
) -> Relevance:
    """For a step whose mean square is 1.

    `signals` says which one each column of q is: an angle has two, its sine and its cosine.
    Only the `straight` signals may act linearly, and only the `bent` ones in any other way.
    """
    q, step, count = q[:PAIRS], step[:PAIRS], len(straight)
    q = q - q.mean(axis=0)
    allowed = np.r_[straight, bent, 1, 1]
    usual = np.log(np.r_[np.full(count, 1 / count), np.full(count, 0.3 / count), 0.3, 0.01])

    def spelled_out(variances: Array) -> Relevance:
        linear, curved, (size, noise) = np.split(variances, [count, 2 * count])
        return Relevance(linear[signals], curved[signals], size, noise + LEAST_NOISE)

    def objective(logarithms: Array) -> tuple[float, Array]:
        value, gradients = _surprise(q, step, spelled_out(allowed * np.exp(logarithms.clip(max=9))))
        gradient = np.r_[*(np.bincount(signals, one) for one in gradients[:2]), *gradients[2:]]
        strayed = (logarithms - usual) / VAGUE
        return value + strayed @ strayed / 2, gradient + strayed / VAGUE

    found = scipy.optimize.minimize(
        objective, usual, jac=True, method="L-BFGS-B", options={"maxiter": ITERATIONS, "ftol": 1e-4}
    )
    variances = allowed * np.exp(found.x.clip(max=9))
    least = _factorised(q, step, spelled_out(variances))[0]
    effects = np.r_[variances[:count], variances[-2] * variances[count:-2], np.inf]
    for k in np.argsort(effects):
        without = np.where(np.arange(len(variances)) == k, 0, variances)
        if (value := _factorised(q, step, spelled_out(without))[0]) < least + WORTH:
            variances, least = without, value
    return spelled_out(variances)


def posterior_mean(
    at: Relevance, seen: tuple[Array, Array], step: Array, asked: tuple[Array, Array]
) -> Array:
    """Of the step at other points. Points are given by their linear and their curved signals."""

    def covariance(points: tuple[Array, Array]) -> Array:
        distances = cdist(*(one[1] * np.sqrt(at.curved) for one in (points, seen)), "sqeuclidean")
        return (points[0] * at.linear) @ seen[0].T + at.size * np.exp(-distances / 2)

    noisy = covariance(seen) + at.noise * np.eye(len(step))
    return covariance(asked) @ np.linalg.solve(noisy, step)


def _factorised(q: Array, step: Array, at: Relevance) -> tuple[float, Array, Array]:
    """The negative log likelihood, the covariance's Cholesky factor, and its curved part."""
    z = q * np.sqrt(at.curved)
    half = np.sum(z * z, axis=1) / 2
    curved = at.size * np.exp(z @ z.T - half - half[:, None])
    covariance = curved + (q * at.linear) @ q.T + 1 + at.noise * np.eye(len(q))
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        return np.inf, np.eye(len(q)), curved
    value = step @ cho_solve((factor, True), step) / 2 + np.log(factor.diagonal()).sum()
    return float(value), factor, curved


def _surprise(q: Array, step: Array, at: Relevance) -> tuple[float, Relevance]:
    """The negative log likelihood, and its gradient by the logarithm of each variance."""
    value, factor, curved = _factorised(q, step, at)
    lower = lapack.dpotri(factor, lower=True)[0]
    weights = cho_solve((factor, True), step)
    on_covariance = (lower + np.tril(lower, -1).T - np.outer(weights, weights)) / 2
    on_curved = on_covariance * curved
    return value, Relevance(
        at.linear * np.sum(q * (on_covariance @ q), axis=0),
        at.curved * (np.sum(q * (on_curved @ q), axis=0) - on_curved.sum(axis=1) @ q**2),
        on_curved.sum(),
        (at.noise - LEAST_NOISE) * np.trace(on_covariance),
    )
