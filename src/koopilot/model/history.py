"""A model's state, from a stretch of readings y (..., k + 1, n) and of inputs v (..., k, p)."""

from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from koopilot.checks import Array
from koopilot.model.frame import Frame

if TYPE_CHECKING:
    from koopilot.model.model import Model

ITERATIONS = 4
MOST_GROWTH = 1e3  # of an unstable mode over the readings that are used
LEAST_RMSE = 1e-6
OUTLYING = 4.0  # deviations: normal noise goes so far once in 16,000 readings
# A start -> the states from it on, and ∂(outputs after it)/∂(its learned entries).
Simulate = Callable[[Array], tuple[Array, Array]]


def from_readings(frame: Frame, y: Array, v: Array, k: int | None = None) -> Array:
    """The state at reading k (the last by default), with any hidden states at zero."""
    k = y.shape[-2] - 1 if k is None else k
    ages, inputs = frame.stored_inputs.T
    if not v.shape[-2]:
        v = np.zeros((*v.shape[:-2], 1, frame.p))
    outputs = [y[..., max(k - age, 0), :] for age in range(frame.delays + 1)]
    hidden = np.zeros((*y.shape[:-2], frame.hidden))
    earlier = v[..., np.maximum(k - ages, 0), inputs]
    return np.concatenate([outputs[0], hidden, *outputs[1:], earlier], axis=-1)


def by_fitting(model: "Model", y: Array, v: Array) -> Array:
    """The state at the last reading, on the run of the model that best fits the latest ones.

    A spike would be taken for a swing of the hidden states, so the run is fitted again without any.
    """
    frame, order, last = model.frame, model.frame.order, y.shape[-2] - 1
    growth = np.log(np.abs(np.linalg.eigvals(model.linearisation[0])).max() + 1e-9)
    reach = min(max(50, 4 * order), np.log(MOST_GROWTH) / max(growth, 1e-9))
    first = max(last - max(int(reach), order), 0)
    guess, y, v = from_readings(frame, y, v, first), y[..., first:, :], v[..., first:last, :]

    def simulate(start: Array) -> tuple[Array, Array]:
        run = np.concatenate([start[..., None, :], model.roll(start, v)], axis=-2)
        outputs, moved = np.empty((*v.shape[:-1], frame.n, order)), np.eye(order)
        for k in range(last - first):  # a Jacobian at a time: all at once can take gigabytes
            moved = model.jacobian(run[..., k, :], v[..., k, :])[..., :order, :order] @ moved
            outputs[..., k, :, :] = moved[..., : frame.n, :]
        return run, outputs

    rmse = np.zeros(frame.n) if model.misfit is None else model.misfit
    run = fitted_run(frame, frame.starts, rmse, simulate, guess, y)
    if (spikes := _outlying(run[..., : frame.n] - y, rmse + LEAST_RMSE * frame.x_scale)).any():
        run = fitted_run(frame, frame.starts, rmse, simulate, guess, y, ignored=spikes)
    return run[..., -1, :]


def _outlying(errors: Array, rmse: Array) -> np.ndarray:
    """Far beyond both the model's RMSE and the deviation that their own median implies."""
    deviation = np.median(np.abs(errors), axis=-2, keepdims=True) / NormalDist().inv_cdf(0.75)
    return np.abs(errors) > OUTLYING * np.maximum(rmse, deviation)


def fitted_run(
    frame: Frame,
    usual: Array,
    rmse: Array,
    simulate: Simulate,
    guess: Array,
    y: Array,
    iterations: int = ITERATIONS,
    ignored: np.ndarray | None = None,
) -> Array:
    """The most probable states at the readings y, by Gauss-Newton on the first one.

    The prior is the covariance of the `usual` states, and each reading is as uncertain as the
    model's RMSE, unless it is `ignored`. A step that does not help is shortened for the next try.
    """
    n, order, batch = frame.n, frame.order, guess.shape[:-1]
    scale, rmse = frame.s_scale[:order], np.maximum(rmse, LEAST_RMSE * frame.x_scale)
    centre = usual[:, :order].mean(axis=0)
    covariance = np.atleast_2d(np.cov((usual[:, :order] / scale).T))
    for i, *_ in frame.turns:  # any turn is as likely as another
        covariance[i], covariance[:, i], covariance[i, i] = 0, 0, 1e12
    floor = 1e-3 + 1e-9 * covariance.diagonal()
    prior = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor))) / scale
    fixed = np.vstack([prior, np.eye(n, order) / rmse[:, None]])

    def least_squares(start: Array) -> tuple[Array, Array]:
        """The run, and [Jacobian, residual]."""
        run, moved = simulate(start)
        errors = ((run[..., :n] - y) / rmse).reshape(*batch, -1)
        residual = np.concatenate([(start[..., :order] - centre) @ prior.T, errors], axis=-1)
        later = (moved / rmse[:, None]).reshape(*batch, -1, order)
        J = np.concatenate([np.broadcast_to(fixed, (*batch, *fixed.shape)), later], axis=-2)
        table = np.concatenate([J, residual[..., None]], axis=-1)
        if ignored is not None:
            table[..., order:, :][ignored.reshape(*batch, -1)] = 0
        return run, np.where(np.abs(table) < 1e12, table, 1e12)

    with np.errstate(all="ignore"):
        (run, table), length = least_squares(guess), np.ones((*batch, 1))
        for _ in range(iterations):
            R = np.asarray(np.linalg.qr(table, "r"))[..., :order, :]
            step = np.linalg.solve(R[..., :order] + 1e-12 * np.eye(order), R[..., order:])
            start = run[..., 0, :].copy()
            start[..., :order] -= length * step[..., 0]
            trial_run, trial = least_squares(start)
            better = (np.sum(trial[..., -1] ** 2 - table[..., -1] ** 2, axis=-1) < 0)[..., None]
            run = np.where(better[..., None], trial_run, run)
            table = np.where(better[..., None], trial, table)
            length = np.where(better, 1, length / 3)
    return run
