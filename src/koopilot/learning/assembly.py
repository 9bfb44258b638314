"""From a fitted operator to a model: physical units, then an equilibrium if none was given."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from koopilot.checks import Array
from koopilot.data.samples import Samples
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model, Predictor, Training

STARTS = 64  # training states kept in the model for the pre-flight check
SETTLING = 1000  # samples
FARTHEST = 10.0  # standard deviations from the data's mean to an equilibrium worth the name
Fitted = TypeVar("Fitted", bound=Predictor)


def standardised(samples: Samples, frame: Frame) -> Samples:
    return replace(samples, x=samples.x / frame.x_scale, u=samples.u / frame.u_scale)


def annotated(model: Fitted, *notices: str, **facts: Any) -> Fitted:
    training = replace(model.training, notices=model.training.notices + notices, **facts)
    return replace(model, training=training)


def with_findings(model: Model, findings: dict[str, float]) -> Model:
    """What holds of the rig goes into `training.choices`, those of the linear model too."""
    linear = model.linear and with_findings(model.linear, findings)
    return annotated(replace(model, linear=linear), choices=model.training.choices | findings)


def assemble(frame: Frame, lifting: Lifting, K: Array) -> Model:
    """K maps standardised [s, g, v] and perhaps a constant to the next [s, g].

    The lifting takes standardised states. The rows for delays are known, and are set exactly.
    """
    n, m, size = frame.order, frame.m, frame.m + lifting.size
    z_scale = np.r_[frame.s_scale, np.ones(lifting.size)]
    K = K * z_scale[:, None]
    A, B = K[:, :size] / z_scale, K[:, size : size + frame.p] / frame.u_scale
    shift = frame.shift_matrix()[n:]
    A[n:m], B[n:m] = np.pad(shift[:, :m], ((0, 0), (0, lifting.size))), shift[:, m:]
    lifting = lifting.scaled(1 / np.r_[frame.s_scale, frame.u_scale][: len(lifting.W)])
    return Model(frame, lifting, K[:n, size + frame.p :].sum(axis=1), Training(), A, B)


def at_equilibrium(model: Model) -> Model:
    """The same predictor, measured from its equilibrium nearest to the data's mean."""
    frame, n = model.frame, model.frame.order
    x_scale = frame.s_scale[:n]
    scale = np.r_[x_scale, frame.u_scale]

    def motion(points: Array) -> Array:
        x, v = np.split(points * scale, [n], axis=-1)
        return (model.advance(frame.stack(x, v), v)[..., :n] - x) / x_scale

    seen = np.c_[frame.starts[:8, :n] / x_scale, np.zeros((len(frame.starts[:8]), frame.p))]
    guesses = [np.zeros(len(scale)), *seen]
    if frame.hidden:  # most such states are never reached, so begin where the model comes to rest
        rest = model.roll(np.zeros(frame.m), np.zeros((SETTLING, frame.p)))[-1, :n] / x_scale
        outputs = rest[: frame.n] * frame.x_scale + frame.x_eq
        if np.all((frame.x_range[0] < outputs) & (outputs < frame.x_range[1])):
            guesses.insert(0, np.pad(rest, (0, frame.p)))
    for point in guesses:
        with np.errstate(all="ignore"):
            for _ in range(40):  # Newton's method, with the shortest step that would do
                steps = 1e-5 * np.eye(len(point))
                jacobian = (motion(point + steps) - motion(point - steps)).T / 2e-5
                if not np.isfinite(jacobian).all():
                    break
                step = np.linalg.lstsq(jacobian, motion(point), rcond=1e-9)[0]
                point = point - step / max(1, float(np.linalg.norm(step)))
                if np.abs(step).max() < 1e-10:
                    break
            found = np.abs(motion(point)).max() < 1e-9 and np.abs(point).max() < FARTHEST
        if found:
            dx, du = np.split(point * scale, [n])
            lifting = model.lifting.about(np.r_[frame.stack(dx, du), du][: len(model.lifting.W)])
            moved = replace(model, frame=frame.moved(dx, du), lifting=lifting, drift=np.zeros(n))
            return with_input_in_b(moved)
    return annotated(
        model,
        "The model has no equilibrium near the data, so it is centred on the data's mean. "
        "Predictions include the drift there; an LQR will keep an offset.",
    )


def with_input_in_b(model: Model) -> Model:
    """The same predictor, with all that the input does at the equilibrium in B."""
    if not model.sees_input:
        return model
    m, g = model.frame.m, model.lifting
    jacobian = g.jacobian(np.zeros(len(g.W)), np.r_[model.frame.s_scale, model.frame.u_scale])
    jacobian[:, :m], B = 0, model.B.copy()
    B[:m] += model.A[:m, m:] @ jacobian[:, m:]
    return replace(model, lifting=g.plus(-jacobian.T), B=B)
