"""LQR cost against the nonlinear optimum, MPC and NMPC against do-mpc, and the C code."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import cortex_m
import ilqr
import numpy as np
import peers
from common import SYSTEMS, Case, chosen, table, timed

import koopilot as kp
from koopilot.checks import Array

SEEDS = 10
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


def speeds(ours: Array, theirs: Array) -> list[str]:
    pairs = zip(*(np.quantile(times, [0.5, 0.99]) for times in (ours, theirs)), strict=True)
    return [f"{1e6 * a:.3g} µs, {b / a:.0f}×" for a, b in pairs]


def mpc_steps(system: str, limit: float) -> list[str]:
    """Each runs the protocol's task on its own, so that none finds the cache cold."""
    case = Case(f"system={system}", "task=mpc")
    model, plant, track = case.model(), case.scenario.plant, case.task.track[0]
    assert plant is not None
    peer = peers.do_mpc_step(lambda z, u: model.A @ z + model.B @ u, len(model.A), track, limit)
    slow, their_inputs, _ = peers.closed_loop(lambda x, r: peer(model.lift(x), r), plant, track)
    row, gap = [f"{system}, ±{limit:g}", f"{np.mean(np.abs(their_inputs) > limit - 1e-5):.0%}"], 0.0
    for backend in ("daqp", "osqp"):
        ours = kp.MPC(
            model,
            [track],
            peers.HORIZON,
            1,
            u_min=-limit,
            u_max=limit,
            offset_free=False,
            backend=backend,
        )
        fast, inputs, _ = peers.closed_loop(ours.step, plant, track)
        row, gap = row + speeds(fast, slow), max(gap, np.abs(inputs - their_inputs).max())
    return [*row, f"{gap:.0e}"]


def nmpc_steps(system: str, limit: float) -> list[str]:
    case = Case(f"system={system}", "task=nmpc")
    model, plant, track = case.model(), case.scenario.plant, case.task.track[0]
    assert plant is not None
    ours = kp.NMPC(model, [track], peers.HORIZON, 1, u_min=-limit, u_max=limit)
    (fast, _, cost), (compiled, _, _), (slow, _, _), (_, _, best) = (
        peers.closed_loop(step, plant, track)
        for step in (
            ours.step,
            ours.compiled().step,
            peers.do_mpc_step(peers.predictor(model), plant.n, track, limit),
            peers.do_mpc_step(peers.equations(plant), plant.n, track, limit),
        )
    )
    return [
        f"{system}, ±{limit:g}",
        f"{cost / best - 1:+.2%}",
        *speeds(fast, slow),
        *speeds(compiled, slow),
    ]


def compiled_mpc_step() -> list[str]:
    """On a noisy rig, with the filter, and only the steps on which the input is at its limit."""
    case, limit = Case("system=flexible_arm", "task=mpc"), 1.3
    model, rig = case.model(), case.scenario.rig
    assert rig is not None
    ours = kp.MPC(model, [0], peers.HORIZON, 1, u_min=-limit, u_max=limit).compiled()
    rng = np.random.default_rng(0)
    x, times = np.zeros((1, rig.plant.n)), []
    for k in range(2000):
        y = x[0, rig.measured] + rig.noise * rng.normal()
        seconds, u = timed(partial(ours.step, y, 0.9 if k // 50 % 2 else -0.9))
        x = rig.step(x, u[None])
        times += [seconds] * bool(abs(u[0]) > limit - 1e-9)
    peer = peers.do_mpc_step(lambda z, u: model.A @ z + model.B @ u, len(model.A), 0, limit)
    z, slow = np.zeros(len(model.A)), list[float]()
    for k in range(200):
        seconds, u = timed(
            partial(peer, z, np.full(peers.HORIZON + 1, 0.9 if k // 50 % 2 else -0.9))
        )
        z, slow = model.A @ z + model.B @ u.ravel(), [*slow, seconds]
    return [str(len(times)), *speeds(np.array(times), np.array(slow))]


def on_a_cortex_m() -> Iterator[list[str]]:
    for system, task in product(("flexible_arm", "oven"), ("servo", "mpc", "nmpc")):
        case = Case(f"system={system}", f"task={task}")
        with tempfile.TemporaryDirectory() as folder:
            kp.export_c(case.task.design(case.model()), folder, "rig", "float")
            result = cortex_m.run(Path(folder), "rig")
        sizes = (f"{size / 1024:.1f} kB" for size in (result.flash, result.memory + result.stack))
        yield [system, task, *sizes, f"{result.instructions:,}", result.output.split(":")[0]]


def mpc() -> None:
    quantiles = [f"{name} {q}" for name in ("daqp", "osqp") for q in ("median", "99%")]
    table(
        ["MPC and input limit", "At the limit", *quantiles, "Largest Δu"],
        (mpc_steps(*case) for case in LIMITS),
    )


def nmpc() -> None:
    quantiles = [f"{name} {q}" for name in ("Python", "Compiled") for q in ("median", "99%")]
    table(
        ["NMPC and input limit", "Cost over do-mpc's", *quantiles],
        (nmpc_steps(*case) for case in LIMITS),
    )


def firmware() -> None:
    table(["Compiled MPC: steps at the limit", "Median", "99%"], [compiled_mpc_step()])
    if cortex_m.available():
        table(
            ["Rig", "Law", "Flash", "RAM", "Longest step, instructions", "Self-test"],
            on_a_cortex_m(),
        )
    else:
        print("No sizes: install gcc-arm-none-eabi and qemu-system-arm.")


def lqr() -> None:
    table(
        ["Plant", "iLQR cost", "`oblique`", "Its worst seed", "True Jacobian", "`linear`"],
        lqr_costs(),
    )


if __name__ == "__main__":
    for part in chosen(mpc, nmpc, firmware, lqr):
        part()
