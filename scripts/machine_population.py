"""Random machines with random references, each with a model that is its own equations.

So a failure here is the plan's or the design's, and not the learner's.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import koopilot as kp
from koopilot.checks import Array
from koopilot.model.lifting import Lifting
from koopilot.systems import machines

NOISE = 0.002  # of the box


def crane(x: Array, u: Array) -> list[Array]:
    """The load's position, and then the trolley's speed, the rope's angle and its rate."""
    _, speed, angle, spin = x
    swing = -(9.81 * np.sin(angle) + u[0] * np.cos(angle))
    return [speed + spin * np.cos(angle), u[0], spin, swing]


def unicycle(x: Array, u: Array) -> list[Array]:
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def boat(x: Array, u: Array) -> list[Array]:
    """Position, heading, surge, sway and yaw rate, under two propellers."""
    _, _, heading, surge, sway, yaw = x
    cos, sin = np.cos(heading), np.sin(heading)
    speeds = [u[0] + u[1] + sway * yaw - 0.5 * surge * np.abs(surge), -surge * yaw - 2 * sway]
    return [
        surge * cos - sway * sin,
        surge * sin + sway * cos,
        yaw,
        *speeds,
        2 * (u[1] - u[0]) - yaw,
    ]


def ball_and_beam(x: Array, u: Array) -> list[Array]:
    return [x[1], 5 / 7 * (x[0] * x[3] ** 2 - 9.81 * np.sin(x[2])), x[3], u[0]]


def pendulum(x: Array, u: Array) -> list[Array]:
    return [x[1], u[0] - 9.81 * np.sin(x[0]) - 0.05 * x[1]]


class Family(NamedTuple):
    f: Callable[..., Any]
    dt: float
    box: list[float]
    amplitude: list[float]
    track: list[int]
    path: str  # a wave from rest, laps at a steady speed, or a swing-up
    size: float = 1.0  # of the path
    period: float = 8.0
    angles: tuple[int, ...] = ()
    rest: float = 0.0


FAMILIES = {
    "quadrotor": Family(
        machines.quadrotor,
        0.04,
        [2, 2, 0.9, 3, 3, 4],
        [2.9] * 2,
        [0, 1],
        "wave",
        0.7,
        6,
        rest=2.943,
    ),
    "car": Family(machines.car, 0.08, [3, 3, 3.2, 2], [2, 0.5], [0, 1], "laps", 2, 11, (2,)),
    "arm": Family(machines.arm, 0.02, [2, 2, 4, 5], [16, 6], [0, 1], "wave", 0.8, 3.5, (0, 1)),
    "crane": Family(crane, 0.05, [2, 2, 0.6, 2], [4], [0], "wave", 0.7, 8),
    "unicycle": Family(unicycle, 0.08, [3, 3, 3.2], [2, 3], [0, 1], "laps", 2, 12, (2,)),
    "boat": Family(boat, 0.1, [4, 4, 3.2, 2, 1, 1.5], [1.5] * 2, [0, 1], "laps", 3, 18, (2,)),
    "ball and beam": Family(ball_and_beam, 0.04, [1, 1, 0.4, 1.5], [8], [0], "wave", 0.3, 6),
    "cart-pole": Family(
        machines.cart_pole, 0.04, [1, 3, 3.2, 11], [10], [0, 2], "swing-up", angles=(2,)
    ),
    "pendulum": Family(pendulum, 0.05, [3.2, 7], [4], [0], "swing-up", angles=(0,)),
}


class Machine(NamedTuple):
    name: str
    plant: kp.Plant
    model: kp.Model
    track: list[int]
    given: dict[str, Any]  # the controller's arguments


def machine(seed: int) -> Machine:
    """The sample time, the inputs' strength and the path vary by about a third either way."""
    name, rng = list(FAMILIES)[seed % len(FAMILIES)], np.random.default_rng(seed)
    family, (pace, strength, size, period) = FAMILIES[name], np.exp(rng.uniform(-0.3, 0.3, 4))
    amplitude, dt = strength * np.array(family.amplitude), pace * family.dt
    plant = kp.Plant(family.f, dt, family.box, amplitude, equilibrium=(0, family.rest), substeps=1)
    start, count = np.zeros(plant.n), round(period * family.period / dt)
    phase, size = 2 * np.pi * np.arange(count)[:, None] / count, size * family.size
    if family.path == "wave":
        tones = rng.integers(1, 3, len(family.track))
        rows = size * (1 - np.cos(tones * phase)) / tones
    elif family.path == "laps":
        rows = size * np.c_[np.sin(phase), rng.uniform(0.6, 1) * (1 - np.cos(phase))]
        start[3:4] = 2 * np.pi * size / (count * dt)
    else:
        rows = np.pi * np.isin(family.track, family.angles)[None]
    limits = {"u_min": family.rest - amplitude, "u_max": family.rest + amplitude}
    given = {"reference": rows, "start": start, "repeat": family.path == "laps", **limits}
    model = exact_model(plant, NOISE * plant.box, family.angles)
    return Machine(name, plant, model, family.track, given)


def exact_model(plant: kp.Plant, noise: Array, angles: Any = ()) -> kp.Model:
    """The plant's own step as a model, with the frame of short runs from all over its box."""
    learner = kp.EDMD(degree=1, equilibrium=(plant.x_eq, plant.u_eq), angles=angles)
    like, (n, p) = learner.fit(plant.simulate(300, 8, hold=2)), (plant.n, plant.p)
    lifting = Lifting.plain("function", np.eye(n + p), np.zeros(n + p), (), partial(_change, plant))
    A = np.block([[np.eye(n), np.eye(n)], [np.zeros((n, 2 * n))]])
    return replace(
        like, lifting=lifting, A=A, B=np.zeros((2 * n, p)), noise=noise, second=None, linear=None
    )


def _change(plant: kp.Plant, w: Array) -> Array:
    x = w[:, : plant.n] + plant.x_eq
    return plant.step(x, w[:, plant.n :] + plant.u_eq) - x
