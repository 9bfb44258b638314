"""LQR cost against the nonlinear optimum, and MPC and NMPC against do-mpc."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import ilqr
import numpy as np
import peers
from common import SYSTEMS, Case, chosen, table, timed

import koopilot as kp
from koopilot.checks import Array
from koopilot.control.specification import specified
from koopilot.control.tuning import fixed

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


def noisy_steps(system: str) -> list[str]:
    """The default design with its filter and supervisor, on a rig. do-mpc gets the same model."""
    case = Case(f"system={system}", "task=mpc")
    model, rig, task = case.model(), case.scenario.rig, case.task
    assert rig is not None
    goals, frame = np.repeat([task.first_set_point, task.set_point] * 4, 250), model.frame
    ours = task.design(model)
    asked = specified("MPC", model, ours.arguments)
    times = []
    for law in (
        ours,
        ours.compiled(),
        kp.MPC.restored(asked, fixed.settings(asked), ours.arguments),
    ):
        x, seconds = rig.at(rig.plant.x_eq[None]), list[float]()
        for r, error in zip(
            goals.tolist(), np.random.default_rng(0).normal(size=len(goals)), strict=True
        ):
            took, u = timed(partial(law.step, x[0, rig.measured] + rig.noise * error, r))
            x, seconds = rig.step(x, u[None]), [*seconds, took]
        times.append(np.array(seconds))
    limit = (task.u_max - task.u_min) / 2
    peer = peers.do_mpc_step(lambda z, u: model.A @ z + model.B @ u, len(model.A), 0, limit)
    z, slow = np.zeros(len(model.A)), list[float]()
    for r in goals[::10] - frame.x_eq[0]:
        took, u = timed(partial(peer, z, np.full(peers.HORIZON + 1, r)))
        z, slow = model.A @ z + model.B @ u.ravel(), [*slow, took]
    against = [cell for one in times[:2] for cell in speeds(one, np.array(slow))]
    return [system, *against, f"{np.median(times[0]) / np.median(times[2]):.2f}"]


def noisy() -> None:
    quantiles = [f"{name} {q}" for name in ("Python", "Compiled") for q in ("median", "99%")]
    table(
        ["Default MPC", *quantiles, "Python over format 1's design"],
        map(noisy_steps, ("flexible_arm", "oven")),
    )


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


def lqr() -> None:
    table(
        ["Plant", "iLQR cost", "`oblique`", "Its worst seed", "True Jacobian", "`linear`"],
        lqr_costs(),
    )


if __name__ == "__main__":
    for part in chosen(noisy, mpc, nmpc, lqr):
        part()
