"""Two coupled water tanks, each with its own pump. Levels are in m and flows in m³/s."""

import numpy as np

AREA = 0.015  # m²
OUTLET = 2e-4  # m³/s for each √m of head
PIPE = 4e-4  # m³/s for each m of difference


def levels(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    drained = OUTLET * np.sqrt(np.maximum(x, 0))
    across = PIPE * (x[0] - x[1])
    return [(u[0] - drained[0] - across) / AREA, (u[1] - drained[1] + across) / AREA]
