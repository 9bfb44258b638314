"""The design with no search: constants, scaled by the data's standard deviation.

A controller file of format 1 repeats it on loading, so nothing here may change. It also serves the
paper's laws, and a model file of format 1, whose noise was never measured.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.disturbances import channels, visible
from koopilot.control.regulator import regulator
from koopilot.control.settings import Budget, Filter, Settings
from koopilot.control.specification import Specification
from koopilot.control.tuning import horizon
from koopilot.control.tuning.supervision import supervision
from koopilot.model.model import Model

PROCESS_NOISE, RANDOM_WALK = 0.02, 0.003  # as shares of the inputs' standard deviation
# A log may show a quicker random walk. But a model's own error looks like a drift too, and a filter
# that chases it loses its margins.
LARGEST_RANDOM_WALK = 2 * RANDOM_WALK
ASSUMED_NOISE = 0.01  # where none was measured
LEAST_NOISE = 1e-4
SMOOTHING = 0.1  # without a filter, the share of each one-step error that joins the drift
UNTRACKED = 0.01  # a servo's weight on its other outputs, as a share: enough to damp them
GENTLE = 1e-4  # the paper's integrator then acts over about 100 samples, and seldom overshoots
PAPERS_HORIZON = 20
BUDGET = Budget(start=6, target=6, nmpc=3, switches=8)


def settings(spec: Specification) -> Settings:
    paper, (Q, R) = is_papers(spec), weights(spec)
    Q_integral = None
    if paper and spec.kind == "Servo":
        usual = Q.diagonal()[spec.track] * GENTLE if spec.Q is None else np.ones(len(spec.track))
        Q_integral = np.diag(usual) if spec.Q_integral is None else spec.Q_integral
    steps, moves = plan(spec, Q, R) if spec.plans else (1, ())
    lifted_error = paper and spec.kind == "MPC"
    factor = spec.filter * (1 if spec.own_filter else spec.speed)
    return Settings(
        paper=paper,
        Q=Q,
        R=R,
        Q_integral=Q_integral,
        filter=kalman_filter(spec.unitless, factor) if factor else None,
        drift_gain=_drift_gain(spec) * (not lifted_error),
        error_gain=_drift_gain(spec) * lifted_error,
        steps=steps,
        moves=moves,
        searches=True,
        budget=BUDGET,
        supervision=supervision(spec, screens=spec.safe_input is not None),
    )


def is_papers(spec: Specification) -> bool:
    """The law is the paper's without a filter, if its problem is stated or the model format 1."""
    if spec.kind in ("LQR", "PID"):
        return False
    stated = spec.Q is not None
    if spec.plans:
        stated = (stated and spec.horizon is not None) or not spec.offset_free
    bare = not (spec.filter or spec.model.frame.disturbances)
    return spec.Q_integral is not None or (bare and (stated or spec.model.noise is None))


def weights(spec: Specification) -> tuple[Array, Array]:
    if spec.Q is not None and spec.R is not None:
        return spec.Q, spec.R
    frame = spec.model.frame
    Q = arguments.STATE_EMPHASIS / frame.x_scale[spec.weighted] ** 2
    if not is_papers(spec):
        Q = Q * np.where(np.isin(spec.weighted, spec.watched), 1, UNTRACKED)
    return np.diag(Q), np.diag(1 / (spec.speed * frame.u_scale[: frame.settable]) ** 2)


def plan(spec: Specification, Q: Array, R: Array) -> tuple[int, tuple[int, ...]]:
    """An MPC's steps and moves."""
    if is_papers(spec):
        steps = (spec.horizon or PAPERS_HORIZON) + 1
        return steps, tuple(range(steps))
    linearisation, track = spec.unitless.linearisation, spec.track
    loop = regulator(*linearisation, track, *arguments.plan_weights(spec.model.frame, track, Q, R))
    steps = (spec.horizon or horizon.horizon(*linearisation, track, loop)) + 1
    return steps, tuple(horizon.moves(*linearisation, track, steps).tolist())


def kalman_filter(model: Model, factor: float) -> Filter:
    """For a unitless model, with its process noise scaled by this factor."""
    return Filter(
        sensor_noise(model),
        np.full(model.frame.n, factor * PROCESS_NOISE),
        factor * _random_walks(model),
    )


def sensor_noise(model: Model) -> Array:
    measured = model.noise is not None and (model.noise.any() or model.frame.hidden)
    noise = np.asarray(model.noise if measured else ASSUMED_NOISE)
    return np.maximum(noise * np.ones(model.frame.n), LEAST_NOISE)


def _drift_gain(spec: Specification) -> float:
    if spec.plans:
        return spec.offset_free * (spec.offset_gain or (1.0 if is_papers(spec) else SMOOTHING))
    return SMOOTHING if spec.kind == "Servo" and not is_papers(spec) else 0.0


def _random_walks(model: Model) -> Array:
    """The step of each disturbance: the one that the log showed, within limits."""
    if (learned := model.disturbance) is None:
        return np.full(model.frame.n, RANDOM_WALK)
    (A, B), n = model.linearisation, model.frame.n
    shows, entry = visible(A, n), channels(model).entry(B)
    steps = np.linalg.lstsq(shows @ entry, shows @ learned.push * learned.deviation)[0]
    return np.linalg.norm(steps, axis=1).clip(RANDOM_WALK, LARGEST_RANDOM_WALK)
