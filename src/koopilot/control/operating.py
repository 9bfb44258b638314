"""The points across the data at which a loop must keep its margins, and the plant at each."""

from itertools import product
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.frequency import Band, Process
from koopilot.control.specification import Specification
from koopilot.control.steered import steered
from koopilot.control.target import CONVERGED, Target, rest_at
from koopilot.model.model import Model

# Quantiles of a tracked output in the data. Further out, a model's Jacobians rest on a few samples.
LEVELS, FEWER_LEVELS = (0.05, 0.25, 0.75, 0.95), (0.05, 0.95)
OUTER_STEP = 0.5  # standard deviations, about as those levels are apart
NEAR = 0.2  # standard deviations. A level that the data only swung through is no operating point
HIDDEN = 2 / 3  # a gain that is 1.5 times what was designed for uses up most of a loop's margin
PLAIN, LONGEST_RESPONSE = 0.5, 100  # a standard deviation of the outputs, and samples


class OperatingPoint(NamedTuple):
    """Unitless, with the settable inputs alone."""

    rest: Target
    A: Array
    B: Array
    process: Process
    posterior_samples: tuple[Process, ...]  # each at rest at the same set point
    moved: int | None = None  # which of the tracked outputs is away from its median


def band_for(model: Model, per_decade: int = 32, neutral: float = 0.0) -> Band:
    order = model.frame.order + model.frame.delays * model.frame.n
    return Band(np.linalg.eigvals(model.linearisation[0][:order, :order]), per_decade, neutral)


def operating_points(spec: Specification, band: Band) -> list[OperatingPoint]:
    """The middle first. Those at which the Jacobian says nothing of a real move are left out."""
    rests = steady_states(spec)
    telling = [one for one in rests if not hides_small_inputs(spec.unitless, one[0])] or rests
    if telling[0][1] is not None:  # the middle has gone, so the nearest takes its place
        telling.sort(key=lambda one: np.abs(one[0].state - rests[0][0].state).max())
        telling[0] = telling[0][0], None
    return [point_at(spec, band, rest, moved) for rest, moved in telling]


def outer_points(
    spec: Specification, band: Band, last: OperatingPoint, side: int
) -> list[OperatingPoint]:
    """Of a single loop: from that point down (-1) or up (1), as far as the data go."""
    model, level = spec.unitless, last.rest.state[spec.track[0]]
    end = model.frame.x_range[int(side > 0), spec.track[0]]
    rests = (_rest(model, spec, r[None]) for r in np.arange(level, end, side * OUTER_STEP)[1:])
    telling = (one for one in rests if one and not hides_small_inputs(model, one))
    return [point_at(spec, band, rest, 0) for rest in telling]


def steady_states(spec: Specification) -> list[tuple[Target, int | None]]:
    """Each with its `moved`. A linear model is the same at all, and an LQR stays where it is."""
    model, track = spec.unitless, spec.track
    if not (len(track) and model.lifting.size):
        return [(equilibrium(model), None)]
    visited = model.frame.starts[:, track]
    middle = np.median(visited, axis=0)
    found: list[tuple[Target, int | None]] = [
        (_rest(model, spec, middle) or equilibrium(model), None)
    ]
    for k, level in product(range(len(track)), LEVELS if len(track) == 1 else FEWER_LEVELS):
        r = np.where(np.arange(len(track)) == k, np.quantile(visited, level, axis=0), middle)
        found += [(rest, k) for rest in [_rest(model, spec, r)] if rest]
    return found


def hides_small_inputs(model: Model, rest: Target) -> bool:
    """Whether a real step is answered much more strongly than the Jacobian at rest foretells."""
    if not model.lifting.size:
        return False
    large = large_response(model, rest)
    return bool(np.sum(small_response(model, rest, len(large)) * large) < HIDDEN * np.sum(large**2))


def large_response(model: Model, rest: Target) -> Array:
    """(steps, p, n): the response to a step of one standard deviation, until it is plain to see.

    It is half the gap between the responses to a step up and to a step down.
    """
    frame, rows = model.frame, []
    steps = np.eye(frame.settable, frame.p) * np.array([1, -1])[:, None, None]
    s = np.broadcast_to(rest.state, (*steps.shape[:2], frame.m))
    for _ in range(LONGEST_RESPONSE + max(frame.dead_times, default=0)):
        s = model.advance(s, rest.input + steps)
        rows.append((s[0, :, : frame.n] - s[1, :, : frame.n]) / 2)
        if not np.abs(rows[-1]).max() < PLAIN:
            break
    return np.array(rows)


def small_response(model: Model, rest: Target, steps: int) -> Array:
    """The same, by the Jacobian at rest."""
    A, B = _linearisation(model, rest)
    x, rows = np.zeros_like(B), []
    for _ in range(steps):
        x = A @ x + B
        rows.append(x[: model.frame.n].T)
    return np.array(rows)


def equilibrium(model: Model) -> Target:
    return Target(np.zeros(model.frame.m), np.zeros(model.frame.p), found=True)


def point_at(
    spec: Specification, band: Band, rest: Target, moved: int | None = None
) -> OperatingPoint:
    frame, posterior_samples = spec.model.frame, []
    for sample in spec.model.posterior_samples:
        other, own = steered(sample), equilibrium(sample)
        if sample.lifting.size:
            origin = (frame.x_eq - sample.frame.x_eq) / frame.x_scale
            own = _rest(other, spec, (rest.state[: frame.n] + origin)[spec.watched])  # type: ignore[assignment]
        if own and not hides_small_inputs(other, own):
            posterior_samples.append(Process.of(band, *_linearisation(other, own), frame.n))
    A, B = _linearisation(spec.unitless, rest)
    return OperatingPoint(
        rest, A, B, Process.of(band, A, B, frame.n), tuple(posterior_samples), moved
    )


def _rest(model: Model, spec: Specification, r: Array) -> Target | None:
    """With an input that the data covers, if one holds the plant at about r."""
    low, high = model.frame.u_range
    rest = rest_at(model, spec.watched, r, (low, high))
    steady = np.abs(model.advance(rest.state, rest.input) - rest.state).max() < CONVERGED
    near = not len(spec.track) or np.abs(rest.state[spec.track] - r).max() < NEAR
    return rest if rest.found and steady and near else None


def _linearisation(model: Model, rest: Target) -> tuple[Array, Array]:
    m, jacobian = model.frame.m, model.jacobian(rest.state, rest.input)
    return jacobian[:, :m], jacobian[:, m : m + model.frame.settable]
