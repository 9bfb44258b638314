"""From a trained network to a model in the plant's units."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning.assembly import STARTS, assemble
from koopilot.learning.projection import project
from koopilot.learning.structure import Tap
from koopilot.learning.two_stage.extrapolation import bounded
from koopilot.learning.two_stage.fitted import Fit
from koopilot.learning.two_stage.predictor import Predictor
from koopilot.model.disturbance import Disturbance
from koopilot.model.frame import Frame
from koopilot.model.lifting import FAR, ExtrapolationBounds, Lifting
from koopilot.model.model import Model

SUBSETS = 200  # that are tried for the states that a model keeps


def as_model(fit: Fit, radius: float | None) -> Model:
    """A stable plant's spectral `radius` earns it an extrapolation bound."""
    net, visited, taps = fit.net, fit.visited, fit.split.structure.taps
    frame, order, m = fit.split.problem.record.frame, net.frame.order, net.frame.m
    change = _change(net)
    following = net.frame.shift(
        visited[:, :m], visited[:, :order] + change(visited), visited[:, m:]
    )
    # Products grow without bound, so they need the bound whether the plant is stable or not.
    radius = radius or (np.inf if net.layer.activation == "monomials" else None)
    if radius and net.layer.size and not frame.turns:
        change = bounded(change, net.frame, visited, radius)
    linear, drift, g = _separated(net, change)

    # Prediction never reads the feature rows of [A B]. They are fitted by least squares.
    def lifted(s: Array) -> Array:
        return np.c_[s, g(np.c_[s, np.zeros((len(s), len(taps)))])]

    psi = np.c_[lifted(visited[:, :m]), visited[:, m:]]
    on_s, on_g, on_v = np.hsplit(project(psi, lifted(following)[:, m:], psi), [m, m + g.size])

    # The inputs within their dead time become states, so each tap moves to its place among those.
    found = net.frame.delays > frame.delays
    frame = replace(frame, hidden=net.frame.hidden, delays=net.frame.delays, delays_found=found)
    frame, places = _with_taps(frame, taps)
    places = np.r_[:m, places]
    on_w = np.zeros((frame.m + g.size, frame.m + frame.p))
    on_w[:order, places] = linear + np.eye(order, len(places))
    on_w[frame.m :, places] = np.c_[on_s, on_v]
    on_features = np.vstack([np.eye(frame.m, g.size), on_g])
    constant = np.pad(drift, (0, len(on_w) - order))
    K = np.c_[on_w[:, : frame.m], on_features, on_w[:, frame.m :], constant]

    g = g.reading(places, frame.m + frame.p)
    if not net.sees_input and g.bounds is None and not frame.dead_times:
        g = g.leading(m)
    kept = _typical(fit.usual, order)
    first_tap = m + np.searchsorted([tap.input for tap in taps], frame.stored_inputs[:, 1])
    starts = np.c_[kept[:, :m], kept[:, first_tap][:, : frame.m - m]]
    return assemble(replace(frame, starts=starts * frame.s_scale), g, K)


def as_disturbance(net: Predictor, frame: Frame, deviation: Array) -> Disturbance:
    """The predictor's filter, for the model with this frame."""
    gain, push = (
        np.pad(one.detach().numpy(), ((0, frame.m - len(one)), (0, 0))) for one in (net.L, net.M)
    )
    return Disturbance(gain, push, net.layout.leak, deviation).scaled(frame.s_scale)


def _typical(visited: Array, order: int) -> Array:
    """A few rows whose states have about the quantiles of all, since designs go by their range."""
    subsets = np.random.default_rng(0).integers(len(visited), size=(SUBSETS, STARTS))
    quantiles = np.quantile(visited[:, :order], (np.arange(STARTS) + 0.5) / STARTS, axis=0)
    residuals = np.sort(visited[:, :order][subsets], axis=1) - quantiles
    return visited[subsets[np.square(residuals).sum(axis=(1, 2)).argmin()]]


def _change(net: Predictor) -> Lifting:
    """x+ - x as a function of w, in NumPy."""
    layout, layer, K = net.layout, net.layer, net.K.detach().numpy()
    g = layer.as_lifting().about(np.zeros(layer.width)).mixed(K[:, layout.linear :].T)
    g = g.reading(layout.read[: layer.width], layout.width)
    on_w, on_one = np.hsplit(K[:, : layout.linear], [len(layout.read)])
    g = g.plus(np.eye(layout.width)[:, layout.read] @ on_w.T, on_one.sum(axis=1))
    lowest, turn = layout.turns
    if not turn.any():
        return g
    sides = np.where(turn, lowest, -FAR), np.where(turn, lowest + turn, FAR)
    return replace(g, bounds=ExtrapolationBounds(*sides, turn > 0, np.zeros_like(g.L)))


def _separated(net: Predictor, change: Lifting) -> tuple[Array, Array, Lifting]:
    """The change as (linear @ w + drift + g(w)), where g(0) = 0.

    Whatever the input does at the origin belongs in B, and so in the linear part.
    """
    m, origin = net.frame.m, np.zeros(len(change.W))
    linear, drift = change.L.T, change(origin)
    if not (net.layer.size or change.bounds):
        return linear, drift, change.mixed(np.zeros((len(linear), 0)))
    linear = np.c_[linear[:, :m], change.jacobian(origin, 1 + origin)[:, m:]]
    return linear, drift, change.plus(-linear.T, -drift)


def _with_taps(frame: Frame, taps: tuple[Tap, ...]) -> tuple[Frame, np.ndarray]:
    """The frame that stores the inputs for long enough, and where each tap then is in [s, v]."""
    lead = any(tap.age < 0 for tap in taps)
    if lead:
        frame = replace(frame, feedthrough=True, feedthrough_found=True)
    oldest = tuple(max(age + lead for i, age in taps if i == own) for own in range(frame.p))
    frame = replace(frame, dead_times=oldest) if any(oldest) else frame
    return frame, np.array([frame.input_place(i, age + lead) for i, age in taps], int)
