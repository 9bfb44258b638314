"""Fitting, prediction and start-up times, each as a ratio to a baseline timed in the same run."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import adam
import numpy as np
import pandas as pd
import pyarrow.csv
from common import Case, chosen, table, timed

import koopilot as kp
from koopilot.checks import Array
from koopilot.systems.rig import Rig
from koopilot.tasks.task import Scenario

Rows = Iterator[list[str]]


def row(work: str, ours: float, against: str, theirs: float, accuracy: str) -> list[str]:
    ratio = (
        f"{theirs / ours:.0f}× faster" if theirs > 2 * ours else f"{ours / theirs:.2g}× its time"
    )
    return [work, f"{ours:.2g} s", f"{against}, {theirs:.2g} s", ratio, accuracy]


def against_pykoop() -> Rows:
    import pykoop

    case = Case("system=duffing", "model=edmd")
    runs = enumerate(zip(case.data.states, case.data.inputs, strict=True))
    episodes = np.vstack([np.c_[np.full(len(x), i), x, np.r_[u, [[0]]]] for i, (x, u) in runs])
    cubic = pykoop.SplitPipeline([("cubic", pykoop.PolynomialLiftingFn(order=3))], None)
    peer = pykoop.KoopmanPipeline([("states", cubic)], pykoop.Edmd())
    fit, _ = timed(lambda: peer.fit(episodes, n_inputs=1, episode_feature=True), 5)
    seconds, model = timed(lambda: case.learner.fit(case.data), 15)
    gap = np.abs(model.A[:2, :2] - peer.regressor_.coef_.T[:2, :2]).max()
    accuracy = f"error {case.error(model):.2g}; state blocks differ by {gap:.0e}"
    yield row("`edmd` fit", seconds, "pykoop", fit, accuracy)

    x0, u = np.array([[1.0, -1.0]]), np.zeros((101, 1))
    seconds, ours = timed(lambda: model.predict(x0, u[:-1]), 101)
    slow, theirs = timed(lambda: peer.predict_trajectory(x0, u, episode_feature=False), 5)
    accuracy = f"they differ by {np.abs(ours - theirs).max():.0e}"
    yield row("100-step prediction", seconds, "pykoop", slow, accuracy)

    case = Case("system=duffing")
    seconds, model = timed(lambda: case.learner.fit(case.data), 3)
    accuracy = f"error {case.error(model):.2g}"
    yield row("`oblique` fit, duffing", seconds, "pykoop's cubic fit", fit, accuracy)


def against_adam() -> Rows:
    for system in ("duffing", "rtac"):
        case = Case(f"system={system}")
        seconds, model = timed(partial(case.learner.fit, case.data), 3)
        for solved, name in ((False, "Adam"), (True, "Adam with the output layer solved")):
            slow, error = adam.catch_up(model, case.data, 60, solved)
            accuracy = f"validation {model.training.validation_error:.2g}; Adam's {error:.2g}"
            yield row(f"`oblique` fit, {system}", seconds, name, slow, accuracy)


def cached_run() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
        environment = os.environ | quiet | {"MLFLOW_TRACKING_URI": ""}

        def python(*arguments: str) -> str:
            command = [sys.executable, *arguments]
            return subprocess.check_output(
                command, cwd=folder, env=environment, stderr=subprocess.DEVNULL, text=True
            )

        job = str(Path(__file__).parents[1].resolve() / "run.py"), "system=rtac"
        python(*job)
        imports, _ = timed(lambda: python("-c", "import mlflow, control, matplotlib.pyplot"), 5)
        for task in ("predict", "lqr", "servo", "mpc"):
            seconds, said = timed(partial(python, *job, f"task={task}"), 3)
            yield row(f"Cached run, RTAC {task}", seconds, "imports", imports, said.split()[0])


def large_fit(name: str, factor: int) -> tuple[float, float, float]:
    """Seconds, prediction error, and the peak memory of the whole process in GB."""
    small, case = (
        Case("system=duffing", f"model={name}", f"system.runs={runs}")
        for runs in (20, 600 * factor)
    )
    small.learner.fit(small.data)  # imports
    seconds, model = timed(lambda: case.learner.fit(case.data), 3)
    return seconds, case.error(model), peak_memory()


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def more_data() -> Rows:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for name in ("oblique", "edmd"):
            usual = fresh.submit(large_fit, name, 1).result()[0]
            for factor in (10, 100):
                seconds, error, memory = fresh.submit(large_fit, name, factor).result()
                accuracy = f"error {error:.2g}; peak {memory:.2f} GB"
                yield row(f"`{name}`, {factor}× the data", seconds, "1×", usual, accuracy)


def chain(x: Array, u: Array) -> Array:
    """Six pendulums joined by springs, four of them driven."""
    angle, speed = x[:6], x[6:]
    neighbours = np.concatenate([angle[:1], angle, angle[-1:]])
    torque = np.stack([u[0], 0 * u[0], u[1], u[2], 0 * u[0], u[3]])
    pull = np.diff(neighbours, 2, axis=0)
    return np.concatenate([speed, pull - np.sin(angle) - 0.2 * speed + torque])


def large_plant() -> Rows:
    case, plant = Case("system=rtac"), kp.Plant(chain, 0.05, [1] * 12, [1] * 4)
    rtac, _ = timed(lambda: case.learner.fit(case.data))
    case.data, case.scenario = plant.simulate(), Scenario(plant.box, Rig(plant))
    seconds, model = timed(lambda: kp.Oblique(equilibrium=plant.equilibrium).fit(case.data))
    yield row("12 states, 4 inputs", seconds, "RTAC", rtac, f"error {case.error(model):.2g}")


def write_log(path: Path) -> None:
    values = np.random.default_rng(0).normal(size=(2_000_000, 19)).round(5)
    columns = {"time": np.arange(len(values)) / 1000} | {f"c{i}": c for i, c in enumerate(values.T)}
    pyarrow.csv.write_csv(pyarrow.table(columns), path)


def read(path: Path, ours: bool) -> tuple[float, float]:
    work = partial(kp.read_log, path, ["c0", "c1"], ["c2"], time="time")
    return timed(work if ours else partial(pd.read_csv, path), 3)[0], peak_memory()


def large_log() -> Rows:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        fresh.submit(write_log, path := Path(folder, "log.csv")).result()
        (ours, memory), (theirs, _) = (fresh.submit(read, path, k).result() for k in (True, False))
        work = f"`read_log`, 2 million rows of 20 columns ({path.stat().st_size / 1e6:.0f} MB)"
        yield row(work, ours, "`pandas.read_csv`", theirs, f"peak {memory:.2f} GB")


if __name__ == "__main__":
    parts = chosen(against_pykoop, against_adam, cached_run, more_data, large_plant, large_log)
    table(["Work", "Time", "Against", "Ratio", "Accuracy"], (r for part in parts for r in part()))
