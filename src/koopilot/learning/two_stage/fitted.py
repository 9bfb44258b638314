"""One trained predictor, and how it finds its state from a few readings."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from koopilot.checks import Array
from koopilot.control.riccati import cost_to_go
from koopilot.learning.layers import tensors
from koopilot.learning.two_stage import recurrence
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.problem import Split
from koopilot.learning.two_stage.projector import Projector
from koopilot.learning.two_stage.recurrence import Batch, with_no_disturbance
from koopilot.model import history

WARM_UP = 20  # rows that a window's start is estimated from; half as many with several sensors
AVERAGED = 200  # states over which the Jacobian is averaged, for a filter


@dataclass(frozen=True, eq=False)
class Fit:
    """One predictor on one split of the record. Only a process model has no projector."""

    split: Split
    net: Predictor
    prior: Prior
    projector: Projector | None
    visited: Array  # rows [s, v] that it has run through
    rmse: Array  # each output's RMS error there
    losses: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, split: Split, net: Predictor, prior: Prior, projector: Projector | None) -> "Fit":
        """With a first filter."""
        rmse = np.sqrt(np.mean(_residuals(split, net)[:, : net.frame.n] ** 2, axis=0))
        filtered = replace(net, L=kalman_gain(split, net))
        return cls(split, filtered, prior, projector, split.sample_rows, rmse)

    @property
    def usual(self) -> Array:
        """Rows [s, v] from all over the record. Hidden states are known only where it has run."""
        return self.visited if self.net.frame.hidden else self.split.sample_rows

    @property
    def integrates(self) -> bool:
        """Whether the mean Jacobian has a pole that the longest run cannot tell from 1."""
        w = torch.from_numpy(self.visited[:AVERAGED, self.net.layout.read])
        poles = np.linalg.eigvals(self.net.mean_transition(w).nan_to_num(0, 0, 0).numpy())
        return bool(np.abs(poles - 1).min() * self.split.problem.record.samples.longest < 1)

    def through(self, guess: Array, y: Array, v: Array) -> Array:
        """The most probable states at the readings y, as `Model.predict` would estimate them."""
        net, rounds = self.net, 3 if self.net.layer.size else 1
        return history.fitted_run(
            net.frame, self.visited, self.rmse, lambda s: self._run(s, v), guess, y, rounds
        )

    def with_stable_filter(self, at: Array | None = None) -> "Fit":
        """For the mean Jacobian at these rows, or at those that it has visited.

        A filter can be unstable too slowly to show in training. Its drift goes, then its tuning.
        """
        net, rows = self.net, self.visited[:AVERAGED] if at is None else at
        for one in (net, replace(net, M=0 * net.M)):
            if one.filter_radius(torch.from_numpy(rows[:, net.layout.read])) < 1:
                return replace(self, net=one)
        return replace(self, net=replace(one, L=kalman_gain(self.split, net)))

    def _run(self, start: Array, v: Array) -> tuple[Array, Array]:
        """The states from the start on, and the outputs' derivatives by that start."""
        net, batch = self.net, Batch.unread(v, self.net.frame.n)
        ran = recurrence.run(net, with_no_disturbance(net, start), batch, filtered=False)
        jacobians = recurrence.sensitivities(net, ran, batch, plant=None, gains=False)
        return ran.states[..., : net.frame.m].numpy(), jacobians.numpy()


def kalman_gain(split: Split, net: Predictor) -> Tensor:
    """Of the filter that takes the one-step errors for process noise."""
    layout, n, size = split.layout, net.frame.n, split.layout.remembered
    w, residuals = layout.arguments(*tensors(*split.sample[:2])), _residuals(split, net)
    A = net.mean_transition(w[:AVERAGED]).numpy()
    process = np.pad(residuals.T @ residuals / len(w), (0, size - len(net.K))) + 1e-14 * np.eye(
        size
    )
    # Delays were fitted to the readings with their noise, and so already do a filter's work.
    noise = 0 if net.frame.delays else split.problem.record.noise
    sensors = np.diag(noise**2 + 1e-3 * process.diagonal()[:n])
    P = cost_to_go(A.T, np.eye(size, n), process, sensors)
    return torch.tensor(np.linalg.solve(P[:n, :n] + sensors, P[:n]).T)


def _residuals(split: Split, net: Predictor) -> Array:
    s, v, following = tensors(*split.sample)
    return ((following - s)[:, : len(net.K)] - net.change(split.layout.arguments(s, v))).numpy()
