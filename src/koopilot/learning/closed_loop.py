"""A log taken in closed loop, reduced to the part that its excitation explains.

Feedback carries the plant's disturbances into its input, so a direct fit learns a blend of the
plant and the inverse of its controller. The excitation shares nothing with those disturbances,
which makes it a test function: outputs and inputs are both projected onto the loop's learned
response to it. What is left obeys the plant's equations, and holds no disturbance.
"""

from collections.abc import Callable

import numpy as np

from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Model

WARM_UP = 10


def explained_by_excitation(
    data: Trajectories, learn: Callable[[Trajectories], Model]
) -> Trajectories:
    """`learn` must allow for feedthrough, since a controller answers within the sample."""
    assert data.excitation is not None
    settable, signals, drives = data.p - data.disturbances, [], []
    for x, u, e in zip(data.states, data.inputs, data.excitation, strict=True):
        rows = min(len(u), len(e))
        signals.append(np.c_[x[:rows], u[:rows, :settable]])
        drives.append(np.c_[e[:rows], u[:rows, settable:]])
    loop = learn(Trajectories(signals, drives, data.dt))
    noise, rng = np.asarray(loop.noise)[: data.n], np.random.default_rng(0)
    states, inputs = [], []
    for signal, drive, u in zip(signals, drives, data.inputs, strict=True):
        response = loop.predict(signal[:WARM_UP], drive)
        # The sensors' noise is put back, or the next fit would chase this one's every flaw.
        states.append(response[:, : data.n] + noise * rng.normal(size=(len(response), data.n)))
        inputs.append(np.c_[response[:, data.n :], u[: len(response), settable:]])
    return data.changed(states=states, inputs=inputs, excitation=None)
