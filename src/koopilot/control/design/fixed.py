"""The design with no search: constants, scaled by the data's spread.

A controller file of format 1 repeats it on loading, so nothing here may change. It also serves the
paper's laws, and a model file of format 1, whose noise was never measured.
"""

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.brief import Brief
from koopilot.control.design import horizon
from koopilot.control.design.settings import Budget, Filter, Settings
from koopilot.control.design.supervision import supervision
from koopilot.control.disturbances import channels, visible
from koopilot.control.regulator import regulator
from koopilot.model.model import Model

JITTER, WALK = 0.02, 0.003  # as shares of the inputs' spread
# A log may show a quicker walk. But a model's own error looks like a drift too, and a filter that
# chases it loses its margins.
LONGEST_WALK = 2 * WALK
ASSUMED_NOISE = 0.01  # where none was measured
LEAST_NOISE = 1e-4
SMOOTHING = 0.1  # without a filter, the share of each one-step error that joins the drift
UNTRACKED = 0.01  # a servo's weight on its other outputs, as a share: enough to damp them
GENTLE = 1e-4  # the paper's integrator then acts over about 100 samples, and seldom overshoots
PAPERS_HORIZON = 20
BUDGET = Budget(start=6, target=6, nmpc=3, switches=8)


def settings(brief: Brief) -> Settings:
    paper, (Q, R) = is_papers(brief), weights(brief)
    Q_integral = None
    if paper and brief.kind == "Servo":
        usual = Q.diagonal()[brief.track] * GENTLE if brief.Q is None else np.ones(len(brief.track))
        Q_integral = np.diag(usual) if brief.Q_integral is None else brief.Q_integral
    steps, moves = plan(brief, Q, R) if brief.plans else (1, ())
    lifted_error = paper and brief.kind == "MPC"
    factor = brief.filter * (1 if brief.own_filter else brief.speed)
    return Settings(
        paper=paper,
        Q=Q,
        R=R,
        Q_integral=Q_integral,
        filter=kalman_filter(brief.unitless, factor) if factor else None,
        drift_gain=_drift_gain(brief) * (not lifted_error),
        error_gain=_drift_gain(brief) * lifted_error,
        steps=steps,
        moves=moves,
        searches=True,
        budget=BUDGET,
        supervision=supervision(brief, screens=brief.safe_input is not None),
    )


def is_papers(brief: Brief) -> bool:
    """The law is the paper's without a filter, if its problem is stated or the model format 1."""
    if brief.kind in ("LQR", "PID"):
        return False
    stated = brief.Q is not None
    if brief.plans:
        stated = (stated and brief.horizon is not None) or not brief.offset_free
    bare = not (brief.filter or brief.model.frame.disturbances)
    return brief.Q_integral is not None or (bare and (stated or brief.model.noise is None))


def weights(brief: Brief) -> tuple[Array, Array]:
    if brief.Q is not None and brief.R is not None:
        return brief.Q, brief.R
    frame = brief.model.frame
    Q = arguments.STATE_EMPHASIS / frame.x_scale[brief.weighted] ** 2
    if not is_papers(brief):
        Q = Q * np.where(np.isin(brief.weighted, brief.watched), 1, UNTRACKED)
    return np.diag(Q), np.diag(1 / (brief.speed * frame.u_scale[: frame.settable]) ** 2)


def plan(brief: Brief, Q: Array, R: Array) -> tuple[int, tuple[int, ...]]:
    """An MPC's steps and moves."""
    if is_papers(brief):
        steps = (brief.horizon or PAPERS_HORIZON) + 1
        return steps, tuple(range(steps))
    tangent, track = brief.unitless.tangent, brief.track
    loop = regulator(*tangent, track, *arguments.plan_weights(brief.model.frame, track, Q, R))
    steps = (brief.horizon or horizon.horizon(*tangent, track, loop)) + 1
    return steps, tuple(horizon.moves(*tangent, track, steps).tolist())


def kalman_filter(model: Model, factor: float) -> Filter:
    """For a unitless model, with its process noise scaled by this factor."""
    return Filter(
        sensor_noise(model), np.full(model.frame.n, factor * JITTER), factor * _walks(model)
    )


def sensor_noise(model: Model) -> Array:
    measured = model.noise is not None and (model.noise.any() or model.frame.hidden)
    noise = np.asarray(model.noise if measured else ASSUMED_NOISE)
    return np.maximum(noise * np.ones(model.frame.n), LEAST_NOISE)


def _drift_gain(brief: Brief) -> float:
    if brief.plans:
        return brief.offset_free * (brief.offset_gain or (1.0 if is_papers(brief) else SMOOTHING))
    return SMOOTHING if brief.kind == "Servo" and not is_papers(brief) else 0.0


def _walks(model: Model) -> Array:
    """The step of each disturbance: the one that the log showed, within limits."""
    if (learned := model.disturbance) is None:
        return np.full(model.frame.n, WALK)
    (A, B), n = model.tangent, model.frame.n
    shows, entry = visible(A, n), channels(model).entry(B)
    steps = np.linalg.lstsq(shows @ entry, shows @ learned.push * learned.deviation)[0]
    return np.linalg.norm(steps, axis=1).clip(WALK, LONGEST_WALK)
