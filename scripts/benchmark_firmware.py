"""The exported C under stress: on a Cortex-M4F, on an ATmega328P, and beside TinyMPC."""

import copy
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import avr
import cortex_m
import numpy as np
import scipy.signal
from common import Case, chosen, table, timed

import koopilot as kp
from koopilot.checks import Array
from koopilot.export.source import Source

STRETCH = 25  # samples between the shocks of a stress run
TINY_ERROR = 0.01  # that TinyMPC's first input may have, as a share of the limit


def stress(controller: Any) -> Array:
    """Rows [reading, set point, input] on the predictor, from the edge of the data.

    The set point leaps between the ends of the data and beyond, and at every other leap the plant
    is thrown to the far side too.
    """
    law, model, frame = copy.copy(controller), controller.model, controller.model.frame
    rng, rows = np.random.default_rng(0), []
    lowest, highest = frame.starts[np.argsort(frame.starts[:, 0])[[0, -1]]]
    law.quiet = True
    law.reset()
    for k, share in enumerate([1, 0, 2, -1, 0.5, 1, 0, 0.5]):
        if k % 2 == 0:
            s = lowest if k % 4 == 0 else highest
        r = frame.x_range[0, 0] + share * np.ptp(frame.x_range[:, 0])
        for _ in range(STRETCH):
            x = frame.x_eq + s[:1] + model.noise * rng.normal()
            rows.append([*x, r, *law.step(x, r)])
            s = model.advance(s, rows[-1][2:] - frame.u_eq)
    return np.array(rows)


def on_a_cortex_m(controller: Any) -> list[str]:
    x, r, u = np.hsplit(stress(controller), 3)
    vectors = {"measurements": x, "set_points": r, "inputs": u, "ranges": np.full(1, 1e6)}
    with tempfile.TemporaryDirectory() as folder:
        kp.export_c(controller, folder, "rig", "float")
        replay = Source(controller, "rig", "float").render("selftest.c", vectors=vectors)
        Path(folder, "rig_selftest.c").write_text(replay)
        result = cortex_m.run(Path(folder), "rig")
    sizes = (f"{size / 1024:.1f} kB" for size in (result.flash, result.memory + result.stack))
    return [*sizes, f"{result.instructions:,}"]


def linear_model(lags: list[float], dead_time: int = 0) -> Any:
    """From a noisy bump test of these lags, with an input from -1 to 1."""
    u = np.repeat([0, 0.8, -0.5], [20, *[dead_time + 5 * int(sum(lags))] * 2])
    y = np.r_[np.zeros(dead_time + 1), u][: len(u)]
    for lag in lags:
        y = scipy.signal.lfilter([1 / lag], [1, 1 / lag - 1], y)
    readings = y + 0.001 * np.random.default_rng(0).normal(size=len(y))
    return kp.Oblique(delays="auto").fit(kp.Trajectories(readings, u, 1.0))


def cortex() -> None:
    def rows() -> Iterator[list[str]]:
        for system, task in product(("flexible_arm", "oven"), ("pid", "servo", "mpc", "nmpc")):
            case = Case(f"system={system}", f"task={task}")
            yield [system, task, *on_a_cortex_m(case.task.design(case.model()))]
        for task in ("mpc", "nmpc"):
            case = Case("system=flexible_arm", f"task={task}", "task.x_min=-0.5", "task.x_max=0.8")
            yield [
                "flexible_arm, state bounds",
                task,
                *on_a_cortex_m(case.task.design(case.model())),
            ]
        late = kp.MPC(linear_model([55], 60), [0], u_min=-1, u_max=1)
        yield ["A lag and 60 samples of dead time", "mpc", *on_a_cortex_m(late)]

    if cortex_m.available():
        table(["Cortex-M4F", "Law", "Flash", "RAM", "Longest step, instructions"], rows())
    else:
        print("No Cortex-M: install gcc-arm-none-eabi and qemu-system-arm.")


