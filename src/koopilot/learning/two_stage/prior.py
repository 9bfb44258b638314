"""The ridge of both stages, as a normal prior on the plant's weights."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.predictor import Predictor

LINEAR_VARIANCE = 3.0  # of a weight of the operator; that of all the neurons together is 1


@dataclass(frozen=True, eq=False)
class Prior:
    """A weight with no variance is no part of the model, and stays at zero."""

    centre: Tensor
    variances: Tensor

    @classmethod
    def about(cls, net: Predictor, change: Tensor) -> "Prior":
        """For neurons that all the equations share. `change` is the mean square of their steps.

        K is drawn to zero, but never more tightly than the weights that stage 1 found necessary.
        The hidden layer is drawn to where it is: at zero its neurons would be linear, and a network
        that has shrunk to there has no gradient by which to grow again.
        """

        def widths(block: Tensor, usual: float) -> Tensor:
            present = block.square().sum(1) / max(block.shape[1], 1)
            return torch.maximum(usual * change, present)[:, None].expand_as(block)

        inner = networks.flat(networks.weights(net.layer)).detach()
        linear = widths(net.K[:, : net.layout.linear], LINEAR_VARIANCE)
        on_K = torch.cat([linear, widths(net.V, 1 / max(net.layer.size, 1))], dim=1).flatten()
        return cls(torch.cat([inner, 0 * on_K]), torch.cat([torch.ones_like(inner), on_K]))

    @cached_property
    def free(self) -> Tensor:
        return self.variances != 0

    @cached_property
    def size(self) -> int:
        return int(self.free.sum())
