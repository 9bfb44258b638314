"""The ridge of stage 2, as a normal prior on the weights.

The operator and the output layer are drawn to zero, in units of each state's usual change. The
hidden layer is drawn to where it began: at zero its neurons would be linear, and a network that has
shrunk to there has no slope by which to grow again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from koopilot.checks import Array
from koopilot.learning.two_stage.network import Network

LINEAR_VARIANCE = 3.0  # of a weight of the operator; that of all the neurons together is 1
TOGETHER = 15  # free-run errors drift, so that so many of them say as much as one independent one


@dataclass(frozen=True, eq=False)
class Prior:
    centre: Array
    variances: Array

    @classmethod
    def about(cls, net: Network, change: Array) -> "Prior":
        """`change` is the mean square of each state's step.

        It is never narrower than the weights that are there, which stage 1 found necessary.
        """

        def widths(block: Array, usual: float) -> Array:
            present = np.sum(block**2, axis=1) / max(block.shape[1], 1)
            rows = np.maximum(usual * change + 1e-300, present)
            return np.broadcast_to(rows[:, None], block.shape)

        linear = widths(net.K[:, : net.linear_size], LINEAR_VARIANCE)
        on_K = np.c_[linear, widths(net.V, 1 / max(len(net.W), 1))]
        centre = np.r_[net.W.ravel(), np.zeros(net.K.size)]
        return cls(centre, np.r_[np.ones(net.W.size), on_K.ravel()])

    def penalty(self, error: float, rows: float) -> Array:
        """On each weight's squared distance from the centre, beside a mean squared error."""
        return TOGETHER * error / rows / self.variances


def determined(hessian: Array, penalty: Array) -> float:
    """How many weights the data decide, rather than the prior (MacKay, 1992)."""
    factor, failed = dpotrf(hessian + np.diag(penalty))
    if failed:
        return len(penalty)
    return float((1 - penalty * dpotri(factor)[0].diagonal()).clip(0, 1).sum())
