"""Settings for a log that are allowed, but are more likely a slip."""

from typing import Any

import numpy as np

from koopilot.control import arguments
from koopilot.data.roles import by_name
from koopilot.data.trajectories import Trajectories

WIDE = 25  # times the log's range. A bump test moves an input by 5% of its limits, or more


def notices(data: Trajectories, task: Any) -> list[str]:
    names = data.input_names[: data.p - data.disturbances]
    found = [
        f"The input {name} is named like a set point. The model is then that of a closed loop, and "
        "a controller on it would move the set point. To replace the loop, name its actuator."
        for name in names
        if by_name(name) == "set point"
    ]
    if not hasattr(task, "u_min"):
        return found
    limits, u = arguments.bounds("u", task.u_min, task.u_max, len(names)), np.vstack(data.inputs)
    for name, low, high, logged in zip(names, *limits, u.T, strict=False):
        if WIDE * np.ptp(logged) < high - low < np.inf:
            found.append(
                f"The limits of {name} are {low:g} to {high:g}, but the log covers only "
                f"{logged.min():.3g} to {logged.max():.3g}. Are they in the log's unit?"
            )
    return found
