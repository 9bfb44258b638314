"""Noisy rigs for the benchmarks, each run from its log alone: two that ship, and three more."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import koopilot as kp
from koopilot.checks import Array
from koopilot.systems.rig import Rig
from koopilot.systems.rigs import flexible_arm, oven

ROWS, LOAD = 4000, 0.05
STEADY, CHATTER = 0.02, 0.02  # the most that a loop may show, to pass


@dataclass(frozen=True)
class Bench:
    rig: Rig
    set_points: list[float]
    dwell: int  # samples at each
    hold: int
    pilot: Callable[[Array, Array], Array] | None = None  # (reading, its change) -> feedback

    @property
    def limits(self) -> dict[str, Any]:
        plant = self.rig.plant
        return {"u_min": plant.u_eq - plant.amplitude, "u_max": plant.u_eq + plant.amplitude}

    def log(self, seed: int) -> kp.Trajectories:
        rng, plant = np.random.default_rng(seed), self.rig.plant
        level, last = np.zeros(plant.p), None

        def law(k: int, y: Array) -> Array:
            nonlocal level, last
            level = rng.uniform(-1, 1, plant.p) if rng.random() < 1 / self.hold else level
            change, last = 0 * y if last is None else y - last, y
            if self.pilot:
                return plant.u_eq + 0.4 * plant.amplitude * level + self.pilot(y, change)
            return plant.u_eq + plant.amplitude * level

        _, y, u = self._run(law, ROWS, rng, ROWS)
        return kp.Trajectories(y, u, plant.dt)

    def judge(self, controller: Any) -> tuple[float, float, float]:
        """RMS error, the worst steady error and the chatter, as shares of the spans.

        The last set point is held twice as long, with a load in the second half.
        """
        goals = np.repeat([*self.set_points, self.set_points[-1]], self.dwell)
        third = self.dwell // 3
        true, _, u = self._run(
            lambda k, y: controller.step(y, goals[k]),
            len(goals),
            np.random.default_rng(1),
            len(goals) - self.dwell,
        )
        errors = ((true[:, 0] - goals) / np.ptp(goals)).reshape(-1, self.dwell)
        moves = np.diff(u[:, 0].reshape(-1, self.dwell)[:, -third:]) / (
            2 * self.rig.plant.amplitude[0]
        )
        steady = np.sqrt(np.mean(errors[:, -third:] ** 2, axis=1)).max()
        return (
            float(np.sqrt(np.mean(errors[:-1] ** 2))),
            float(steady),
            float(np.sqrt(np.mean(moves**2))),
        )

    def _run(
        self,
        law: Callable[[int, Array], Array],
        steps: int,
        rng: np.random.Generator,
        load_from: int,
    ) -> list[Array]:
        rig, rows = self.rig, []
        state = rig.at(rig.plant.x_eq[None])
        for k in range(steps):
            true = state[0, rig.measured]
            y = true + rig.noise * rng.normal(size=len(true))
            u = np.clip(law(k, y), *self.limits.values())
            rows.append((true, y, u))
            load = 2 * LOAD * rig.plant.amplitude * (k >= load_from)
            state = np.nan_to_num(rig.step(state, (u + load)[None])).clip(-1e4, 1e4)
        return [np.array(column) for column in zip(*rows, strict=True)]


def cone(x: Array, u: Array) -> list[Array]:
    """A conical tank, fed through a slow valve."""
    level = np.maximum(x[0], 0.01)
    return [(x[1] - np.sqrt(level)) / (2 + 8 * level**2), (u[0] - x[1]) / 3]


def fan(x: Array, u: Array) -> list[Array]:
    """A fan blows a hinged plate aside."""
    return [
        x[1],
        9 * x[2] ** 2 * np.cos(x[0]) - 16 * np.sin(x[0]) - 1.2 * x[1],
        (u[0] - x[2]) / 0.3,
    ]


def balance(x: Array, u: Array) -> list[Array]:
    """An inverted pendulum, which can only be logged in closed loop."""
    return [x[1], 12 * np.sin(x[0]) - 0.3 * x[1] + 10 * u[0]]


def _plant(f: Any, dt: float, x_eq: list[float], u_eq: float, amplitude: float) -> kp.Plant:
    return kp.Plant(f, dt, [1] * len(x_eq), [amplitude], equilibrium=(x_eq, [u_eq]), substeps=2)


BENCHES = {
    "flexible_arm": Bench(
        Rig(_plant(flexible_arm, 0.04, [0] * 4, 0, 1.3), [0], 0.005), [0.6, -0.5, 0.2], 200, 20
    ),
    "oven": Bench(
        Rig(_plant(oven, 4, [532, 270, 270], 2, 2), [2], 1.0, 5), [160, 380, 260], 200, 25
    ),
    "cone": Bench(Rig(_plant(cone, 1, [1, 1], 1, 0.6), [0], 0.01), [0.5, 1.6, 0.9], 250, 30),
    "fan": Bench(
        Rig(_plant(fan, 0.04, [0.5124, 0, 1], 1, 0.7), [0], 0.01, 2), [0.25, 0.85, 0.5], 250, 25
    ),
    "balance": Bench(
        Rig(_plant(balance, 0.02, [0, 0], 0, 1.5), [0], 0.003),
        [0.2, -0.2, 0.05],
        200,
        25,
        lambda y, change: -3.5 * y - 30 * change,
    ),
}
