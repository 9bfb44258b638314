"""What a failed control task offers: settings that have passed on the model, as they are typed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from koopilot.control.controller import Controller
from koopilot.control.preflight import remedies
from koopilot.control.preflight.remedies import Changes
from koopilot.tasks import causes
from koopilot.tasks.task import Result

# Shares of the way from the last set point that the limits hold to the equilibrium. At the limit
# itself, a loop has no input left to correct anything with.
RETREATS = 0.1, 0.4


def advised(result: Result, task: Any, passes: Callable[[Changes], bool]) -> Result:
    """The cause's remedy becomes the first settings that `passes`, if there are any."""
    if (failure := result.failure) is None:
        return result
    candidates = remedies.retunings(vars(task), failure.remedy)
    if failure.what == causes.REACH and result.controller is not None:
        candidates = _nearer_set_points(task, result.controller)
    found = remedies.first_that_passes(candidates, passes)
    typed = " ".join(f"task.{name}={_as_typed(value)}" for name, value in found.items())
    offered = failure._replace(remedy=remedies.offer(typed) or failure.remedy)
    return replace(result, checks=tuple(offered if c is failure else c for c in result.checks))


def _nearer_set_points(task: Any, controller: Controller) -> Iterator[Changes]:
    frame, track = controller.model.frame, controller.track
    digits = 2 - np.floor(np.log10(frame.x_scale[track])).astype(int)
    spare = causes.reserve(controller)
    nearest = {
        name: causes.nearest_in_reach(controller, np.asarray(given) - frame.x_eq[track], spare)
        for name in ("first_set_point", "set_point")
        if (given := getattr(task, name, None)) is not None
    }
    for retreat in RETREATS if any(r is not None for r in nearest.values()) else ():
        yield {
            name: list(map(round, (frame.x_eq[track] + (1 - retreat) * r).tolist(), digits))
            for name, r in nearest.items()
            if r is not None
        }


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]" if value[1:] else _as_typed(value[0])
    return "null" if value is None else str(value).lower().removesuffix(".0")
