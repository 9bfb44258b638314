"""Where the unmeasured disturbances d are taken to enter: s+ = f(s, v + load) + drift.

Zero steady error takes one for each sensor. As many as can be are loads on the inputs, and the
rest are drifts of the state.
"""

from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.model.model import Model


class Channels(NamedTuple):
    to_load: Array  # (p, n)
    to_drift: Array  # (m, n)

    def entry(self, B: Array) -> Array:
        """∂s+/∂d, where ∂s+/∂v is B."""
        return B.dot(self.to_load) + self.to_drift


def visible(A: Array, n: int) -> Array:
    """At rest a constant push e shows in the n readings as N'e. This is N'.

    N spans what [I - A; C] cannot explain.
    """
    m = len(A)
    return np.linalg.svd(np.vstack([np.eye(m) - A, np.eye(n, m)]))[0][:m, m:].T


def channels(model: Model) -> Channels:
    """The drifts are chosen to show where no load does, and as strongly."""
    frame, (A, B) = model.frame, model.linearisation
    n, m, loads = frame.n, frame.m, min(frame.settable, frame.n)
    shows = visible(A, n)
    directions, strengths, inputs = np.linalg.svd(shows @ B)
    strength = strengths[0] if loads else np.linalg.norm(A[:n] - np.eye(n, m), 2)
    to_load, to_drift = np.zeros((frame.p, n)), np.zeros((m, n))
    to_load[:, :loads] = inputs[:loads].T
    to_drift[: frame.order, loads:] = (
        strength * np.linalg.pinv(shows[:, : frame.order], 1e-3) @ directions[:, loads:]
    )
    return Channels(to_load, to_drift)


def moving_channels(model: Model) -> Channels:
    """For a machine on the move: those loads, and then a drift of each output."""
    frame = model.frame
    to_load = channels(model).to_load[:, : min(frame.settable, frame.n)]
    to_drift = np.pad(np.eye(frame.m, frame.n), ((0, 0), (to_load.shape[1], 0)))
    return Channels(np.pad(to_load, ((0, 0), (0, frame.n))), to_drift)
