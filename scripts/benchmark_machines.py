"""Machines that follow a path: their errors, their firmware, and the time of a step and a design.

python scripts/benchmark_machines.py [errors] [profile] [population] [firmware] [speed]
"""

import logging
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cortex_m
import numpy as np
from common import Case, chosen, table, timed
from machine_population import FAMILIES, exact_model, machine

import koopilot as kp
from koopilot.checks import Array
from koopilot.control.preflight import following
from koopilot.pipeline import references
from koopilot.tasks.following import Run

MACHINES = "quadrotor", "car", "arm", "cart_pole"
KINDS = {"servo": kp.Servo, "mpc": kp.MPC, "nmpc": kp.NMPC}
PROFILE = "task.reference=[[0,270],[200,270],[1000,340],[1400,340],[2400,200],[3000,200]]"
SEEDS = range(36)  # of the population


def case(system: str, task: str, *overrides: str) -> Case:
    found = Case(f"system={system}", f"task={task}", *overrides)
    found.task = replace(found.task, reference=references.rows(found.task, found.data, 1.0))
    return found


def designed(one: Case, model: kp.Model) -> Any:
    return one.task.design(model, **one.task.course(one.scenario))


def error(one: Case, model: kp.Model, unit: float = 0.001, lost: float = 1.0) -> str:
    """The RMS distance from the reference on the true plant."""
    try:
        law = designed(one, model)
    except kp.DesignError:
        return "no plan"
    trial = Run(
        one.scenario, None, np.zeros(model.frame.p), one.scenario.noise(model), one.task.start
    )
    ran = trial.of(law)
    size = float(np.linalg.norm(ran.rms))
    return f"{size / unit:.2g}" if size < lost else "lost"


def errors() -> None:
    def rows() -> Iterator[list[str]]:
        for system in MACHINES:
            own = case(system, "nmpc")
            assert own.scenario.rig is not None
            true = exact_model(own.scenario.rig.plant, own.scenario.rig.noise, own.learner.angles)
            laws = [error(one := case(system, task), one.model()) for task in KINDS]
            linear = replace(case(system, "nmpc", "model=linear").learner, angles=()).fit(own.data)
            yield [system, *laws, error(own, true), error(own, linear)]

    table(
        [
            "RMS error, mm or mrad",
            "Servo",
            "MPC",
            "NMPC",
            "NMPC on the true equations",
            "On a linear model",
        ],
        rows(),
    )


def profile() -> None:
    def row(model: str) -> list[str]:
        cases = [case("oven", task, f"model={model}", PROFILE) for task in ("pid", *KINDS)]
        return [model, *(error(one, one.model(), 1, np.inf) for one in cases)]

    header = "The oven's RMS error, °C", "PID", "Servo", "MPC", "NMPC"
    table(header, map(row, ("oblique", "subspace")))


def population() -> None:
    """A run holds if it ends within the pre-flight tolerance, with 10% weaker inputs too."""
    held = {name: np.zeros(len(KINDS), int) for name in FAMILIES}
    for seed in SEEDS:
        one = machine(seed)
        held[one.name] += [
            kp.preflight(kind(one.model, one.track, **one.given)).passed for kind in KINDS.values()
        ]
    count = len(SEEDS) // len(FAMILIES)
    table(
        [f"Pre-flight checks passed, of {count}", "Servo", "MPC", "NMPC"],
        ([name, *row] for name, row in held.items()),
    )


def firmware() -> None:
    def row(task: str) -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            one = case("quadrotor", task)
            kp.export_c(designed(one, one.model()), folder, "law", "float")
            found = cortex_m.run(Path(folder), "law")
        sizes = found.flash, found.memory + found.stack, found.instructions
        return [task, *(f"{size / 1000:.0f}" for size in sizes), found.output.split(":")[0]]

    header = (
        "The quadrotor",
        "Flash, kB",
        "RAM, kB",
        "Longest step, thousand instructions",
        "Self-test",
    )
    table(header, map(row, KINDS))


def speed() -> None:
    one = case("quadrotor", "nmpc")
    model, limits = one.model(), {"u_min": one.task.u_min, "u_max": one.task.u_max}
    plain = timed(lambda: kp.NMPC(model, [0, 1], **limits))[0]
    seconds, law = timed(partial(designed, one, model))
    compiled, peer = law.compiled(), _do_mpc(law)
    ours, theirs = (_median_step(law, step) for step in (lambda x, k: compiled.step(x), peer))
    table(
        ["The quadrotor's NMPC", "Ratio"],
        [
            ["A design with a reference, over one for set points", f"{seconds / plain:.2g}"],
            [
                "do-mpc's step on the same model and horizon, over the compiled one",
                f"{theirs / ours:.0f}",
            ],
        ],
    )


def _median_step(law: Any, step: Any) -> float:
    model, frame, times = law.model, law.model.frame, []
    s, rng = following.first_outputs(law), np.random.default_rng(0)
    for k in range(150):
        seconds, u = timed(
            partial(step, frame.x_eq + s + model.noise * rng.normal(size=frame.n), k)
        )
        s = model.advance(s, u - frame.u_eq)
        times.append(seconds)
    return float(np.median(times))


def _do_mpc(law: Any) -> Any:
    """The law's weights and limits, on the reference itself and with no filter."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")
    import casadi
    import do_mpc
    from peers import predictor

    frame, track, plant = law.model.frame, law.track.tolist(), do_mpc.model.Model("discrete")
    s, v = plant.set_variable("_x", "s", (frame.m, 1)), plant.set_variable("_u", "v", (frame.p, 1))
    r = plant.set_variable("_tvp", "r", (len(track), 1))
    plant.set_rhs("s", predictor(law.model)(s, v))
    plant.setup()
    mpc = do_mpc.controller.MPC(plant)
    mpc.settings.n_horizon, mpc.settings.t_step = law.horizon + 1, 1.0
    mpc.settings.supress_ipopt_output()
    cost = casadi.bilin(casadi.DM(law.Q), s[track] - r)
    mpc.set_objective(lterm=cost, mterm=cost)
    mpc.set_rterm(v=law.R.diagonal().copy())
    mpc.bounds["lower", "_u", "v"] = law.u_min - frame.u_eq
    mpc.bounds["upper", "_u", "v"] = law.u_max - frame.u_eq
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda time: template)
    mpc.setup()
    mpc.set_initial_guess()

    def step(x: Array, k: int) -> Array:
        template.master[:] = (
            law.spec.reference.at(k, law.horizon + 2) * frame.x_scale[track]
        ).ravel()
        return mpc.make_step(x - frame.x_eq).ravel() + frame.u_eq

    return step


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in chosen(errors, profile, population, firmware, speed):
        part()