def atmega() -> None:
    def rows() -> Iterator[list[str]]:
        model = linear_model([30, 15, 8])
        for kind in (kp.PID, kp.Servo):
            controller = kind(model, [0], u_min=-1, u_max=1)
            with tempfile.TemporaryDirectory() as folder:
                kp.export_c(controller, folder, "rig", "float")
                flash, ram, seconds, gap = avr.run(Path(folder), "rig", stress(controller))
            sizes = f"{flash / 1024:.1f} kB", f"{ram} B", f"{1e3 * seconds:.1f} ms", f"{gap:.0e}"
            yield [f"order {model.frame.order}, {model.frame.m} states", controller.kind, *sizes]

    if avr.available():
        table(["ATmega328P", "Law", "Flash", "RAM", "Longest step", "Gap from Python"], rows())
    else:
        print("No AVR: install gcc-avr, avr-libc and simavr.")


def two_masses(x: Array, u: Array) -> list[Array]:
    return [x[1], u[0] - 4 * (x[0] - x[2]) - 0.5 * x[1], x[3], 4 * (x[0] - x[2]) - 0.5 * x[3]]


@contextmanager
def silenced() -> Iterator[None]:
    sys.stdout.flush()
    terminal = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(terminal, 1)


def tinympc() -> None:
    """Both minimise Σ 10 (y - r)² + Δu², with |u| ≤ 1 and the regulator's cost at the end."""
    from tinympc import TinyMPC

    plant = kp.Plant(two_masses, 0.2, [1] * 4, [1])
    model = kp.EDMD(degree=1, equilibrium=(0, 0)).fit(plant.simulate(runs=30))
    python = kp.MPC(model, [2], Q=10, R=1, u_min=-1, u_max=1)
    ours, x, u, rows = python.compiled(), np.zeros(4), np.zeros(1), []
    for r in np.repeat(np.tile([1.0, -0.5, 0.2, 0.0], 10), 30).tolist():
        start = np.r_[x - [r, 0, r, 0], u]
        seconds, u = timed(partial(ours.step, x, r))
        x = model.A @ x + model.B @ u
        rows.append((start, seconds, u.item()))
    starts, quick, inputs = map(np.array, zip(*rows, strict=True))

    def theirs(rho: float, tolerance: float) -> tuple[Array, float]:
        A, solver, wide = (
            np.block([[model.A, model.B], [np.eye(1, 5, 4)]]),
            TinyMPC(),
            np.full(4, 1e9),
        )
        # It adds rho to the weights that it is given.
        Q, R = np.diag([0, 0, 10, 0, 0]) - rho * np.eye(5), (1 - rho) * np.eye(1)
        limits = {
            "x_min": np.r_[-wide, -1],
            "x_max": np.r_[wide, 1],
            "u_min": -wide[:1],
            "u_max": wide[:1],
        }
        tolerances = {"abs_pri_tol": tolerance, "abs_dua_tol": tolerance, "max_iter": 5000}
        solver.setup(A, A[:, 4:], Q, R, python.horizon + 2, rho=rho, **limits, **tolerances)

        def step(start: Array) -> float:
            solver.set_x0(start)
            return float(start[4] + solver.solve()["controls"][0])

        times, found = np.transpose([timed(partial(step, start)) for start in starts])
        return times, float(np.abs(found.clip(-1, 1) - inputs).max())

    with silenced():  # it prints a line for every solve
        tried = [
            theirs(rho, tolerance)
            for rho in (0.03, 0.1, 0.3, 1, 3)
            for tolerance in (1e-2, 1e-3, 1e-4)
        ]
    slow, error = min(tried, key=lambda one: (max(one[1], TINY_ERROR), np.median(one[0])))
    figures = [np.quantile(times, [0.5, 0.99, 1]) for times in (quick, slow)]
    table(
        [f"{np.mean(np.abs(inputs) > 0.999):.0%} of steps at a limit", "Median", "99%", "Worst"],
        [
            ["Compiled MPC, exact", *(f"{1e6 * t:.3g} µs" for t in figures[0])],
            [
                f"TinyMPC, within {error:.0e}",
                *(f"{b / a:.1f}×" for a, b in zip(*figures, strict=True)),
            ],
        ],
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in chosen(cortex, atmega, tinympc):
        part()
