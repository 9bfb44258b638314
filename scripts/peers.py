"""The protocol's MPC problem in do-mpc, and one closed loop for any `step` to be timed on."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import timed

import koopilot as kp
from koopilot.checks import Array

HORIZON, STEPS = 20, 400
REFERENCE = np.where(np.arange(STEPS + HORIZON + 2) <= STEPS // 2, -1.0, 1.0)
Step = Callable[[Array, Array], Array]  # (x, the preview) -> u
Dynamics = Callable[[Any, Any], Any]


def do_mpc_step(dynamics: Dynamics, size: int, track: int, limit: float) -> Step:
    """Unit weights on the tracked state and on the input's change."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")  # about parts not used here
    import do_mpc

    plant = do_mpc.model.Model("discrete")
    z = plant.set_variable("_x", "z", (size, 1))
    u, r = plant.set_variable("_u", "u"), plant.set_variable("_tvp", "r")
    plant.set_rhs("z", dynamics(z, u))
    plant.setup()
    mpc = do_mpc.controller.MPC(plant)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON + 1, 1.0
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=(z[track] - r) ** 2, mterm=(z[track] - r) ** 2)
    mpc.set_rterm(u=1.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -limit, limit
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda time: template)
    mpc.setup()
    mpc.set_initial_guess()

    def step(x: Array, preview: Array) -> Array:
        template.master[1:] = preview
        return mpc.make_step(x)

    return step


def predictor(model: kp.Model) -> Dynamics:
    """The re-lifting predictor of a model about the origin, in CasADi."""
    import casadi

    g = model.transition

    def activation(a: Any) -> Any:
        return a / (1 + casadi.exp(-a)) if g.kind == "swish" else getattr(casadi, g.kind)(a)

    def dynamics(x: Any, u: Any) -> Any:
        w = casadi.vertcat(x, u)
        return (
            casadi.DM(g.V.T) @ activation(casadi.DM(g.W.T) @ w + g.b) + casadi.DM(g.L.T) @ w + g.c
        )

    return dynamics


def equations(plant: kp.Plant) -> Dynamics:
    """The true plant's Runge-Kutta step, in CasADi."""
    import casadi

    def dynamics(x: Any, u: Any) -> Any:
        def f(x: Any) -> Any:
            return casadi.vertcat(*plant.f(casadi.vertsplit(x), [u]))  # type: ignore[arg-type]

        h = plant.dt / plant.substeps
        for _ in range(plant.substeps):
            k1 = f(x)
            k2 = f(x + h / 2 * k1)
            k3 = f(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3))
        return x

    return dynamics


def closed_loop(step: Step, plant: kp.Plant, track: int) -> tuple[Array, Array, float]:
    """Each step's seconds and input, and the cost that the controllers minimise."""
    x, record = np.zeros(plant.n), []
    for k in range(STEPS):
        seconds, u = timed(partial(step, x, REFERENCE[k + 1 : k + HORIZON + 2]))
        x = plant.step(x[None], u.reshape(1, 1))[0]
        record.append((seconds, u.item(), x[track] - REFERENCE[k + 1]))
    times, inputs, errors = np.transpose(record)
    return times, inputs, float(np.sum(errors**2) + np.sum(np.diff(inputs, prepend=0) ** 2))
