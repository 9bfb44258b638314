"""Stage 2 (Problem 3): features and test functions together, on the error along whole windows.

The steps are taken in the weights of the two networks, and of the filter. The operator is always
their projection, through which the loss's gradient and curvature reach them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopilot.learning.layers import tensors
from koopilot.learning.linear.subspace import READINGS_PER_WEIGHT
from koopilot.learning.two_stage import recurrence
from koopilot.learning.two_stage.fitted import WARM_UP, Fit, kalman_gain
from koopilot.learning.two_stage.loss import Evaluation, Loss, correlation_time
from koopilot.learning.two_stage.marquardt import Linearisation, descend
from koopilot.learning.two_stage.problem import VISITS
from koopilot.learning.two_stage.projector import Projector, independent_steps
from koopilot.learning.two_stage.recurrence import Batch, with_no_disturbance
from koopilot.learning.two_stage.terms import Terms
from koopilot.learning.windows import CEILING

WORK, MOST_WORK = 1e7, 1.5e11  # multiplications for each row that is asked for, and in all: 4 s
LONG = 4  # horizons: a window in which a filter settles, and a slow drift shows
WINDOWS = 8  # the fewest in a descent, so that no one stretch of the record decides it
ASTRAY = 3.0  # times the error of the usual window
CHECK_EVERY = 3  # iterates between validations
TOLERANCE = {True: 0.001, False: 0.005}  # of a step's gain: innovations are mostly noise


class Descent(NamedTuple):
    filtered: bool  # whether on the innovations, or on free runs
    horizons: float  # in a window
    rows: int  # in all the windows
    iterations: int


FILTER_ALONE = Descent(True, LONG, 3000, 10)  # under a strong load it takes up to eight iterations


@dataclass(frozen=True, eq=False)
class Iterate:
    """Without a projector the plant is held, and only the filter moves."""

    at: Evaluation
    projector: Projector | None

    @property
    def loss(self) -> float:
        return self.at.value

    def linearise(self) -> Linearisation:
        """In θ = [the features' weights, the filter's, independent steps of the test functions]."""
        at, net, projector = self.at, self.at.net, self.projector
        hessian, gradient, own, response = at.curvature
        plant = len(at.whitening.weights)
        # The operator's entries follow from θ. The predictor's other weights are entries of θ.
        follows = torch.zeros(len(gradient), dtype=torch.bool)
        jacobians, directions = torch.zeros(0, len(gradient)), torch.zeros(0, 0)
        if projector is not None:
            follows[:plant], on_features, on_tests = _operator_jacobians(at, projector)
            directions = independent_steps(on_tests)[0]
            on_filter = torch.zeros(len(on_tests), len(gradient) - plant)
            jacobians = torch.cat([on_features, on_filter, on_tests @ directions], dim=1)
        direct = int((~follows).sum())

        def by_theta(rows: Tensor) -> Tensor:
            """The chain rule, for rows of derivatives by the predictor's weights."""
            through = rows[..., follows] @ jacobians
            through[..., :direct] += rows[..., ~follows]
            return through

        def move(theta: Tensor, damping: float) -> Iterate:
            step = torch.zeros_like(gradient)
            step[~follows], step[follows] = theta[:direct], jacobians @ theta
            moved = net.with_filter_moved(step[plant:]) if at.loss.filtered else net
            following = None
            if projector is not None:
                moved = moved.with_plant_moved(at.free, step[:plant])
                following = projector.moved(moved, directions @ theta[direct:]).corrected()
                moved = following.predictor
            start = at.start.detach().clone()
            start[:, : net.frame.order] += own / (1 + damping) - response @ step
            return Iterate(Evaluation(at.loss, moved, start), following)

        # A step is damped by how far it moves the predictor.
        hessian, metric = (by_theta(by_theta(one).T) for one in (hessian, at.metric.diag()))
        return Linearisation(hessian, by_theta(gradient), metric, move)


def iterates(fit: Fit, descent: Descent) -> Iterator[Fit]:
    """Every few of this descent, and its last, as far as it is affordable."""
    if (descent := affordable(fit, descent, fit.prior.size)).iterations < 1:
        return
    first, losses = Iterate(evaluation(fit, descent), fit.projector), fit.losses.get("stage2", [])
    points = descend(first, descent.iterations, TOLERANCE[descent.filtered])
    while some := list(islice(points, CHECK_EVERY)):
        at, losses = some[-1].at, losses + [one.at.variances.mean().item() for one in some]
        states, batch = at.ran.states[:, :-1, : fit.net.frame.m], at.loss.batch
        w = fit.net.layout.within_a_turn(torch.cat([states, batch.inputs], 2)[batch.mask]).numpy()
        rows = np.random.default_rng(0).permutation(len(w))[:VISITS]
        yield replace(
            fit,
            net=at.net,
            projector=some[-1].projector,
            visited=w[np.r_[rows[0], w.argmin(axis=0), w.argmax(axis=0), rows[1:]]],
            rmse=(at.ran.errors.square().sum((0, 1)) / at.loss.count).sqrt().numpy(),
            losses=fit.losses | {"stage2": losses},
        )


