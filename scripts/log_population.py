"""A seeded population of logs of five kinds, each with a test record and its true plant.

`log(seed)` is always the same. The kinds take turns, so any five seeds in a row hold one of each.
`under_a_strong_load(seed)` is a harder kind, which is counted apart.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import population
import scipy.linalg
import scipy.signal
from machine_population import FAMILIES
from population import log_uniform
from population_loops import Law, Truth, allowed_error, finite, truth_of

import koopilot as kp
from koopilot.checks import Array

WARM_UP = 20  # rows of a test run that a model is shown
TESTS = 20  # runs, where they are short
DWELL = 450  # samples at a set point: thirty of the slowest mode's time constants
Run = tuple[Array, Array, Array]  # readings, inputs and true outputs


class Log(NamedTuple):
    kind: str
    name: str
    data: kp.Trajectories
    options: dict[str, Any]  # the learner's arguments
    tests: list[Run]
    truth: Truth
    warm_up: int = WARM_UP

    def error(self, predict: Callable[[Array, Array], Array]) -> float:
        """The RMSE against the true outputs, in the log's standard deviations."""
        k, scale = self.warm_up, np.concatenate(self.data.states).std(axis=0)
        with np.errstate(all="ignore"):
            errors = [(predict(y[:k], u[: len(y) - 1]) - x)[k:] for y, u, x in self.tests]
            return float(np.sqrt(np.mean(np.fmin(np.abs(np.concatenate(errors) / scale), 10) ** 2)))


def single_loop(seed: int, rng: np.random.Generator) -> Log:
    """A stable plant of `population`, under random steps or in closed loop."""
    cases = (population.case(1000 * seed + k) for k in range(1000))
    case = next(one for one in cases if one.test != "bumps" and one.plant.stable)
    plant, rows = case.plant, 10 * case.plant.patience
    u = _steps(rng, rows, 1, plant.pace) * 0.8 * np.abs(case.data.inputs[0]).max()
    x = plant.run(lambda k, y: u[k, 0], np.zeros(rows), u[0, 0])[:, None]
    test = x + case.sensor.noise * rng.normal(size=x.shape), u, x
    return Log("single loop", str(case), case.data, {"delays": "auto"}, [test], truth_of(case))


def several_inputs(seed: int, rng: np.random.Generator) -> Log:
    shape = int(rng.integers(2, 5)), int(rng.integers(2, 4))
    return _coupled("several inputs", rng, *shape, int(log_uniform(rng, 500, 2500)), 15)


def short_log(seed: int, rng: np.random.Generator) -> Log:
    return _coupled(
        "short log", rng, int(rng.integers(1, 3)), 1, int(log_uniform(rng, 100, 500)), 5
    )


def whole_state(seed: int, rng: np.random.Generator) -> Log:
    """A machine's short runs from all over its box."""
    name = str(rng.choice(list(FAMILIES)))
    plant, runs = _machine(name), int(log_uniform(rng, 15, 100))
    noise = log_uniform(rng, 0.001, 0.02)
    data, test = (
        plant.simulate(runs, 12, noise=noise, seed=seed, hold=2),
        plant.simulate(TESTS, 11, seed=seed + 1, hold=2),
    )
    tests = list(zip(test.states, test.inputs, test.states, strict=True))
    told = f"{name}, {12 * runs} samples, noise {noise:.1%}"
    truth = _machine_in_a_loop(name, data, noise * np.concatenate(data.states).std(axis=0))
    return Log("whole state", told, data, {"angles": FAMILIES[name].angles}, tests, truth, 1)


