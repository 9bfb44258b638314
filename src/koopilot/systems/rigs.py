"""Two plants of the kind that engineers bring. Their sensors are set in conf/system/."""

import numpy as np

from koopilot.checks import Array


def flexible_arm(x: Array, u: Array) -> list[Array]:
    """A motor swings a hanging arm through an elastic joint. In rad, with the torque in N m."""
    arm, arm_speed, motor, motor_speed = x[0], x[1], x[2], x[3]
    twist = 6.0 * (motor - arm) + 0.02 * (motor_speed - arm_speed)
    return [
        arm_speed,
        (twist - 1.5 * np.sin(arm) - 0.12 * arm_speed) / 0.12,
        motor_speed,
        (u[0] - twist - 0.25 * motor_speed) / 0.05,
    ]


def oven(x: Array, u: Array) -> list[Array]:
    """An element radiates onto a load, which a slow probe reads. In °C, with the power in kW."""
    element, load, probe = x[0], x[1], x[2]
    radiated = 6e-12 * ((element + 273) ** 4 - (load + 273) ** 4)
    return [(u[0] - radiated) / 0.15, (radiated - 0.008 * (load - 20)) / 0.5, (load - probe) / 8]
