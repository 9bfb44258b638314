"""The ridge of stage 2: a normal prior on the weights, whose widths are learned from the data.

Weights share a width if they read the same signal, or write to the same state. MacKay's update
narrows a group that the data do not need, so a network stops reading what does not matter, and
then does not depend on it outside the data either.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from koopilot.checks import Array, Index
from koopilot.learning.two_stage.network import Network

HIDDEN_VARIANCE, LINEAR_VARIANCE = 30.0, 1e4  # at first; the output layer's is 1
PACE = 2.0  # the most that a variance changes in one iteration
CAUTION = 4.0  # a fit's own residual understates its error: by this much in variance, we assume
MOST_TOGETHER = 30  # a drifting residual still says something new every so many samples


@dataclass(frozen=True, eq=False)
class Prior:
    groups: Index  # of each weight
    units: Array  # the square of what counts as 1 in it: for K, the usual change of its state
    variances: Array  # of each group

    @classmethod
    def first(cls, net: Network, change: Array) -> "Prior":
        (neurons, reads), order, linear = net.W.shape, len(net.K), net.linear_size
        on_W = np.tile(np.arange(reads), neurons)
        on_K = np.empty(net.K.shape, int)
        on_K[:, :linear] = reads + np.arange(linear)
        on_K[:, linear:] = reads + linear + np.arange(order)[:, None]
        units = np.r_[np.ones(net.W.size), np.repeat(change + 1e-300, net.K.shape[1])]
        variances = np.repeat([HIDDEN_VARIANCE, LINEAR_VARIANCE, 1.0], [reads, linear, order])
        groups = np.r_[on_W, on_K.ravel()]
        # What stage 1 found necessary is not to be crushed before the data have had their say.
        count = np.maximum(np.bincount(groups, minlength=len(variances)), 1)
        present = np.bincount(groups, net.weights**2 / units, len(variances)) / count
        return cls(groups, units, np.maximum(variances, present))

    def penalty(self, doubt: float) -> Array:
        """On each squared weight, beside a mean squared error whose own variance is `doubt`."""
        return doubt / (self.variances[self.groups] * self.units)

    def updated(self, weights: Array, hessian: Array, doubt: float) -> "Prior":
        """Each variance becomes its weights' sum of squares over how many the data determine."""
        penalty = self.penalty(doubt)
        factor, failed = dpotrf(hessian + np.diag(penalty))
        if failed or not doubt:
            return self
        determined = (1 - penalty * dpotri(factor)[0].diagonal()).clip(0, 1)
        count = len(self.variances)
        squares = np.bincount(self.groups, weights**2 / self.units, count)
        wanted = squares / (np.bincount(self.groups, determined, count) + 1e-12)
        return replace(
            self,
            variances=wanted.clip(self.variances / PACE, self.variances * PACE).clip(1e-8, 1e6),
        )


def doubt(residual: Array, count: float, rows: float) -> float:
    """The error left over the record's length, residuals that go together counting as one."""
    residual = np.nan_to_num(residual).clip(-1, 1)
    power = np.mean(np.abs(np.fft.fft(residual, axis=1)) ** 2, axis=(0, 2)) + 1e-300
    together = np.mean((power / power.mean()) ** 2)  # the sum of the squared autocorrelations
    error = np.sum(residual**2) / count / residual.shape[-1]
    return float(CAUTION * error * min(together, MOST_TOGETHER) / rows)