def with_filter(fit: Fit) -> Fit:
    """The same plant, with the filter that predicts best one sample ahead."""
    descent = affordable(fit, FILTER_ALONE, 0)
    if not fit.split.problem.recipe.disturbance or descent.iterations < 1:
        return fit
    at = evaluation(fit, descent, plant=False)
    # A filter that was made for an earlier plant may no longer suit, or even be stable.
    for L in (kalman_gain(fit.split, fit.net), 0 * fit.net.L):
        other = Evaluation(at.loss, replace(fit.net, L=L, M=0 * fit.net.M), at.start)
        at = min(at, other, key=lambda one: one.value)
    *_, last = Iterate(at, None), *descend(Iterate(at, None), descent.iterations, TOLERANCE[True])
    return replace(fit, net=replace(fit.net, L=last.at.net.L.detach(), M=last.at.net.M.detach()))


def affordable(fit: Fit, descent: Descent, weights: int) -> Descent:
    """A large model gets fewer rows, as far as is safe, and then fewer iterations, or none."""
    split, order, n = fit.split, fit.net.frame.order, fit.net.frame.n
    size = weights + fit.net.filter_size * descent.filtered
    # J'J, the sensitivities and the run itself, each weighted by the time that it takes.
    per_row = size * (n * size + 5 * order * split.layout.remembered + 80 * order) + 40_000
    work, solving = min(WORK * descent.rows, MOST_WORK) / split.folds, 3 * size**3
    wanted = round(descent.rows * split.problem.slowness)
    rows = max(
        min(wanted, int((work / descent.iterations - solving) / per_row)),
        min(descent.rows, READINGS_PER_WEIGHT * size // n),
        0 if descent.filtered else 3 * split.problem.horizon,
    )
    rows = min(rows, 2 * len(split.training))
    iterations = min(descent.iterations, round(work / (rows * per_row + solving)))
    return descent._replace(rows=rows, iterations=iterations)


def within_reach(fit: Fit) -> bool:
    """Whether it can afford one step on many rows."""
    return (
        affordable(fit, Descent(False, 1, int(MOST_WORK / WORK), 1), fit.prior.size).iterations > 0
    )


def evaluation(fit: Fit, descent: Descent, plant: bool = True) -> Evaluation:
    """The loss on fresh windows of the training rows, at this fit."""
    net, split, filtered = fit.net, fit.split, descent.filtered
    frame, samples, horizon = net.frame, split.training, split.problem.horizon
    # A window has many more steps than there are hidden states to fit at its start.
    steps = max(round(descent.horizons * horizon), 10 * frame.hidden, 1)
    steps = min(steps, max(descent.rows // WINDOWS, 0 if filtered else horizon, 10))
    windows = samples.windows(steps, descent.rows, split.problem.rng)
    anchor = start = windows.start
    # Training moves the hidden coordinates away from the structure's. And from a smoothed start a
    # filter would have nothing to correct.
    if frame.hidden or (filtered and samples.y is not None):
        k = min(max(WARM_UP, frame.order), windows.inputs.shape[1])
        seen = np.concatenate([start[:, None, : frame.n], windows.outputs[:, :k]], axis=1)
        whole = windows.mask[:, k - 1] > 0
        start = np.where(whole, fit.through(start, seen, windows.inputs[:, :k])[:, 0], start)
        anchor = start if filtered else np.c_[anchor[:, : frame.n], start[:, frame.n :]]
    first, batch = with_no_disturbance(net, start), Batch.of(windows)
    errors = recurrence.run(net, first, batch, filtered).errors
    useful = np.maximum(_on_track(errors), 2 * WARM_UP if filtered else 1)
    batch = batch._replace(lengths=np.minimum(batch.lengths, useful))
    beside = None
    if plant and net.layer.size and split.beside:
        s, v, following = tensors(*split.beside)
        single_steps = Batch(v[:, None], following[:, None], np.ones(len(s), int))
        beside = torch.cat([s, 0 * s], dim=1), single_steps
    terms = None
    if plant and (own := split.problem.recipe.terms):
        rows = np.random.default_rng(0).permutation(split.sample_rows)
        terms = Terms(own, split.problem.record.frame, torch.tensor(rows))
    loss = Loss(
        batch=batch,
        anchor=with_no_disturbance(net, anchor),
        filtered=filtered,
        starts=split.fits_starts and not filtered,
        prior=fit.prior if plant else None,
        readings=len(samples) * frame.n,
        together=1.0 if filtered else correlation_time(errors, batch),
        ridge=split.problem.recipe.ridge,
        burn_in=min(WARM_UP, windows.inputs.shape[1] // 5) if filtered else 0,
        beside=beside,
        terms=terms,
    )
    return Evaluation(loss, net, first)


def _operator_jacobians(at: Evaluation, projector: Projector) -> tuple[Tensor, Tensor, Tensor]:
    """Which of the free weights are the operator's, and their derivatives by each network."""
    net, linear = at.net, at.net.layout.linear
    inner, outer = net.parts(at.free)
    operator = torch.zeros(net.size, dtype=torch.bool)
    net.parts(operator)[1][:, :linear] = True
    jacobians = projector.jacobians(inner, outer[:, linear:])[outer[:, :linear]]
    on_features, on_tests = jacobians.tensor_split([int((at.free & ~operator).sum())], dim=1)
    return operator[at.free], on_features, on_tests


def _on_track(errors: Tensor) -> np.ndarray:
    """The steps until each window strays far more than most. Past that its gradient is no use."""
    residuals = np.nan_to_num(errors.abs().amax(2).numpy(), nan=np.inf)
    lost = residuals > np.clip(ASTRAY * np.median(residuals.max(axis=1)), 1, CEILING)
    return (~np.logical_or.accumulate(lost, axis=1)).sum(axis=1)
