"""Seeded logs of position servos with friction, taken under their own controllers.

The plant integrates, the encoder is fine, and the drive is all but a function of the motion. The
test is another path with pulses added to the drive, predicted in one free run.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from log_population import WARM_UP
from population import log_uniform

import koopilot as kp
from koopilot.checks import Array


class Servo(NamedTuple):
    """In samples, and in units in which the top speed and its viscous drag are both 1."""

    lag: float  # mass over viscosity
    coulomb: float
    stribeck: float  # the friction's rise towards standstill, as a share of it
    creep: float  # the speed within which it changes sign
    offset: float
    softness: float  # of the drive, which gives less as it nears its limit
    delay: int  # of the drive
    cogging: float  # a force that varies along the way, once in a lag at the top speed
    load: float  # the deviation of a random force
    step: float  # of the encoder

    def acceleration(self, position: float, speed: float, drive: float) -> float:
        rise = 1 + self.stribeck * np.exp(-((speed / 0.1) ** 2))
        friction = speed + self.coulomb * rise * np.tanh(speed / self.creep)
        force = drive / np.hypot(1, self.softness * drive) - self.offset
        return (
            force - friction + self.cogging * np.sin(2 * np.pi * position / self.lag)
        ) / self.lag

    def follow(self, speeds: Array, pulses: Array, loads: Array) -> tuple[Array, Array]:
        """The readings and the drives, under a position loop around a speed loop."""
        position, speed, readings, drives = 0.0, 0.0, [0.0] * 2, [0.0] * self.delay
        for target, pulse, load in zip(speeds.cumsum(), pulses, loads, strict=True):
            readings.append(self.step * round(position / self.step))
            wanted = (target - readings[-1]) / 30
            drives.append(self.lag / 9 * (wanted - (readings[-1] - readings[-3]) / 2) + pulse)
            for _ in range(4):
                speed += self.acceleration(position, speed, drives[-1 - self.delay] + load) / 4
                position += speed / 4
        return np.array(readings[2:])[:, None], np.array(drives[self.delay :])[:, None]


class ServoLog(NamedTuple):
    servo: Servo
    data: kp.Trajectories
    readings: Array  # of the test
    drives: Array

    def error(self, model: kp.Model) -> float:
        """The RMSE on the test, in the log's standard deviations."""
        with np.errstate(all="ignore"):
            errors = model.predict(self.readings[:WARM_UP], self.drives[:-1]) - self.readings
            scaled = np.abs(errors[WARM_UP:]) / self.data.states[0].std()
            return float(np.sqrt(np.mean(np.fmin(scaled, 10) ** 2)))


def log(seed: int) -> ServoLog:
    rng = np.random.default_rng([seed, 27])
    between = partial(log_uniform, rng)
    lag, coulomb = between(30, 400), between(0.2, 1.5)
    servo = Servo(
        lag=lag,
        coulomb=coulomb,
        stribeck=rng.uniform(0, 0.4) * rng.integers(2),
        creep=between(0.01, 0.1),
        offset=0.15 * coulomb * rng.normal(),
        softness=rng.uniform(0.1, 0.25) * (rng.random() < 1 / 3),
        delay=int(rng.integers(4)),
        cogging=between(0.003, 0.03) * rng.integers(2),
        load=between(0.003, 0.05),
        step=between(0.03, 3) / lag,
    )
    rows, pace = int(lag * between(30, 100)), lag * between(0.7, 3)
    loads = servo.load * rng.normal(size=rows // 10 + 1).repeat(10)[:rows]
    y, u = servo.follow(_path(rng, rows, pace, lag), np.zeros(rows), loads)
    pulses = u.std() / 2 * rng.choice([-1, 0, 0, 0, 1], rows // 20 + 1).repeat(20)[:rows]
    test = servo.follow(_path(rng, rows, pace, lag), pulses, np.zeros(rows))
    return ServoLog(servo, kp.Trajectories(y, u, 1.0), *test)


def _path(rng: np.random.Generator, rows: int, pace: float, lag: float) -> Array:
    """The speeds of moves to and fro, each with a cruise and with ramps to either side."""
    speeds, ramp = np.zeros(1), int(lag / 2)
    while len(speeds) < rows:
        cruise = rng.uniform(0.2, 1) * (-1 if speeds.sum() > 0 else 1)
        speeds = np.r_[speeds, np.full(int(pace * rng.uniform(0.5, 2)), cruise), np.zeros(ramp)]
    return np.convolve(speeds, np.ones(ramp) / ramp)[:rows]
