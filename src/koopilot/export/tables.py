"""A controller's sizes and constant tables, under the names that the C templates use."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.lqr import StateFeedback
from koopilot.control.mpc import nonlinear
from koopilot.control.mpc.linear import LiftedPlanning
from koopilot.control.mpc.planning import Planning
from koopilot.control.mpc.problem import bounded
from koopilot.control.observer import ExtendedKalman, Kalman
from koopilot.control.paper.servo import IntegratingServo
from koopilot.control.pid import Loops
from koopilot.control.status import usual_range
from koopilot.control.target import ClosedForm, SteadyState
from koopilot.control.trajectory.laws import Replanning, TimeVaryingServo
from koopilot.model.lifting import Lifting
from koopilot.model.model import Model

Tables = dict[str, np.ndarray]


def sizes(controller: Controller) -> dict[str, int]:
    law = controller.law
    frame, g = law.model.frame, law.model.transition
    observer, nominal = controller.observer, controller.settings.nominal
    channels = observer.channels.to_load.shape[1] if isinstance(observer, Kalman) else frame.n
    found = {
        "N": frame.n,
        "P": frame.p,
        "SETTABLE": frame.settable,
        "M": frame.m,
        "ORDER": frame.order,
        "WIDTH": frame.m + frame.p,
        "LIFTED": len(law.model.A),
        "CHANNELS": channels,
        "FILTERED": frame.m + channels,
        "WATCHED": len(law.track),
        "STEPS": law.steps,
        "ARGUMENTS": len(g.b),
        "BASIS": len(g.V),
        "TERMS": _terms(g).shape[1],
    }
    if g.harmonics:
        found["HARMONICS"] = len(g.harmonics.phases)
    if nominal is not None:
        found |= {"LENGTH": nominal.length, "PERIOD": nominal.period}
    if splits := controller.settings.splits:
        found["SPLITS"] = len(splits)
    if g.kind == "monomials":
        found["DEGREE"] = len(g.tables[0])
    if isinstance(law, Loops):
        found["KNOTS"] = max(table.shape[1] for table in law.tables)
    if isinstance(law, Planning):
        terms, (rows, soft) = law.terms, law.row_limits.slack.shape
        corrections = len(terms.moves) * frame.p
        found |= {
            "MOVES": len(terms.moves),
            "CORRECTIONS": corrections,
            "LIMITED": len(bounded(terms.inputs)),
            "PACED": len(bounded(terms.changes)),
            "BOUNDED": len(bounded(terms.states)),
            "ROWS": rows,
            "HARD_ROWS": rows - soft,
            "MOST_ACTIVE": min(rows, corrections + soft),
        }
    if isinstance(law, LiftedPlanning):
        found["GIVEN"] = 2 * found["LIFTED"] + frame.p * (1 + law.prefers)
    if isinstance(law, nonlinear.NonlinearPlanning):
        found |= {"LENGTHS": len(nonlinear.STEP_LENGTHS), "SWITCHES": law.settings.budget.switches}
    return found


def tables(controller: Controller) -> Tables:
    """Those that the generated code does not read are dropped later."""
    law, spec, settings = controller.law, controller.spec, controller.settings
    frame, limits = controller.model.frame, spec.limits
    found = {
        "x_eq": frame.x_eq,
        "x_scale": frame.x_scale,
        "u_eq": frame.u_eq,
        "u_scale": frame.u_scale,
        "u_min": limits.low,
        "u_max": limits.high,
        "du_min": limits.fall,
        "du_max": limits.rise,
        "watched": law.track,
        "safe_input": spec.safe_input,
        "preferred": settings.preferred,
        "drift_gain": np.array([settings.drift_gain]),
        **_model(law.model),
        **_observer(controller),
        **_course(controller),
        "split_inputs": np.array([split[:2] for split in settings.splits]),
        "split_ratios": np.array([split.ratio for split in settings.splits]),
    }
    if law.steady is not None:
        found["target_weight"] = law.steady.weight
    if isinstance(law.steady, ClosedForm):
        found["to_target"] = _closed_form(controller, law.steady)
        found |= {
            "target_corner": law.steady.corner,
            "target_shift": law.steady.shift[: frame.order],
        }
    if isinstance(law, StateFeedback | IntegratingServo):
        found["feedback"] = law.gain
    if isinstance(law, IntegratingServo):
        found |= {"on_sum": law.integral_gain, "windup": law.windup_gain}
    if isinstance(law, Loops):
        knots = max(table.shape[1] for table in law.tables)
        padded = [np.pad(one.T, ((0, knots - one.shape[1]), (0, 0)), "edge") for one in law.tables]
        found |= {"paired": law.inputs, "schedule": np.array(padded)}
        found |= {"partners": law.partners, "ratios": law.ratios}
    if isinstance(law, Planning):
        found |= _planning(law)
    if isinstance(law, LiftedPlanning):
        found |= _condensed(law)
    return {name: table for name, table in found.items() if table is not None and table.size}


def has_drift(controller: Controller) -> bool:
    frame = controller.model.frame
    return frame.n > frame.settable or not isinstance(controller.observer, Kalman)


def has_choice_of_inputs(controller: Controller) -> bool:
    """Whether a steady state can depend on the inputs that it is to stay near."""
    return controller.model.frame.p > 1


def _closed_form(controller: Controller, steady: SteadyState) -> Array:
    """Without the rows of the delay line, or the columns that are always zero."""
    assert isinstance(steady, ClosedForm)
    frame = controller.model.frame
    widths = [len(steady.track) + frame.p, frame.order, frame.p, 1]
    kept = np.repeat([True, has_drift(controller), has_choice_of_inputs(controller), True], widths)
    return np.delete(steady.free, slice(frame.order, frame.m), axis=0)[:, kept]


def _terms(g: Lifting) -> Array:
    """g as a matrix on [w within its bounds, w beyond them, the basis, 1]."""
    return np.vstack([g.L, *([g.bounds.beyond] if g.bounds else []), g.V, g.c]).T


def _model(model: Model) -> Tables:
    frame = model.frame
    step, width = model.transition, frame.m + frame.p
    features = model.lifting.reading(np.arange(len(model.lifting.W)), width)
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
        "output_data": usual_range(frame),
        "input_data": frame.u_range,
    }
    if step.bounds:
        bounds = step.bounds
        found |= {
            "bound_low": bounds.low,
            "bound_high": bounds.high,
            "wraps": bounds.wraps.astype(int),
        }
    if waves := step.harmonics:
        found |= {"frequencies": waves.frequencies.T, "phases": waves.phases}
        found["on_harmonics"] = waves.weights
    if step.tables:
        found |= {"factors": step.tables[0].T, "centres": step.tables[0]}
    return found


def _observer(controller: Controller) -> Tables:
    kalman, supervisor, frame = controller.observer, controller.supervisor, controller.model.frame
    if not isinstance(kalman, Kalman) or supervisor is None:
        return {}
    found = {
        "filter_gain": kalman.full_gain[: frame.m + frame.p + frame.order * has_drift(controller)],
        "along": kalman.along,
        "every_output": np.arange(frame.n),
        "identity": kalman.rest.weight,
        "no_low": kalman.rest.limits[0],
        "no_high": kalman.rest.limits[1],
        "gates": np.array(supervisor.gates),
        "lead": np.array([supervisor.lead]),
        "noises": np.array(supervisor.noises),
        "pulls": np.array(supervisor.pulls),
        "spans": np.array(supervisor.spans),
        "is_split": np.isin(range(frame.p), supervisor.paired).astype(int),
        "is_tracked": np.array(supervisor.tracked, int),
    }
    if isinstance(kalman.rest, ClosedForm):
        found["to_rest"] = _closed_form(controller, kalman.rest)
    if isinstance(kalman, ExtendedKalman):
        found |= kalman.channels._asdict() | {"process": kalman.process}
        found |= {"variances": kalman.variances, "first_covariance": kalman.first_covariance}
    return found


def _course(controller: Controller) -> Tables:
    """What a reference brings: its plan, and a law's numbers for each sample of that."""
    law, reference, frame = controller.law, controller.spec.reference, controller.model.frame
    if reference is None:
        return {}
    found = {
        "first_set_point": frame.x_eq[law.track] + frame.x_scale[law.track] * reference.rows[0]
    }
    if controller.settings.nominal is not None:
        found["nominal"] = controller.settings.nominal.rows
    if isinstance(law, TimeVaryingServo):
        found |= {"gains": law.gains, "corners": law.corners}
    if isinstance(law, Replanning):
        found |= {"terminals": law.terminals, "shifts": law.shifts}
    return found


