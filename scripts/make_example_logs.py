"""Writes the two example logs, as the rigs `system=flexible_arm` and `system=oven` would."""

from pathlib import Path

import numpy as np
import pandas as pd

import koopilot as kp
from koopilot.systems.rigs import flexible_arm, oven

EXAMPLES = Path(__file__).parents[1] / "examples"
ROWS = 4000
rng = np.random.default_rng(0)

arm = kp.Plant(flexible_arm, 0.04, [0.01] * 4, [1.3]).simulate(1, ROWS + 1, hold=20)
pd.DataFrame({
    "time (s)": np.round(arm.dt * np.arange(ROWS), 2),
    "torque (N m)": arm.inputs[0][:, 0].round(4),
    "angle (rad)": (arm.states[0][:-1, 0] + 0.005 * rng.normal(size=ROWS)).round(4),
}).to_csv(EXAMPLES / "flexible_arm.csv", index=False)  # fmt: skip

# The power arrives 5 samples after it is set.
hot = kp.Plant(oven, 4.0, [1] * 3, [2], equilibrium=([532, 270, 270], [2])).simulate(
    1, ROWS + 6, hold=25
)
pd.DataFrame({
    "time (s)": 4 * np.arange(ROWS),
    "power (kW)": hot.inputs[0][5:, 0].round(3),
    "temperature (°C)": (hot.states[0][:ROWS, 2] + rng.normal(size=ROWS)).round(1),
}).to_csv(EXAMPLES / "oven.csv", index=False)  # fmt: skip
