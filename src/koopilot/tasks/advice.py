"""Settings that turn a failed run into a pass. Each is tried on the model before it is offered."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from koopilot.control.preflight.findings import LOWER_SPEED, NONLINEAR, RAISE_SPEED
from koopilot.tasks.task import Result

# The speeds to try, in order. A design takes seconds, so they are few.
SPEEDS = {LOWER_SPEED: (1 / 2, 1 / 4), NONLINEAR: (1 / 2, 1 / 4), RAISE_SPEED: (2.0, 1 / 2)}
Settings = dict[str, Any]
USUAL: Settings = dict.fromkeys(("Q", "R", "Q_integral", "gains"))
USUAL |= {"filter": "auto", "offset_free": True, "speed": 1.0}


def advised(result: Result, task: Any, passes: Callable[[Settings], bool]) -> Result:
    """With the checks' guesses at a setting replaced by one that `passes`, or by none."""
    speeds = SPEEDS.get(result.failure.remedy) if result.failure else None
    found = next(filter(passes, _candidates(task, speeds)), {}) if speeds else {}
    words = " ".join(f"task.{name}={_as_typed(value)}" for name, value in found.items())
    offer = words and f"On the model it passes with `{words}`"
    checks = (one._replace(remedy=offer) if one.remedy in SPEEDS else one for one in result.checks)
    return replace(result, checks=tuple(checks))


@contextmanager
def quietly() -> Iterator[None]:
    """The notices of a design that is only tried would be taken for the run's own."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _candidates(task: Any, speeds: tuple[float, ...]) -> Iterator[Settings]:
    """First what the design chooses by itself, and then that at other speeds."""
    usual = {name: x for name, x in USUAL.items() if getattr(task, name, x) != x}
    if usual:
        yield usual
    yield from (usual | {"speed": speed} for speed in speeds)


def _as_typed(value: Any) -> str:
    return "null" if value is None else f"{value:g}" if type(value) is float else str(value).lower()
