"""One trained predictor, and how it finds its state from a few readings."""

from dataclasses import dataclass, field

import numpy as np

from koopilot.checks import Array
from koopilot.learning.two_stage import recurrence
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.learning.two_stage.prior import Prior
from koopilot.learning.two_stage.projector import Projector
from koopilot.learning.two_stage.recurrence import Batch, with_no_disturbance
from koopilot.model import history

WARM_UP = 20  # rows that a window's start is estimated from; half as many with several sensors
LOAD = 0.3  # of an input's spread: the size of a drift, before the warm-up has told more
NUDGE = 1e-4  # of an input, for the derivative by a load


@dataclass(frozen=True, eq=False)
class Fit:
    """One predictor on one part of the record."""

    net: Predictor
    visited: Array  # rows [s, v] that it has run through
    misfit: Array  # each output's RMS error there
    error: float = np.inf  # what it is selected by
    free_error: float = np.inf  # of the free run, in standard deviations
    projector: Projector | None = None
    prior: Prior | None = None
    losses: dict[str, list[float]] = field(default_factory=dict)

    def through(self, guess: Array, y: Array, v: Array) -> Array:
        """The most probable states at the readings y, as `Model.predict` would estimate them."""
        net, rounds = self.net, 3 if self.net.layer.size else 1
        return history.fitted_run(
            net.frame, self.visited, self.misfit, lambda s: self._run(s, v), guess, y, rounds
        )

    def under_load(self, start: Array, y: Array, v: Array) -> tuple[Array, Array]:
        """The state at the last reading and a constant load on the inputs, estimated together.

        This is one Gauss-Newton step from the `start` that was found without a load.
        """
        frame, windows = self.net.frame, len(start)
        states, on_start = self._run(start, v)
        nudged = [
            recurrence.free_run(self.net, start, v + nudge) for nudge in NUDGE * np.eye(frame.p)
        ]
        on_load = np.stack([(one - states)[:, 1:, : frame.n] / NUDGE for one in nudged], axis=-1)
        first = np.tile(np.eye(frame.n, frame.order + frame.p), (windows, 1, 1, 1))
        weights = 1 / np.maximum(self.misfit, history.LEAST_MISFIT)
        J = np.concatenate([first, np.concatenate([on_start, on_load], axis=-1)], axis=1)
        J = np.nan_to_num(J * weights[:, None]).reshape(windows, -1, J.shape[-1]).clip(-1e9, 1e9)
        misses = np.nan_to_num((y - states[..., : frame.n]) * weights).reshape(windows, -1, 1)
        prior = np.diag(np.r_[np.ones(frame.order), np.full(frame.p, LOAD**-2)])
        step = (np.linalg.pinv(J.mT @ J + prior, hermitian=True) @ J.mT @ misses)[..., 0]
        moved, load = start.copy(), step[:, None, frame.order :]
        moved[:, : frame.order] += step[:, : frame.order]
        return recurrence.free_run(self.net, moved, v + load)[:, -1], load

    def _run(self, start: Array, v: Array) -> tuple[Array, Array]:
        """The states from the start on, and the outputs' derivatives by that start."""
        net, batch = self.net, Batch.unread(v, self.net.frame.n)
        ran = recurrence.run(net, with_no_disturbance(net, start), batch, filtered=False)
        slopes = recurrence.sensitivities(net, ran, batch, plant=False, gains=False)
        return ran.states[..., : net.frame.m].numpy(), slopes.numpy()
