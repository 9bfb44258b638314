"""From a fitted operator to a model: physical units, then an equilibrium if none was given."""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.learning.learner import annotated
from koopilot.model.frame import Frame
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model, Training

FARTHEST = 10.0  # standard deviations from the data's mean to an equilibrium worth the name


def assemble(frame: Frame, lifting: Lifting, K: Array) -> Model:
    """K maps standardised [s, g, v] and perhaps a constant to the next [s, g].

    The lifting takes standardised states. The rows for delays are known, and are set exactly.
    """
    n, m, size = frame.n, frame.m, frame.m + lifting.size
    z_scale = np.r_[frame.s_scale, np.ones(lifting.size)]
    K = K * z_scale[:, None]
    A, B = K[:, :size] / z_scale, K[:, size : size + frame.p] / frame.u_scale
    shift = frame.shift_matrix()[n:]
    A[n:m], B[n:m] = np.pad(shift[:, :m], ((0, 0), (0, lifting.size))), shift[:, m:]
    per_unit = 1 / frame.s_scale[:, None]
    lifting = replace(lifting, W=lifting.W * per_unit, L=lifting.L * per_unit)
    return Model(frame, lifting, K[:n, size + frame.p :].sum(axis=1), Training(), A, B)


def at_equilibrium(model: Model) -> Model:
    """The same predictor, measured from its equilibrium nearest to the data's mean."""
    frame, n = model.frame, model.frame.n
    scale = np.r_[frame.x_scale, frame.u_scale]

    def motion(points: Array) -> Array:
        x, v = np.split(points * scale, [n], axis=-1)
        return (model.advance(frame.stack(x, v), v)[..., :n] - x) / frame.x_scale

    seen = np.c_[frame.starts[:8, :n] / frame.x_scale, np.zeros((len(frame.starts[:8]), frame.p))]
    for point in [np.zeros(len(scale)), *seen]:
        with np.errstate(all="ignore"):
            for _ in range(40):  # Newton's method, with the shortest step that would do
                nudges = 1e-5 * np.eye(len(point))
                jacobian = (motion(point + nudges) - motion(point - nudges)).T / 2e-5
                if not np.isfinite(jacobian).all():
                    break
                step = np.linalg.lstsq(jacobian, motion(point), rcond=1e-9)[0]
                point = point - step / max(1, float(np.linalg.norm(step)))
                if np.abs(step).max() < 1e-10:
                    break
            found = np.abs(motion(point)).max() < 1e-9 and np.abs(point).max() < FARTHEST
        if found:
            dx, du = np.split(point * scale, [n])
            lifting = model.lifting.about(frame.stack(dx, du))
            return replace(model, frame=frame.moved(dx, du), lifting=lifting, drift=np.zeros(n))
    return annotated(
        model,
        "The model has no equilibrium near the data, so it is centred on the data's mean. "
        "Predictions include the drift there; an LQR will keep an offset.",
    )
