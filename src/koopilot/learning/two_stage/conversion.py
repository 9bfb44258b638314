"""From a trained network to a model in the plant's units."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning.assembly import assemble
from koopilot.learning.learner import STARTS
from koopilot.learning.projection import project
from koopilot.learning.two_stage.memory import Timing
from koopilot.learning.two_stage.network import Network
from koopilot.model.frame import Frame
from koopilot.model.lifting import Fence, Lifting
from koopilot.model.model import Model

LEEWAY = 0.5  # the fence stands this share of the data's range beyond the data


def as_model(
    net: Network, visited: Array, frame: Frame, timing: Timing, radius: float | None
) -> Model:
    """`visited` holds rows [s, v] that the network has run through on the training data.

    The state rows of [A B] are the network's, and the feature rows are fitted by least squares.
    The inputs' dead times become states. A stable plant's spectral `radius` earns it a fence.
    """
    order, m, width = net.frame.order, net.frame.m, net.frame.m + frame.p
    change, linear = net.change(), net.K[:, :width]
    following = net.frame.shift(
        visited[:, :m], visited[:, :order] + change(visited), visited[:, m:]
    )
    if radius and len(net.W) and not frame.turns:
        change = _fenced(
            change, net.frame, visited, following[:, :order] - visited[:, :order], radius
        )
    drift = change(np.zeros(width))
    if len(net.W) or change.fence:
        # Whatever the input does at the equilibrium belongs in B.
        linear = np.c_[linear[:, :m], change.slope(np.zeros(width), np.ones(width))[:, m:]]
        g = change.plus(-linear.T, -drift)
    else:
        g = change.mixed(np.zeros((order, 0)))

    def lifted(s: Array) -> Array:
        return np.c_[s, g(np.c_[s, np.zeros((len(s), frame.p))])]

    psi = np.c_[lifted(visited[:, :m]), visited[:, m:]]
    on_s, on_g, on_v = np.hsplit(project(psi, lifted(following)[:, m:], psi), [m, m + g.size])

    frame = replace(frame, hidden=net.frame.hidden, delays=net.frame.delays)
    if any(timing.dead_times):
        frame = replace(frame, dead_times=timing.dead_times)
    if timing.feedthrough:
        frame = replace(frame, feedthrough=True, feedthrough_found=True)
    acting = [frame.input_place(i, age) for i, age in enumerate(frame.dead_times or (0,) * frame.p)]
    places = np.array([*range(m), *acting], int)
    on_w = np.zeros((frame.m + g.size, frame.m + frame.p))
    on_w[:order, places] = linear + np.eye(order, width)
    on_w[frame.m :, places] = np.c_[on_s, on_v]
    on_features = np.vstack([np.eye(frame.m, g.size), on_g])
    constant = np.pad(drift, (0, len(on_w) - order))
    K = np.c_[on_w[:, : frame.m], on_features, on_w[:, frame.m :], constant]

    g = g.reading(places, frame.m + frame.p)
    if not net.sees_input and g.fence is None and not frame.dead_times:
        g = replace(g, W=g.W[:m], L=g.L[:m])
    kept = visited[np.linspace(0, len(visited) - 1, STARTS).astype(int)]
    starts = np.c_[kept[:, :m], kept[:, m + frame.stored_inputs[:, 1]][:, : frame.m - m]]
    return assemble(replace(frame, starts=starts * frame.s_scale), g, K)


def _fenced(
    change: Lifting, frame: Frame, visited: Array, changes: Array, radius: float
) -> Lifting:
    """Well beyond the data, go on as the linear model that fits the network best within them.

    The predictor is then a stable linear model plus a bounded term, so that no bounded input can
    drive a run away.
    """
    centred, A = visited - visited.mean(axis=0), frame.shift_matrix()[:, : frame.m]
    beyond = project(centred, changes, centred, 1e-9 * np.eye(visited.shape[1])).T
    stay, shrinking = A[: frame.order].copy(), 1e-4
    A[: frame.order] += beyond[: frame.m].T
    while np.abs(np.linalg.eigvals(A)).max() > (1 + radius) / 2:
        A[: frame.order], shrinking = (1 - shrinking) * A[: frame.order], 1.5 * shrinking
    beyond[: frame.m] = (A[: frame.order] - stay).T
    low, high = visited.min(axis=0), visited.max(axis=0)
    low, high = (
        np.minimum(low - LEEWAY * (high - low), 0),
        np.maximum(high + LEEWAY * (high - low), 0),
    )
    return replace(change, fence=Fence(low, high, np.zeros(len(low), bool), beyond))
