"""Stage 1 with a prior that the data choose: a few sine neurons for each state's own equation.

They read only the signals that are relevant to it, so the model holds where another one, such as a
position, goes beyond the data. Neurons are added while the marginal likelihood rises, up to
a weight for every two samples.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopilot.learning.layers import affine
from koopilot.learning.projection import project
from koopilot.learning.two_stage import networks, stage1
from koopilot.learning.two_stage.networks import Neurons, on_circles
from koopilot.learning.two_stage.predictor import Layout, Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.projector import Pairs
from koopilot.learning.two_stage.relevance import Relevance, relevance
from koopilot.learning.two_stage.stage1 import OneStepFit

SIZES = (4, 8, 16, 32)  # of one equation's layer. The last still suits a small processor
POOL = 200  # neurons drawn from the prior, of which those that explain most are added
PHASE_VARIANCE = np.pi**2 / 3  # that of a phase which is uniform over a turn


class Equation(NamedTuple):
    """One state's weights with their prior variances, and its error in training."""

    W: Tensor
    linear: Tensor
    V: Tensor
    variances: tuple[Tensor, Tensor, Tensor]
    noise: float
    errors: list[float]


def relevances(
    layout: Layout, pairs: Pairs, width: int, rng: np.random.Generator
) -> list[Relevance]:
    """For each equation, on its regressors and on the `width` signals that neurons may read."""
    order, read = rng.permutation(len(pairs.w)), len(layout.read)
    angles = [i for i, _ in layout.angles]
    q, signals = on_circles(pairs.w[order], layout.angles).numpy(), np.r_[:read, angles].astype(int)
    allowed = ~np.isin(np.arange(read), angles), np.arange(read) < width
    found = []
    for change in pairs.change[order].numpy().T:
        usual = np.mean(change**2) + 1e-300
        linear, curved, size, noise = relevance(q, change / np.sqrt(usual), signals, *allowed)
        linear = usual * np.r_[linear[:read], np.ones(int(layout.constant))]
        found.append(Relevance(linear, curved[signals < width], usual * size, usual * noise))
    return _with_indirect_effects(found, layout)


def _with_indirect_effects(priors: list[Relevance], layout: Layout) -> list[Relevance]:
    """A force moves a position within one sample too, by way of the velocity.

    Sampling turns the Jacobian J into J + J²/2 + …, whose second term is too small to show in a few
    noisy pairs, yet adds up along a run. So it gets its variance from those of J. A signal that no
    equation reads, or an angle, still has no linear effect.
    """
    read, angles = len(layout.read), [i for i, _ in layout.angles]
    slopes = np.array([one.linear[:read] for one in priors])
    for row, one in zip(slopes, priors, strict=True):
        width = len(one.curved) - len(angles)
        row[:width] += one.size * one.curved[:width]
    states = layout.read[layout.read < len(priors)]
    on_others = slopes[:, : len(states)] * (np.arange(len(priors))[:, None] != states)
    indirect = on_others @ slopes[states] / 4
    indirect[:, angles] = 0
    return [
        one._replace(linear=one.linear + np.pad(row, (0, int(layout.constant))))
        for one, row in zip(priors, indirect, strict=True)
    ]


