"""Learning by trial: on random machines, the cart-pole, and two rigs behind a link.

python scripts/benchmark_trials.py [machines] [swing_up] [rigs] [speed]
"""

import json
import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import trial_rigs
from common import Case, chosen, settings, table, timed
from machine_population import FAMILIES, NOISE, Machine, machine
from omegaconf import OmegaConf

import koopilot as kp
from koopilot.checks import Array
from koopilot.pipeline.job import run_job
from koopilot.pipeline.shipped import CONF
from koopilot.pipeline.user_files import with_user_systems
from koopilot.systems import machines as shipped

WORKERS, MOST_TRIALS = 2, 7
FIRST = 900  # the seeds from here had no part in the defaults. It is a multiple of the families
CAGE = 2.0  # boxes beyond the reference
SWING_UP, STEADY = 80, 20  # samples of a run, and those at its end in which the pole must stand
ORTHOGONAL = kp.Recipe(test_functions="orthogonal", instruments=False)
LEARNERS: dict[str, Callable[..., Any]] = {
    "oblique": kp.Oblique,
    "orthogonal": lambda angles: kp.Oblique(angles=angles, recipe=ORTHOGONAL),
    "linear": lambda angles: kp.EDMD(degree=1, angles=angles),
}


class Outcome(NamedTuple):
    samples: float  # up to the end of the first trial that passed
    ratio: float  # the last error over that of NMPC on the true equations
    left: int  # trials that left the cage after one had stayed inside
    later: int  # all the trials after that one


def run(one: Machine, law: Any, steps: int, cage: Array, seed: int) -> tuple[Array, Array]:
    rng, x, inputs = np.random.default_rng(seed), [one.given["start"]], list[Array]()
    noise = NOISE * one.plant.box * rng.normal(size=(steps + 1, one.plant.n))
    while len(inputs) < steps and np.all(np.abs(x[-1]) < cage):
        inputs.append(law.step(x[-1] + noise[len(inputs)]))
        x.append(one.plant.step(x[-1][None], inputs[-1][None])[0])
    return x + noise[: len(x)], np.array(inputs)


def begun(one: Machine, learner: str, seed: int) -> tuple[kp.Trials, int, Array]:
    """With the steps of a run, and the cage."""
    angles, cage = FAMILIES[one.name].angles, CAGE * one.plant.box
    cage[one.track] += np.abs(one.given["reference"]).max(axis=0)
    cage[list(angles)] = np.inf
    given = {name: value for name, value in one.given.items() if name != "start"}
    given |= {"x_min": -cage, "x_max": cage, "rest": one.plant.u_eq, "angles": angles}
    trials = kp.Trials(
        one.plant.dt, one.track, learner=LEARNERS[learner](angles=angles), seed=seed, **given
    )
    return trials, max(len(one.given["reference"]), SWING_UP), cage


def outcome(learner: str, seed: int) -> Outcome:
    logging.disable(logging.WARNING)
    one, first = machine(seed), np.inf
    trials, steps, cage = begun(one, learner, seed)
    while len(trials.history) < MOST_TRIALS and not trials.done:
        trials.tell(*run(one, trials.ask(), steps, cage, len(trials.history)))
        first = min(first, sum(map(len, trials.data.inputs)) if trials.learned else np.inf)
    inside = [len(trial.inputs) == steps for trial in trials.history]
    later, ratio = inside[inside.index(True) + 1 :] if any(inside) else [], np.inf
    if trials.learned:
        laws = trials.controller, kp.NMPC(one.model, one.track, **one.given)
        runs = [trials.data.states[0], *(run(one, law, steps, cage, 99)[0] for law in laws)]
        ratio = np.divide(*trials.goal.errors(runs)[1:])
    return Outcome(first, ratio, later.count(False), len(later))


def machines() -> None:
    def row(learner: str) -> list[object]:
        found = _in_parallel(outcome, [(learner, FIRST + k) for k in range(len(FAMILIES))])
        samples, ratios, left, later = np.array(found).T
        failed = [name for name, count in zip(FAMILIES, samples, strict=True) if np.isinf(count)]
        learned = np.isfinite(samples)
        medians = [
            f"{np.median(x[learned]):.3g}" if learned.any() else "–" for x in (samples, ratios)
        ]
        cage = f"{left.sum():.0f} of {later.sum():.0f}"
        return [learner, learned.sum(), *medians, cage, ", ".join(failed)]

    header = [f"Learned, of {len(FAMILIES)}", "Samples", "Error over the true equations'"]
    table(["Learner", *header, "Left the cage", "Not learned"], map(row, LEARNERS))


def first_swing_up(learner: str, seed: int) -> float:
    """The samples up to the end of the first trial that ends within 10 cm and 10 degrees."""
    logging.disable(logging.WARNING)
    plant = kp.Plant(shipped.cart_pole, 0.05, [1, 3, 3.2, 11], [10], substeps=2)
    given = {"reference": [[0, np.pi]], "start": np.zeros(4), "u_min": -10, "u_max": 10}
    one = machine(0)._replace(name="cart-pole", plant=plant, track=[0, 2], given=given)
    trials, _, cage = begun(one, learner, seed)
    for k in range(MOST_TRIALS):
        trials.tell(*run(one, trials.ask(), SWING_UP, cage, MOST_TRIALS * seed + k))
        errors = trials.goal.deviations(trials.history[-1].states)[SWING_UP - STEADY :]
        if len(errors) > STEADY and np.all(np.abs(errors) < [0.1, np.radians(10)]):
            return sum(map(len, trials.data.inputs))
    return np.inf