def under_feedback(seed: int, rng: np.random.Generator) -> Log:
    """An unstable machine, held by LQR on noisy readings while a dither shakes it."""
    name = str(rng.choice(["quadrotor", "ball and beam", "cart-pole", "pendulum"]))
    plant, rows = _machine(name), int(log_uniform(rng, 300, 1500))
    noise, rest = log_uniform(rng, 0.001, 0.01) * plant.box, np.zeros(plant.n)
    rest[list(FAMILIES[name].angles)] = np.pi
    steps = 1e-6 * np.eye(plant.n + plant.p)
    moved = plant.step(rest + steps[:, : plant.n], plant.u_eq + steps[:, plant.n :])
    A, B = np.hsplit((moved - rest).T / 1e-6, [plant.n])
    R = np.diag(plant.amplitude**-2.0)
    P = scipy.linalg.solve_discrete_are(A, B, np.diag(plant.box**-2.0), R)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def run(rows: int) -> Run:
        x, u, errors = (
            [rest],
            0.5 * plant.amplitude * _steps(rng, rows, plant.p, 4),
            noise * rng.normal(size=(rows + 1, plant.n)),
        )
        for k in range(rows):
            u[k] += plant.u_eq - gain @ (x[-1] + errors[k] - rest)
            x.append(plant.step(x[-1][None], u[k][None])[0])
        return x + errors, u, np.array(x)

    (y, u, _), (_, v, x) = run(rows), run(10 * TESTS)
    tests = [(x[k : k + 11], v[k : k + 10], x[k : k + 11]) for k in range(0, len(v), 10)]
    told = f"{name}, {rows} samples, noise {noise[0] / plant.box[0]:.1%}"
    data = kp.Trajectories(y, u, plant.dt)
    truth = _machine_in_a_loop(name, data, noise)
    return Log("under feedback", told, data, {}, tests, truth, 1)


KINDS = single_loop, several_inputs, short_log, whole_state, under_feedback


def log(seed: int) -> Log:
    return KINDS[seed % len(KINDS)](seed, np.random.default_rng([seed, 26]))


def under_a_strong_load(seed: int) -> Log:
    """A stable plant, perhaps with a slow tail, and a load of up to 70% of its random steps."""
    rng = np.random.default_rng([seed, 38])
    plants = (population.random_plant(rng) for _ in range(1000))
    plant = next(one for one in plants if one.stable)
    if rng.random() < 0.5:
        tail = plant.pace * log_uniform(rng, 3, 10)
        numerator = np.convolve(plant.numerator, [tail * rng.uniform(0.3, 0.8), 1])
        denominator = np.convolve(plant.denominator, [tail, 1])
        plant = replace(plant, numerator=numerator, denominator=denominator, spring=0)
    rows, hold = int(log_uniform(rng, 1500, 6000)), plant.pace * log_uniform(rng, 0.5, 2)
    pole = np.exp(-1 / (plant.pace * log_uniform(rng, 3, 30)))
    drift = population.Drift(pole, log_uniform(rng, 0.08, 0.4))

    def run(loads: Array) -> tuple[Array, Array]:
        u = _steps(rng, len(loads), 1, hold)
        return u, plant.run(lambda k, y: u[k, 0], loads, u[0, 0])[:, None]

    (u, x), (fresh, truth) = run(drift.loads(rng, rows)), run(np.zeros(2000))
    noise = x.std() * log_uniform(rng, 0.003, 0.03)
    y, seen = (one + noise * rng.normal(size=one.shape) for one in (x, truth))
    data, sensor = kp.Trajectories(y, u, 1.0), population.Sensor(noise, 0, 0)
    case = population.Case(plant, "random steps", ("drift",), data, (0, 0.5), sensor, drift)
    tests = [(seen, fresh, truth)]
    return Log("strong load", str(case), data, {"delays": "auto"}, tests, truth_of(case))


def arx(log: Log) -> Callable[[Array, Array], Array]:
    """Plain least squares, with as many lags as run best on the last 30% of the log."""
    data, most = log.data, min(log.warm_up, 12)
    runs = list(zip(data.states, data.inputs, strict=True))
    cut = int(0.7 * (len(runs) if len(runs) > 1 else len(runs[0][0])))
    parts = [runs[:cut], runs[cut:]]
    if len(runs) == 1:
        parts = [[(y[part], u[part]) for y, u in runs] for part in (np.s_[:cut], np.s_[cut:])]

    def past(y: Array, u: Array, k: int, lags: int) -> Array:
        return np.r_[y[k - lags : k].ravel(), u[k - lags : k].ravel(), 1]

    def fitted(runs: list[tuple[Array, Array]], lags: int) -> Callable[[Array, Array], Array]:
        rows = [(past(y, u, k, lags), y[k]) for y, u in runs for k in range(lags, len(y))]
        regressors, targets = map(np.array, zip(*rows, strict=True))
        weights = np.linalg.lstsq(regressors, targets)[0]

        def predict(first: Array, u: Array) -> Array:
            y = np.pad(first, ((0, len(u) + 1 - len(first)), (0, 0)))
            for k in range(len(first), len(y)):
                y[k] = past(y, u, k, lags) @ weights
            return y

        return predict

    held_out = log._replace(tests=[(y, u, y) for y, u in parts[1]], warm_up=most)
    return fitted(
        runs, min(range(1, most + 1), key=lambda lags: held_out.error(fitted(parts[0], lags)))
    )


