"""LQR cost against the nonlinear optimum, and the MPC step against do-mpc."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import ilqr
import numpy as np
from common import SYSTEMS, Case, table, timed

import koopilot as kp
from koopilot.checks import Array

SEEDS = 10
HORIZON, STEPS = 20, 400
# From a limit that is never reached to one that holds on nearly half of the steps.
LIMITS = (("duffing", 5.0), ("duffing", 2.0), ("duffing", 1.0), ("pendulum", 1.0), ("rtac", 0.5))


def lqr_costs() -> Iterator[list[str]]:
    for system in SYSTEMS:
        costs: dict[str, list[float]] = {"linear": [], "oblique": []}
        for name, seed in product(costs, range(SEEDS)):
            case = Case(f"system={system}", f"model={name}", "task=lqr", f"seed={seed}")
            model = case.model()
            costs[name].append(case.task.run(model, case.scenario).metrics["cost"])
        task, plant = case.task, case.scenario.plant
        assert plant is not None
        starts = case.scenario.true_starts(task.starts, task.share)
        jacobian, optimum = ilqr.costs(plant, starts, np.diag(task.Q), np.eye(1), task.steps)
        shown = np.mean(costs["oblique"]), max(costs["oblique"]), jacobian, np.mean(costs["linear"])
        yield [system, f"{optimum:.0f}", *(f"{cost / optimum - 1:+.1%}" for cost in shown)]


def do_mpc_controller(model: kp.Model, track: int, limit: float, preview: Array) -> Any:
    """The same problem in do-mpc. It reads the reference from `preview` at every step."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")  # about parts not used here
    import do_mpc

    lifted = do_mpc.model.Model("discrete")
    z = lifted.set_variable("_x", "z", (len(model.A), 1))
    u, r = lifted.set_variable("_u", "u"), lifted.set_variable("_tvp", "r")
    lifted.set_rhs("z", model.A @ z + model.B @ u)
    lifted.setup()
    mpc = do_mpc.controller.MPC(lifted)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON + 1, model.frame.dt
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=(z[track] - r) ** 2, mterm=(z[track] - r) ** 2)
    mpc.set_rterm(u=1.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -limit, limit
    template = mpc.get_tvp_template()

    def references(time: float) -> Any:
        template.master[1:] = preview
        return template

    mpc.set_tvp_fun(references)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def mpc_steps(system: str, limit: float) -> list[str]:
    """Each runs the protocol's task on its own, so that neither finds the cache cold."""
    case = Case(f"system={system}", "task=mpc")
    model, plant, preview = case.model(), case.scenario.plant, np.zeros(HORIZON + 1)
    ours = kp.MPC(
        model,
        case.task.track,
        HORIZON,
        1,
        u_min=-limit,
        u_max=limit,
        offset_free=False,
        backend="daqp",
    )
    theirs = do_mpc_controller(model, case.task.track[0], limit, preview)
    reference = np.where(np.arange(STEPS + HORIZON + 1) <= STEPS // 2, -1.0, 1.0)

    def run(step: Any) -> tuple[Array, Array]:
        assert plant is not None
        x, record = np.zeros(plant.n), []
        for k in range(STEPS):
            preview[:] = reference[k + 1 : k + HORIZON + 2]
            seconds, u = timed(partial(step, x))
            record.append((seconds, u.item()))
            x = plant.step(x[None], u.reshape(1, 1))[0]
        times, inputs = np.transpose(record)
        return np.quantile(times, [0.5, 0.99]), inputs

    fast, inputs = run(lambda x: ours.step(x, preview))
    slow, their_inputs = run(lambda x: theirs.make_step(model.lift(x)))
    return [
        f"{system}, ±{limit:g}",
        f"{np.mean(np.abs(inputs) > limit - 1e-9):.0%}",
        *(f"{1e6 * a:.0f} µs, {b / a:.0f}× faster" for a, b in zip(fast, slow, strict=True)),
        f"{np.abs(inputs - their_inputs).max():.0e}",
    ]


if __name__ == "__main__":
    table(
        ["MPC and input limit", "Steps at the limit", "Median", "99th percentile", "Largest Δu"],
        (mpc_steps(*case) for case in LIMITS),
    )
    table(
        ["Plant", "iLQR cost", "`oblique`", "Its worst seed", "True Jacobian", "`linear`"],
        lqr_costs(),
    )
