"""From a CSV log to a loop on the plant, with nothing tuned: `python examples/log_to_loop.py`."""

from pathlib import Path

import numpy as np

import koopilot as kp

log = kp.read_log(Path(__file__).with_name("flexible_arm.csv"), "angle", "torque", time="time")
model = kp.Oblique(delays="auto").fit(log)
print(model.summary())

controller = kp.NMPC(model, track=[0], u_min=-1.3, u_max=1.3)
verdict = kp.preflight(controller, r=0.7)
print(f"Pre-flight check: {verdict.reason or 'passed'}; gain margin {verdict.gain_margin:.2g}")


def arm(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    """From here on, your rig takes the place of this plant. Koopilot has seen only its log."""
    joint = 6.0 * (x[2] - x[0]) + 0.02 * (x[3] - x[1])
    gravity = 1.5 * np.sin(x[0])
    return [x[1], (joint - gravity) / 0.12 - x[1], x[3], (u[0] - joint) / 0.05 - 5 * x[3]]


plant, x = kp.Plant(arm, log.dt, box=[1] * 4, amplitude=[1.3]), np.zeros((1, 4))
rng = np.random.default_rng(0)
for set_point, load in ((0.7, 0.0), (-0.4, 0.0), (-0.4, 0.15)):
    for _ in range(150):
        reading = x[0, 0] + 0.005 * rng.normal()
        torque = controller.step(reading, set_point)
        x = plant.step(x, torque[None] + load)
    print(f"Set point {set_point} rad, load {load} N m: the arm is at {x[0, 0]:.3f} rad")