def first_stage(
    layout: Layout,
    pairs: Pairs,
    priors: list[Relevance],
    earlier: list[Tensor],
    iterations: int,
    rng: np.random.Generator,
) -> tuple[Predictor, Prior, Tensor, list[float]]:
    """Also the operator's ridge, and the error after each step.

    earlier: for each equation, the arguments of an earlier fit's neurons at these pairs.
    """
    w, width = pairs.w, len(priors[0].curved) - len(layout.angles)
    q, linear = on_circles(w[:, :width], layout.angles), layout.with_constant(w)
    equations = [
        _equation(q, linear, change, prior, arguments, iterations, rng)
        for change, prior, arguments in zip(pairs.change.T, priors, earlier, strict=True)
    ]

    def side_by_side(parts: list[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        W, linear, V = zip(*parts, strict=True)
        return torch.cat(W), torch.cat([torch.stack(linear), torch.block_diag(*V)], dim=1)

    W, K = side_by_side([one[:3] for one in equations])
    on_W, on_K = side_by_side([one.variances for one in equations])
    net = replace(Predictor.linear(layout, K), layer=Neurons("sin", W, layout.angles))
    centre = torch.nn.functional.pad(
        W[:, -1:], (W.shape[1] - 1, 0)
    ).flatten()  # a phase has no zero
    prior = Prior(torch.cat([centre, 0 * K.flatten()]), torch.cat([on_W.flatten(), on_K.flatten()]))
    noise = torch.tensor([[one.noise] for one in equations]) / len(w)
    steps = range(max(len(one.errors) for one in equations))
    errors = [sum(one.errors[: k + 1][-1] for one in equations) for k in steps]
    return net, prior, noise / on_K[:, : layout.linear], errors


def _equation(
    q: Tensor,
    linear: Tensor,
    change: Tensor,
    prior: Relevance,
    earlier: Tensor,
    iterations: int,
    rng: np.random.Generator,
) -> Equation:
    """The layer is trained on the signals over their length scales, where its prior is round."""
    on_linear, scales = torch.tensor(prior.linear), torch.tensor(np.sqrt(prior.curved))
    acts, bends, penalty = on_linear > 0, scales > 0, prior.noise / len(q)
    z, on_row = (q * scales)[:, bends], torch.tensor([1.0] * int(bends.sum()) + [PHASE_VARIANCE])

    def with_neurons(W: Tensor) -> OneStepFit:
        on_V = torch.full((len(W),), 2 * prior.size / max(len(W), 1))
        ridge, inner = penalty / torch.cat([on_linear[acts], on_V]), penalty / on_row.repeat(len(W))
        return OneStepFit(Neurons("sin", W), z, linear[:, acts], change[:, None], ridge, inner)

    best = with_neurons(torch.zeros(0, len(on_row)))
    errors, least = [best.error], best.deviance(prior.noise)

    def gains(W: Tensor) -> bool:
        """Trains this layer, and keeps it if the marginal likelihood has risen."""
        nonlocal best, errors, least
        fit, later = stage1.trained(with_neurons(W), -(-iterations // 2))
        if better := (deviance := fit.deviance(prior.noise)) < least:
            best, errors, least = fit, errors + later, deviance
        return better

    if prior.size and bends.any():
        for size in SIZES:
            if size > SIZES[0] and 2 * size * (len(on_row) + 1) > len(q):
                break
            new = _most_telling(best, size, 2 * prior.size / size, penalty, rng)
            if not gains(torch.cat([*networks.weights(best.layer), new])):
                break
        if earlier.numel():
            signals = torch.nn.functional.pad(z, (0, 1), value=1)
            gains(project(signals, earlier, signals))

    inner, count = networks.weights(best.layer)[0].detach(), best.layer.size
    W, operator = torch.zeros(count, len(scales) + 1), torch.zeros_like(on_linear)
    W[:, :-1][:, bends], W[:, -1] = inner[:, :-1] * scales[bends], inner[:, -1]
    operator[acts], V = best.K[0].tensor_split([int(acts.sum())])
    on_W = torch.cat([scales**2, on_row[-1:]]).expand(count, -1)
    on_V = torch.full((1, count), 2 * prior.size / max(count, 1))
    return Equation(W, operator, V[None], (on_W, on_linear, on_V), prior.noise, errors)


def _most_telling(
    fit: OneStepFit, size: int, variance: float, penalty: float, rng: np.random.Generator
) -> Tensor:
    """New neurons to fill the layer, picked in turn from a pool by orthogonal least squares."""
    z = fit.w
    pool = torch.tensor(
        np.c_[rng.normal(size=(POOL, z.shape[1])), rng.uniform(-1, 1, POOL) * np.pi / 2]
    )
    known = torch.linalg.qr(torch.cat([fit.linear, fit.layer(z)], dim=1))[0]
    h = torch.sin(affine(pool, z)) - torch.sin(pool[:, -1])
    h = h - known @ (known.T @ h)
    gram = h.T @ h / len(z) + penalty / variance * torch.eye(POOL)
    cross, picked = h.T @ fit.change[:, 0] / len(z), list[int]()
    for _ in range(size - fit.layer.size):
        gains = cross**2 / gram.diag()
        gains[picked] = -1
        picked.append(k := int(gains.nan_to_num(-1).argmax()))
        shared = gram[:, k] / gram[k, k]
        cross, gram = cross - shared * cross[k], gram - torch.outer(shared, gram[k])
    return pool[picked]
