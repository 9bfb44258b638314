"""Known systems, and ways to run the pipeline."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import koopilot as kp
from koopilot.learning.excitation import excitation
from koopilot.learning.two_stage.problem import Problem
from koopilot.pipeline.job import run_job
from koopilot.pipeline.shipped import CONF
from koopilot.pipeline.tracking import Store
from koopilot.pipeline.user_files import with_user_systems

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, str(ROOT / "run.py")]
QUICK = ["system=duffing", "system.runs=60", "model=edmd", "task=predict", "figures=false"]
A = np.array([[0.9, 0.2], [-0.1, 0.8]])
B = np.array([[0.0, 0.3], [0.5, 0.1]])


def linear_data(A=A, B=B, offset=0.0, runs=20, length=30, noise=0.0, seed=0):
    def f(x, u):
        return A @ (x - offset) + B @ u + offset

    plant = kp.Plant(f, 0.1, [1] * len(A), [1] * B.shape[1], equilibrium=(offset, 0), discrete=True)
    return plant.simulate(runs, length, noise=noise, seed=seed)


def exact_model(A=A, B=B):
    """A model with exactly these matrices."""
    A, B = np.array(A, float), np.array(B, float)
    stand_in = linear_data(0.5 * np.eye(len(A)), np.ones(B.shape))
    return replace(kp.EDMD(degree=1, equilibrium=(0, 0)).fit(stand_in), A=A, B=B)


def noisy_model(A=A, B=B, noise=0.01):
    """Those matrices, as if learned through sensors with this noise."""
    return replace(exact_model(A, B), noise=np.full(len(A), noise))


def problem_of(data, **known):
    """What the default learner sets out to fit. `known` overrules what it finds of the test."""
    record = kp.Oblique()._prepared(data, impute=True)
    found = excitation(record)._replace(**known)
    return Problem(record, kp.Recipe(), True, found, np.random.default_rng(0))


def closed_loop(controller, step, x, steps, *reference):
    states, inputs = [np.array(x, float)], []
    for _ in range(steps):
        inputs.append(controller.step(states[-1], *reference))
        states.append(step(states[-1], inputs[-1]))
    return np.array(states), np.array(inputs)


def stepper(plant, disturbance=0.0):
    return lambda x, u: plant.step(x[None], u[None] + disturbance)[0]


def settings(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", with_user_systems(list(overrides), CONF))
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def run(outputs, folder, *overrides):
    """Run one job in this process and return its metrics.json."""
    run_job(settings(f"outputs={outputs}", f"output_dir={folder}", *overrides))
    return json.loads((folder / "metrics.json").read_text(), parse_constant=_not_json)


def command(folder, *arguments):
    return subprocess.run([*COMMAND, *arguments], cwd=folder, capture_output=True, text=True)


def logged(outputs, study="koopilot"):
    client = Store(outputs).client
    return client.search_runs([client.get_experiment_by_name(study).experiment_id])


def _not_json(word):
    raise AssertionError(f"{word} is not strict JSON")


def lag_model(lags=(30.0, 8.0), dead_time=0, gain=2.0, noise=0.005, spread=0.5):
    """Exactly these lags in series behind a dead time, with a sample time of 1, as if learned."""
    order, size = len(lags), len(lags) + dead_time
    both = np.zeros((size, size + 1))  # [A B]
    for i, lag in enumerate(lags):
        source = i + 1 if i + 1 < order else size - bool(dead_time)
        both[i, [i, source]] = 1 - 1 / lag, (1 if i + 1 < order else gain) / lag
    for i in range(order, size):
        both[i, size if i == order else i - 1] = 1
    one, plain = np.ones(1), exact_model([[0.5]], [[1.0]])
    frame = replace(
        plain.frame,
        dt=1.0,
        hidden=order - 1,
        dead_times=(dead_time,),
        x_scale=spread * gain * one,
        u_scale=spread * one,
        x_range=gain * np.array([[-1.0], [1]]),
        u_range=np.array([[-1.0], [1]]),
        starts=np.random.default_rng(0).uniform(-0.5, 0.5, (64, size)),
    )
    lifting = plain.lifting.reading(np.arange(1), size)
    parts = {"A": both[:, :-1].copy(), "B": both[:, -1:].copy(), "noise": noise * one}
    return replace(plain, frame=frame, lifting=lifting, second=None, **parts)


def run_loop(controller, plant, goals, load=0.0, sense=lambda k, y: y, act=lambda k, u: u):
    """True outputs and inputs with a model as the plant: from rest, noisy, loaded from halfway."""
    rng, s, rows = np.random.default_rng(1), np.zeros(plant.frame.m), []
    for k, r in enumerate(goals):
        y = s[: plant.frame.n]
        u = controller.step(sense(k, y + plant.noise * rng.normal(size=len(y))), r)
        rows.append((y, u))
        s = plant.advance(s, act(k, u) + load * (2 * k >= len(goals)))
    return tuple(np.array(column).squeeze() for column in zip(*rows, strict=True))
