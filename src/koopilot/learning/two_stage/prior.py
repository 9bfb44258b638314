"""The ridge of stage 2, as a normal prior on the plant's weights.

The operator and the output layer are drawn to zero, in units of each state's usual change. The
hidden layer is drawn to where it began: at zero its neurons would be linear, and a network that has
shrunk to there has no slope by which to grow again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from koopilot.learning.two_stage import networks
from koopilot.learning.two_stage.predictor import Predictor

LINEAR_VARIANCE = 3.0  # of a weight of the operator; that of all the neurons together is 1


class Prior(NamedTuple):
    centre: Tensor
    variances: Tensor

    @classmethod
    def about(cls, net: Predictor, change: Tensor) -> "Prior":
        """`change` is the mean square of each state's step.

        It is never narrower than the weights that are there, which stage 1 found necessary.
        """

        def widths(block: Tensor, usual: float) -> Tensor:
            present = block.square().sum(1) / max(block.shape[1], 1)
            return torch.maximum(usual * change + 1e-300, present)[:, None].expand_as(block)

        inner = networks.flat(networks.weights(net.layer))
        linear = widths(net.K[:, : net.layout.linear], LINEAR_VARIANCE)
        on_K = torch.cat([linear, widths(net.V, 1 / max(net.layer.size, 1))], dim=1).flatten()
        return cls(torch.cat([inner, 0 * on_K]), torch.cat([torch.ones_like(inner), on_K]))