def _coupled(kind: str, rng: np.random.Generator, n: int, p: int, rows: int, slowest: float) -> Log:
    """Random modes, behind curved valves or before curved sensors, and perhaps a disturbance."""
    rates = 1 / log_uniform(rng, 1.5, slowest, int(rng.integers(1, n + 2)))
    poles = np.exp(-rates + 1j * rates * rng.uniform(0, 3, len(rates)))
    B = rng.normal(size=(len(poles), p, 2)) @ [1, 1j] * np.sqrt(rates)[:, None]
    C = rng.normal(size=(len(poles), n, 2)) @ [1, 1j]
    where, curve = (
        rng.choice(["linear", "valves", "sensors"]),
        population.CURVES[rng.choice(list(population.CURVES)[1:3])],
    )
    noise, disturbed = (
        log_uniform(rng, 0.003, 0.08),
        log_uniform(rng, 0.02, 0.3) * (rng.random() < 0.5),
    )

    def respond(u: Array) -> Array:
        drives = (np.vectorize(curve)(u) if where == "valves" else u) @ B.T
        modes = [
            scipy.signal.lfilter([0, 1], [1, -a], one)
            for a, one in zip(poles, drives.T, strict=True)
        ]
        return (np.transpose(modes) @ C).real

    u, fresh = (_steps(rng, count, p, slowest / 3) for count in (rows, 500))
    size = respond(u).std(axis=0)
    load = disturbed * population.Drift(0.9, 1).loads(rng, rows)[:, None] * rng.normal(size=p)
    x, truth = (respond(one) / size for one in (u + load, fresh))
    if where == "sensors":
        x, truth = (np.vectorize(curve)(one / 2) for one in (x, truth))
    y, seen = (one + noise * x.std(axis=0) * rng.normal(size=one.shape) for one in (x, truth))
    told = f"{n} by {p}, order {2 * len(poles)}, {where}, {rows} samples, noise {noise:.1%}"
    data, deviations = kp.Trajectories(y, u, 1.0), noise * x.std(axis=0)

    def simulate(law: Law, rows: int, rng: np.random.Generator, _: Array) -> Array:
        modes, outputs = np.zeros(len(poles), complex), []
        for errors in deviations * rng.normal(size=(rows, n)):
            output = (modes @ C).real / size
            outputs.append(np.vectorize(curve)(output / 2) if where == "sensors" else output)
            inputs = law(outputs[-1] + errors)
            modes = poles * modes + B @ (
                np.vectorize(curve)(inputs) if where == "valves" else inputs
            )
        return np.array(outputs)

    limits, allowed = np.outer([-1, 1], np.ones(p)), allowed_error(data, deviations)
    in_a_loop = Truth(simulate, list(range(min(n, p))), limits, allowed, DWELL)
    return Log(kind, told, data, {"delays": "auto"}, [(seen, fresh, truth)], in_a_loop)


def _machine_in_a_loop(name: str, data: kp.Trajectories, noise: Array) -> Truth:
    plant, used = _machine(name), np.concatenate(data.inputs)

    def simulate(law: Law, rows: int, rng: np.random.Generator, start: Array) -> Array:
        x = [start]
        for errors in noise * rng.normal(size=(rows, plant.n)):
            x.append(plant.step(x[-1][None], law(finite(x[-1]) + errors)[None])[0])
        return np.array(x[:-1])

    limits, track = np.array([used.min(axis=0), used.max(axis=0)]), FAMILIES[name].track[: plant.p]
    return Truth(simulate, track, limits, allowed_error(data, noise), DWELL, FAMILIES[name].angles)


def _machine(name: str) -> kp.Plant:
    one = FAMILIES[name]
    return kp.Plant(one.f, one.dt, one.box, one.amplitude, equilibrium=(0, one.rest), substeps=2)


def _steps(rng: np.random.Generator, rows: int, count: int, hold: float) -> Array:
    changes = np.cumsum(rng.random((rows, count)) < 1 / max(hold, 1), axis=0, dtype=np.intp)
    return np.take_along_axis(rng.uniform(-1, 1, (rows + 1, count)), changes, axis=0)
