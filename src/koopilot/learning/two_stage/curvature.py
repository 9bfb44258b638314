"""Whether a noisy record holds more than a linear model can explain.

This is the score test for neglected nonlinearity (Lee, White and Granger 1993). It costs one
linearisation, and spares a linear plant the whole search over networks.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from koopilot.learning.layers import random_layer
from koopilot.learning.projection import pseudo_inverse
from koopilot.learning.two_stage import families, stage2
from koopilot.learning.two_stage.candidates import Candidate
from koopilot.learning.two_stage.halving import FINISHING
from koopilot.learning.two_stage.loss import Evaluation
from koopilot.learning.two_stage.networks import Neurons
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.problem import Split

PROBES = 12  # random neurons: as many as the smallest network has
ARGUMENT_STD = 1.5  # of their arguments: they bend twice, and so see an odd curve too
VAGUE = 100  # times the usual prior's variance, so that the prior hides no curve
SIGMAS = 4  # above the mean gain by chance. That would be χ², but linear plants often reach 2 or 3


def shows_curvature(linear: Candidate, sees_input: bool) -> bool:
    """Whether idle neurons could explain more of the innovations than chance would let them."""
    fit = linear.validations[0].fit
    whole = replace(fit.split, fold=None)
    net = fit.net.with_layer(_probes(whole, sees_input))
    prior = Prior.about(net, VAGUE * whole.usual_change)
    net.parts(prior.variances)[0].zero_()
    idle = replace(fit, split=whole, net=net, prior=prior)
    descent = stage2.affordable(
        idle, stage2.Descent(True, stage2.LONG, FINISHING.rows, 1), prior.size
    )
    if not descent.iterations:
        return True
    at = stage2.evaluation(idle, descent)
    readings = min(at.loss.count, len(whole.training)) * net.frame.n

    curved = torch.ones(len(at.curvature.gradient), dtype=torch.bool)
    straight = curved.clone()
    straight[: net.K.numel()].view_as(net.K)[:, net.layout.linear :] = False
    gain, chance = _foreseen(at, curved, readings) - _foreseen(at, straight, readings)
    return not gain < chance + SIGMAS * (2 * chance).sqrt()


def _probes(split: Split, sees_input: bool) -> Neurons:
    """Random ones, and the sine and the cosine of each reading and each input on its own.

    Among many signals, few random neurons lie near enough to one valve's or sensor's axis.
    """
    frame, width = split.layout.frame, families.width(split, sees_input)
    inputs = range(families.width(split, False), width)
    axes = torch.eye(width)[[*np.flatnonzero(split.layout.read < frame.n), *inputs]]
    single = [torch.nn.functional.pad(axes, (0, 1), value=phase) for phase in (0, np.pi / 2)]
    mixed = random_layer(width, PROBES, ARGUMENT_STD, split.problem.rng)
    return Neurons("sin", torch.cat([mixed, *single]))


def _foreseen(at: Evaluation, free: Tensor, readings: int) -> Tensor:
    """The deviance that a step in these weights would gain, and their degrees of freedom."""
    hessian, gradient = at.curvature.hessian[free][:, free], at.curvature.gradient[free]
    ridge = torch.nn.functional.pad(at.whitening.weights**2, (0, at.net.filter_size))[free]
    size = hessian.diag().sqrt() + 1e-300
    inverse = pseudo_inverse(hessian / size / size[:, None], 1e-12) / size / size[:, None]
    freedom = (inverse * (hessian - ridge.diag())).sum()
    return torch.stack([readings * gradient @ inverse @ gradient, freedom])
