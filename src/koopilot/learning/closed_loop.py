"""A log taken in closed loop, reduced to the part that its excitation explains.

Feedback carries the plant's disturbances into its input, so a direct fit learns a blend of the
plant and the inverse of its controller. The excitation shares nothing with those disturbances,
which makes it a test function: outputs and inputs are both projected onto the loop's learned
response to it. What is left obeys the plant's equations, and holds no disturbance.
"""

from collections.abc import Callable

import numpy as np

from koopilot.checks import Array
from koopilot.data.trajectories import Trajectories
from koopilot.model.model import Model

WARM_UP = 10
LAGS = (1, 2, 4, 8, 16)  # time constants, in samples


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
    bases = [_test_functions(loop, *run) for run in zip(signals, drives, strict=True)]
    weights = np.linalg.lstsq(np.concatenate(bases), np.concatenate(signals), rcond=1e-8)[0]
    noise, rng = np.asarray(loop.noise)[: data.n], np.random.default_rng(0)
    states, inputs = [], []
    for basis, u in zip(bases, data.inputs, strict=True):
        response = basis @ weights
        # The sensors' noise is put back, or the next fit would chase this one's every flaw.
        states.append(response[:, : data.n] + noise * rng.normal(size=(len(response), data.n)))
        inputs.append(np.c_[response[:, data.n :], u[: len(response), settable:]])
    return data.changed(states=states, inputs=inputs, excitation=None)


def _test_functions(loop: Model, signal: Array, drive: Array) -> Array:
    """The loop's learned response; and lagged copies of its drive, to make up for its flaws."""
    from scipy.signal import lfilter

    response = loop.predict(signal[:WARM_UP], drive)
    moved = drive - drive[0]
    lagged = [lfilter([1 / lag], [1, 1 / lag - 1], moved, axis=0) + drive[0] for lag in LAGS]
    return np.column_stack([response, *lagged, np.ones(len(drive))])