def swing_up() -> None:
    def row(learner: str, seeds: int) -> list[object]:
        samples = np.array(_in_parallel(first_swing_up, [(learner, k) for k in range(seeds)]))
        return [learner, f"{np.isfinite(samples).sum()} of {seeds}", np.median(samples)]

    header = "The cart-pole", "Swung up", "Median samples to the first success"
    table(header, map(row, LEARNERS, (10, 6, 2)))


def rigs() -> None:
    """The ball begins under a rough PID, and is scored on steps of its set point and its weight."""
    gains = {"kp": -0.12, "ti": 0.3, "td": 0.025}
    ball = {"dt": 0.002, "states": ["distance (mm)"], "inputs": ["current (A)"], "rest": 0.8}
    limits = {"u_min": 0, "u_max": 2.5, "x_min": 6, "x_max": 22, "safe_input": 0}
    ball |= {"under": gains, "control": limits | {"first_set_point": 11.5, "set_point": 16.5}}
    kiln = {"dt": 1.0, "states": ["probe (°C)"], "inputs": ["heater (%)", "blower (%)"], "rest": 0}
    limits = {"u_min": 0, "u_max": 100, "x_min": 5, "x_max": 260, "safe_input": 0}
    profile = [[0, 20], [25, 20], [150, 170], [220, 170], [280, 220], [310, 220], [450, 80]]
    kiln |= {"control": limits | {"reference": profile}}

    def rows() -> Iterator[list[object]]:
        for model in LEARNERS:
            law, _ = _on_a_link("Ball", ball, f"model={model}", "task=mpc")
            held = "–" if law is None else f"{_ball_error(law):.3f}"
            dropped, trial_rigs.Ball.dropped = trial_rigs.Ball.dropped, False
            law, metrics = _on_a_link("Kiln", kiln, f"model={model}", "task=nmpc", "trials=4")
            followed = "–" if law is None else f"{_kiln_error(law):.2f}"
            yield [model, held, "yes" if dropped else "no", followed, metrics.get("trials")]

    header = "The ball's mean error, mm", "Dropped", "The kiln's RMS error, °C", "Trials"
    table(["Learner", *header], rows())


def speed() -> None:
    rtac, one = Case("system=rtac"), machine(FIRST)
    rtac.learner.fit(rtac.data)  # the first fit also loads PyTorch
    fit = timed(lambda: replace(rtac.learner, seed=1).fit(rtac.data))[0]
    (trials, steps, cage), rounds = begun(one, "oblique", 0), []
    while len(trials.history) < MOST_TRIALS and not trials.done:
        seconds, law = timed(trials.ask)
        rounds.append(seconds / fit)
        trials.tell(*run(one, law, steps, cage, len(rounds)))
    header = "A round's fit and design on the quadrotor, over a fit of RTAC: median", "Longest"
    table(header, [[f"{np.median(rounds[1:]):.1f}", f"{max(rounds):.1f}"]])


def _on_a_link(name: str, system: dict[str, Any], *overrides: str) -> tuple[Any, dict[str, Any]]:
    """The controller of one command, if it made one, and its metrics."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        OmegaConf.save(system | {"link": {"object": f"trial_rigs:{name}"}}, f"{folder}/rig.yaml")
        words = [f"system={folder}/rig.yaml", f"outputs={folder}", f"output_dir={folder}/run"]
        words += ["live=true", "figures=false", "task.beside_pid=false", *overrides]
        try:
            run_job(settings(*with_user_systems(words, CONF)))
            metrics = json.loads(Path(folder, "run/metrics.json").read_text())
            return kp.load_controller(f"{folder}/run/controller.npz"), metrics
        except kp.KoopilotError:
            return None, {}


def _ball_error(law: Any) -> float:
    ball, errors = trial_rigs.Ball(1), []
    for k, r in enumerate(np.repeat([14.0, 16, 14, 12, 13], 500)):
        ball.weight = 1 + 0.05 * (k % 500 >= 250)
        ball.write(law.step(ball.read(), r))
        ball.advance(0.002)
        errors.append(abs(ball.state[0] - r))
    return float(np.mean(errors))


def _kiln_error(law: Any) -> float:
    kiln, errors = trial_rigs.Kiln(1), []
    for r in law.arguments["reference"]:
        errors.append(kiln.state[2] - r[0])
        kiln.write(law.step(kiln.read()))
        kiln.advance(1.0)
    return float(np.sqrt(np.mean(np.square(errors))))


def _in_parallel(work: Callable[..., Any], jobs: list[tuple[str, int]]) -> list[Any]:
    with get_context("spawn").Pool(WORKERS) as pool:
        return pool.starmap(work, jobs, chunksize=1)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in chosen(machines, swing_up, rigs, speed):
        part()
