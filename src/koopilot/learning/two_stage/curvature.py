"""Whether a noisy record holds more than a linear model can explain.

This is the score test for neglected nonlinearity (Lee, White and Granger 1993). It costs one
linearisation, and spares a linear plant the whole search over networks.
"""

from dataclasses import replace

import torch
from torch import Tensor

from koopilot.learning.projection import pseudo_inverse
from koopilot.learning.two_stage.candidates import LONG, Candidate, Design, width
from koopilot.learning.two_stage.networks import Neurons
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.schedule import LARGE
from koopilot.learning.two_stage.stage2 import MultiStepFit
from koopilot.learning.two_stage.training import Trainer

PROBES = 12  # random neurons: as many as the smallest network has
VAGUE = 100  # times the usual prior's variance, so that the prior hides no curve
SIGMAS = 2  # above the mean of the gain by chance, which is χ². A false alarm only costs time


def shows_curvature(linear: Candidate, probe: Design) -> bool:
    """Whether idle neurons could explain more of the innovations than chance would let them."""
    setting, fit = linear.setting, linear.fits[0]
    whole = Trainer(setting, linear.memory, None)
    layer = Neurons.random(probe.activation, width(whole, probe), PROBES, probe.spread, setting.rng)
    net = fit.net.with_layer(layer)
    idle = replace(fit, net=net, projector=None, prior=Prior.about(net, VAGUE * whole.usual_change))
    point = whole.point(idle, linear.effort(True, LONG, LARGE, 1))
    readings = min(point.aim.count, len(whole.parts[0])) * net.frame.n

    on_K = torch.arange(net.size - net.K.numel(), net.size).view_as(net.K)
    on_filter = torch.arange(net.size, len(point.curvature.gradient))
    straight = torch.cat([on_K[:, : net.layout.linear].flatten(), on_filter])
    curved = torch.cat([straight, on_K[:, net.layout.linear :].flatten()])
    gain, chance = _foreseen(point, curved, readings) - _foreseen(point, straight, readings)
    return not gain < chance + SIGMAS * (2 * chance).sqrt()


def _foreseen(point: MultiStepFit, free: Tensor, readings: int) -> Tensor:
    """The deviance that a step in these weights would gain, and their degrees of freedom."""
    hessian, gradient = point.curvature.hessian[free][:, free], point.curvature.gradient[free]
    size = hessian.diag().sqrt() + 1e-300
    balanced = (hessian + point.penalty[free].diag()) / size / size[:, None]
    inverse = pseudo_inverse(balanced, 1e-12) / size / size[:, None]
    return torch.stack([readings * gradient @ inverse @ gradient, (inverse * hessian).sum()])