def _planning(law: Planning) -> Tables:
    terms = law.terms
    fixed = slice(len(terms.moves) * len(bounded(terms.inputs)), None)
    return {
        "y_min": terms.states[0],
        "y_max": terms.states[1],
        "row_low": law.row_limits.low[fixed],
        "row_high": law.row_limits.high[fixed],
        "moves": terms.moves,
        "error_weight": terms.Q,
        "move_weight": terms.R,
        "terminal": np.zeros(0) if law.spec.follows else terms.terminal,
        "limited": bounded(terms.inputs),
        "rate_limited": bounded(terms.changes),
        "bounded_states": bounded(terms.states),
        "step_lengths": nonlinear.STEP_LENGTHS,
    }


def _condensed(law: LiftedPlanning) -> Tables:
    """The first input and the bounded rows, on what is given, the preview and the corrections."""
    size, width = len(law.model.A), law.problem.dynamics.shape[-1]
    rows = np.vstack([law.condensed.states[0, size:], law.condensed.rows])
    on_given, on_preview, on_corrections = np.hsplit(
        rows, [width - law.steps * len(law.track), width]
    )
    backward = on_preview.reshape(len(rows), law.steps, -1)[:, ::-1]
    return {
        "on_given": on_given,
        "on_preview": backward.cumsum(axis=1)[:, ::-1].reshape(len(rows), -1),
        "on_corrections": on_corrections,
    }
