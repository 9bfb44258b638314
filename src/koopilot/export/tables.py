"""A controller's sizes and constant tables, under the names that the C templates use."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.lqr import StateFeedback
from koopilot.control.mpc import nonlinear
from koopilot.control.mpc.linear import MPC
from koopilot.control.mpc.nonlinear import NMPC
from koopilot.control.mpc.planner import Planner
from koopilot.control.mpc.problem import bounded
from koopilot.control.observers import Kalman
from koopilot.control.servo import Servo
from koopilot.model.lifting import Lifting

Tables = dict[str, np.ndarray]


def sizes(law: Controller) -> dict[str, int]:
    frame, g = law.model.frame, law.unitless.transition
    found = {
        "N": frame.n,
        "P": frame.p,
        "SETTABLE": frame.settable,
        "M": frame.m,
        "ORDER": frame.order,
        "WIDTH": frame.m + frame.p,
        "LIFTED": len(law.model.A),
        "FILTERED": frame.m + frame.n,
        "WATCHED": len(law.watched),
        "STEPS": law.horizon + 1,
        "ARGUMENTS": len(g.b),
        "BASIS": len(g.V),
        "TERMS": _terms(g).shape[1],
    }
    if g.kind == "monomials":
        found["DEGREE"] = len(g.tables[0])
    if isinstance(law, Planner):
        design, (rows, soft) = law.design, law.row_limits.slack.shape
        corrections = len(design.moves) * frame.p
        found |= {
            "MOVES": len(design.moves),
            "CORRECTIONS": corrections,
            "GIVEN": 2 * found["LIFTED"] + frame.p,
            "LIMITED": len(bounded(design.inputs)),
            "PACED": len(bounded(design.changes)),
            "BOUNDED": len(bounded(design.states)),
            "ROWS": rows,
            "HARD_ROWS": rows - soft,
            "MOST_ACTIVE": min(rows, corrections + soft),
            "LENGTHS": len(nonlinear.STEP_LENGTHS),
            "SWITCHES": nonlinear.SWITCHES,
        }
    return found


def tables(law: Controller) -> Tables:
    """Those that the generated code does not read are dropped later."""
    frame = law.model.frame
    found = {
        "x_eq": frame.x_eq,
        "x_scale": frame.x_scale,
        "u_eq": frame.u_eq,
        "u_scale": frame.u_scale,
        "u_min": law.u_min,
        "u_max": law.u_max,
        "v_min": law.limits[0],
        "v_max": law.limits[1],
        "watched": law.watched,
        **_model(law),
    }
    if law.steady is not None:
        found |= {"target_weight": law.steady.weight, "reserve": law.steady.reserve}
    if isinstance(law.observer, Kalman):
        found |= _kalman(law.observer)
    if isinstance(law, StateFeedback):
        found["feedback"] = law.gain
    if isinstance(law, Servo) and law.steady is None:
        found |= {"integral": law.integral_gain, "windup": law.windup_gain}
    if isinstance(law, Planner):
        found |= _planner(law)
    if isinstance(law, MPC):
        found |= _condensed(law)
    return {name: table for name, table in found.items() if table.size}


def _terms(g: Lifting) -> Array:
    """g as a matrix on [w within the fence, w beyond it, the basis, 1]."""
    return np.vstack([g.L, *([g.fence.beyond] if g.fence else []), g.V, g.c]).T


def _model(law: Controller) -> Tables:
    model, frame = law.unitless, law.unitless.frame
    step, width = model.transition, frame.m + frame.p
    features = model.lifting.reading(np.arange(len(model.lifting.W)), width)
    labels = frame.stack(np.arange(1.0, frame.n + 1), frame.n + np.arange(1.0, frame.p + 1))
    turns = np.zeros(frame.n)
    for i, _, period in frame.turns:
        turns[i] = period
    found = {
        "inner": step.W.T,
        "bias": step.b,
        "transition": _terms(step)[: frame.order],
        "features": _terms(features),
        "lifted_model": np.c_[model.A, model.B],
        "turns": turns,
        "shifted": frame.shift_matrix()[frame.order :].argmax(axis=1),
        "resting": labels.astype(int) - 1,
    }
    if step.fence:
        fence = step.fence
        found |= {
            "fence_low": fence.low,
            "fence_high": fence.high,
            "wraps": fence.wraps.astype(int),
        }
    if step.tables:
        found |= {"factors": step.tables[0].T, "centres": step.tables[0]}
    return found


def _kalman(kalman: Kalman) -> Tables:
    frame = kalman.model.frame
    return {
        "to_load": kalman.to_load,
        "to_drift": kalman.to_drift,
        "process": kalman.process,
        "variances": kalman.variances,
        "first_covariance": kalman.first_covariance,
        "every_output": np.arange(frame.n),
        "identity": kalman.rest.weight,
        "no_low": kalman.rest.limits[0],
        "no_high": kalman.rest.limits[1],
        "no_reserve": kalman.rest.reserve,
    }


def _planner(law: Planner) -> Tables:
    design = law.design
    found: Tables = {
        "du_min": law.du_min,
        "du_max": law.du_max,
        "y_min": design.states[0],
        "y_max": design.states[1],
        "row_low": law.row_limits.low,
        "row_high": law.row_limits.high,
    }
    if isinstance(law, NMPC):
        found |= {
            "moves": design.moves,
            "error_weight": design.Q,
            "move_weight": design.R,
            "terminal": design.terminal,
            "limited": bounded(design.inputs),
            "paced": bounded(design.changes),
            "fenced": bounded(design.states),
            "step_lengths": nonlinear.STEP_LENGTHS,
            "sally_ends": law.sally_ends,
        }
    return found


def _condensed(law: MPC) -> Tables:
    """The first input and the bounded rows, on [z, v, d], on the preview and on the corrections."""
    size, p = law.model.B.shape
    rows = np.vstack([law.condensed.states[0, size:], law.condensed.rows])
    on_given, on_preview, on_corrections = np.hsplit(
        rows, [2 * size + p, law.problem.dynamics.shape[-1]]
    )
    from_then_on = on_preview.reshape(len(rows), law.design.steps, -1)[:, ::-1].cumsum(axis=1)[
        :, ::-1
    ]
    return {
        "on_given": on_given,
        "on_preview": from_then_on.reshape(len(rows), -1),
        "on_corrections": on_corrections,
    }
