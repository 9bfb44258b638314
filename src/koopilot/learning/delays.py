"""Choosing the number of delays for a log whose state may not be all measured."""

from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError
from koopilot.learning.edmd import EDMD

CANDIDATES = (0, 1, 2, 3, 4, 6)


def choose_delays(data: Trajectories, feedthrough: bool, most: int) -> int:
    """The fewest delays whose linear model validates within 10% of the best one's."""
    errors: dict[int, float] = {}
    for delays in (d for d in CANDIDATES if d <= most):
        try:
            model = EDMD(degree=1, delays=delays, feedthrough=feedthrough).fit(data)
        except DataError:
            if not errors:
                raise
            break
        errors[delays] = model.training.validation_error or 0.0
    return min(d for d, error in errors.items() if error <= 1.1 * min(errors.values()) + 1e-9)
