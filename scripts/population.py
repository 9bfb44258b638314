"""A seeded population of random plants, each with one log of the kind that people have.

Time is counted in samples, and the input's range is -1 to 1. `case(seed)` is always the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.signal

import koopilot as kp
from koopilot.checks import Array

SUBSTEPS = 4  # so a dead time need not be a whole number of samples
DYNAMICS = {  # and the share of each
    "one lag": 0.16,
    "two lags": 0.22,
    "many lags": 0.12,
    "resonance": 0.16,
    "inverse response": 0.10,
    "integrator": 0.12,
    "double integrator": 0.06,
    "unstable": 0.06,
}
CURVES: dict[str, Callable[[float], float]] = {
    "straight": lambda u: u,
    "saturating": lambda u: np.tanh(1.6 * u) / 1.3,
    "equal percentage": lambda u: (np.exp(0.9 * u) - 1) / 0.9,
    "dead band": lambda u: u - min(max(u, -0.15), 0.15),
}
Law = Callable[[int, float], float]  # (sample, reading) -> input


@dataclass(frozen=True)
class Plant:
    """valve -> dead time -> numerator / denominator in s -> sensor, less spring · y³ as a load."""

    dynamics: str
    numerator: Array
    denominator: Array
    dead_time: float
    pace: float  # about its slowest time constant
    valve: str = "straight"
    sensor: str = "straight"
    spring: float = 0.0
    gain: float = 1.0  # to the sensor's units
    level: float = 0.0  # the output at zero input

    @property
    def linear(self) -> bool:
        return self.valve == self.sensor == "straight" and not self.spring

    @property
    def integrators(self) -> int:
        return len(self.denominator) - len(np.trim_zeros(self.denominator, "b"))

    @property
    def stable(self) -> bool:
        return bool((np.roots(self.denominator).real < 0).all())

    @property
    def patience(self) -> int:
        """Samples in which a step response has shown what it will do."""
        return int(self.dead_time + (2 if self.dynamics == "unstable" else 5) * self.pace) + 2

    def run(self, law: Callable[[int, float], float], loads: Array, rest: float) -> Array:
        """The true output under law(k, output), from rest under the input `rest`."""
        realised = scipy.signal.tf2ss(self.numerator, self.denominator)
        A, B, C, *_ = scipy.signal.cont2discrete(realised, 1 / SUBSTEPS)
        valve, sensor, x = CURVES[self.valve], CURVES[self.sensor], np.zeros(len(A))
        if self.stable:
            bent = np.roots([self.spring, 0, 1, -valve(rest)])
            x = np.linalg.solve(np.eye(len(A)) - A, B[:, 0]) * bent[np.abs(bent.imag).argmin()].real
        pipe, outputs = [valve(rest)] * round(SUBSTEPS * self.dead_time), []
        for k, load in enumerate(loads):
            outputs.append(self.level + self.gain * sensor(C[0] @ x))
            pipe += [valve(law(k, outputs[-1]))] * SUBSTEPS
            for _ in range(SUBSTEPS):
                x = A @ x + B[:, 0] * (pipe.pop(0) + load - self.spring * (C[0] @ x) ** 3)
        return np.array(outputs)

    def step_response(self, before: float, after: float, steps: int) -> Array:
        y = self.run(lambda k, y: after, np.zeros(steps + 1), before)
        return y - y[0]


@dataclass(frozen=True)
class Sensor:
    noise: float
    count: float  # its resolution, or 0
    spike: float  # the size of one reading in a hundred, or 0

    def errors(self, rng: np.random.Generator, rows: int) -> Array:
        return self.noise * rng.normal(size=rows) + self.spikes(rng, rows)

    def spikes(self, rng: np.random.Generator, rows: int) -> Array | float:
        return self.spike and self.spike * (rng.random(rows) < 0.01) * rng.choice([-1, 1], rows)

    def shown(self, y: float) -> float:
        return self.count * round(y / self.count) if self.count else y


@dataclass(frozen=True)
class Drift:
    pole: float
    strength: float  # its standard deviation, at the input

    def loads(self, rng: np.random.Generator, rows: int) -> Array:
        steps = np.sqrt(1 - self.pole**2) * rng.normal(size=rows)
        return self.strength * scipy.signal.lfilter([1], [1, -self.pole], steps)


@dataclass(frozen=True)
class Case:
    plant: Plant
    test: str  # "bumps", "random steps" or "closed loop"
    faults: tuple[str, ...]
    data: kp.Trajectories
    step: tuple[float, float]  # one that the log covers: the inputs before and after
    sensor: Sensor
    drift: Drift

    def __str__(self) -> str:
        plant = self.plant
        bends = {f"{plant.valve} valve", f"{plant.sensor} sensor"} - {
            "straight valve",
            "straight sensor",
        }
        parts = [plant.dynamics, *sorted(bends), *["spring"] * bool(plant.spring), self.test]
        return ", ".join([*parts, *self.faults, f"{len(self.data.states[0])} samples"])


def case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 17])
    plant = random_plant(rng)
    tests = ["bumps", "random steps", "closed loop"]
    test = str(rng.choice(tests, p=[0.4, 0.35, 0.25]))
    if plant.dynamics == "unstable" or (plant.integrators and test == "random steps"):
        test = "closed loop"
    law, rows, step = dict(zip(tests, (_bumps, _random_steps, _in_service), strict=True))[test](
        plant, rng
    )
    size = np.abs(plant.step_response(*step, plant.patience)).max()
    size = size if plant.stable else 0.5 * abs(plant.gain)
    shares = {"drift": 0.4, "counts": 0.3, "spikes": 0.15}
    faults = tuple(name for name, share in shares.items() if rng.random() < share)

    noise, errors = size * log_uniform(rng, 0.002, 0.03), rng.normal(size=rows)
    count = size * log_uniform(rng, 0.005, 0.05) * ("counts" in faults)
    sensor = Sensor(noise, count, 2 * size * ("spikes" in faults))
    errors = noise * errors + sensor.spikes(rng, rows)
    pole = np.exp(-1 / (plant.pace * log_uniform(rng, 2, 20)))
    strength = abs(step[1] - step[0]) * log_uniform(rng, 0.01, 0.05 if test == "bumps" else 0.2)
    drift = Drift(pole, strength * ("drift" in faults))
    logged = []

    def sampled(k: int, y: float) -> float:
        y = sensor.shown(y + errors[k])
        logged.append((y, min(max(law(k, y), -1), 1)))
        return logged[-1][1]

    plant.run(sampled, drift.loads(rng, rows), step[0] * (test == "bumps"))
    readings, inputs = np.transpose(logged)
    return Case(plant, test, faults, kp.Trajectories(readings, inputs, 1.0), step, sensor, drift)


def random_plant(rng: np.random.Generator) -> Plant:
    dynamics = str(rng.choice(list(DYNAMICS), p=list(DYNAMICS.values())))
    pace, share, numerator = log_uniform(rng, 5, 80), log_uniform(rng, 0.05, 1), [1.0]
    lags, swing = int(rng.integers(3, 6)), log_uniform(rng, 0.1, 0.7)
    factors = {
        "one lag": [[pace, 1]],
        "two lags": [[pace, 1], [share * pace, 1]],
        "many lags": [[2 * pace / lags, 1]] * lags,
        "resonance": [[(swing * pace) ** 2, 2 * swing**2 * pace, 1], [share * swing * pace, 1]],
        "inverse response": [[pace, 1], [max(share, 0.2) * pace, 1]],
        "integrator": [[5 * pace, 0], [share * pace / 2, 1]],
        "double integrator": [[4 * pace**2, 0, 0]],
        "unstable": [[pace, -1], [share * pace / 8, 1]],
    }[dynamics]
    if dynamics == "inverse response":
        numerator = [-pace * rng.uniform(0.2, 1), 1]
    denominator = np.ones(1)
    for factor in factors:
        denominator = np.convolve(denominator, factor)
    gain = rng.choice([-1, 1], p=[0.2, 0.8]) * log_uniform(rng, 0.1, 100)
    plant = Plant(dynamics, np.array(numerator), denominator, 0, pace, gain=gain, level=3 * gain)
    longest = 2.0 if plant.stable else 0.5 if dynamics == "integrator" else 0.1
    dead_time = pace * longest * log_uniform(rng, 0.03, 1) * (rng.random() < 0.7)
    plant = replace(plant, dead_time=round(SUBSTEPS * dead_time) / SUBSTEPS)
    if not plant.stable or rng.random() < 0.5:
        return plant
    where = rng.choice(["valve", "sensor", "spring"], p=[0.45, 0.25, 0.3])
    if where == "valve":
        return replace(plant, valve=str(rng.choice(list(CURVES)[1:])))
    if where == "sensor" or dynamics == "inverse response" or swing < 0.3 > share:
        return replace(plant, sensor=str(rng.choice(list(CURVES)[1:3])))
    return replace(plant, spring=rng.uniform(0.3, 1) * (swing if dynamics == "resonance" else 1))


def _bumps(plant: Plant, rng: np.random.Generator) -> tuple[Law, int, tuple[float, float]]:
    """A few rows of rest, then a step, and perhaps back. Each is undone on an integrator."""
    rest = rng.uniform(-0.8, 0.8) * plant.stable
    level = rest - np.copysign(rng.uniform(0.4, 0.8), rest or rng.normal())
    levels = [level, rest, level][: rng.integers(1, 4)]
    if plant.integrators:
        levels = [level, 0, -level, 0] if plant.integrators == 1 else [level, -level, -level, level]
    before = int(log_uniform(rng, 1, 60))
    hold = int(plant.dead_time + plant.pace * rng.uniform(3, 8) / (1 + 3 * (plant.integrators > 1)))
    inputs = np.r_[np.full(before, rest), np.repeat(levels, max(hold, 15))]
    return lambda k, y: inputs[k], len(inputs), (rest, level)


def _random_steps(plant: Plant, rng: np.random.Generator) -> tuple[Law, int, tuple[float, float]]:
    hold = plant.pace * log_uniform(rng, 0.5, 2)
    rows = int(np.clip(plant.patience * log_uniform(rng, 8, 40), 400, 4000))
    inputs = rng.uniform(-1, 1, rows)[np.cumsum(rng.random(rows) < 1 / hold)]
    return lambda k, y: inputs[k], rows, _covered_step(plant, rng)


def _in_service(plant: Plant, rng: np.random.Generator) -> tuple[Law, int, tuple[float, float]]:
    """Under a PID whose set point is moved now and then, and is not logged."""
    gain, integral, derivative = _pid(plant, rng)
    hold = plant.patience * log_uniform(rng, 0.7, 2) * (1 + (not plant.stable))
    rows = int(np.clip(hold * log_uniform(rng, 8, 25), 500, 4000))
    reach = 0.7 if plant.stable else 0.15 if plant.dynamics == "unstable" else 0.4
    spread = np.linspace(-reach, reach, int(rows / hold) + 1)
    goals = np.array([CURVES[plant.sensor](goal) for goal in rng.permutation(spread)])
    total = smooth = 0.0

    def law(k: int, reading: float) -> float:
        nonlocal total, smooth
        y = (reading - plant.level) / plant.gain
        slope = (y - smooth) / (1 + derivative / 5)
        smooth, error = smooth + slope, goals[int(k / hold)] - y
        total = min(max(total + gain / integral * error, -1), 1)
        return total + gain * (error - derivative * slope)

    return law, rows, _covered_step(plant, rng)


def _pid(plant: Plant, rng: np.random.Generator) -> tuple[float, float, float]:
    """Gain, integral and derivative time of a cautious loop."""
    pace, late = plant.pace, plant.dead_time + 1
    if plant.dynamics == "unstable":
        return 2.0, 6 * pace, 0.1 * pace
    if plant.integrators == 2:
        return 1.0, 20 * pace, 2.5 * pace
    if plant.integrators:
        return rng.uniform(1, 2), 20 * pace, 0.0
    if plant.dynamics == "resonance":
        return 0.1, 0.1 * (2 * pace + 3 * late), 0.0
    wanted = rng.uniform(1, 2) * pace * (1 if "one" in plant.dynamics else 1.5)
    return pace / (wanted + 2 * late), pace, 0.0


def _covered_step(plant: Plant, rng: np.random.Generator) -> tuple[float, float]:
    before, size = rng.uniform(-0.5, 0) * plant.stable, 0.5 if plant.stable else 0.1
    return (before, before + size) if rng.random() < 0.5 else (-before, -before - size)


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))
