"""Settings that turn a failed design into a pass. They are offered only once they were tried."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from koopilot.control.preflight.findings import RICHER_LOG
from koopilot.errors import DesignError

Changes = dict[str, Any]
DEFAULTS: Changes = dict.fromkeys(("Q", "R", "Q_integral", "gains"))
DEFAULTS |= {"filter": "auto", "offset_free": True, "speed": 1.0}
SPEEDS = 0.5, 2.0, 0.25  # few, since a design takes seconds. Most failed designs are too bold


def retunings(given: Mapping[str, Any], remedy: str) -> Iterator[Changes]:
    """The default design, and then that at other speeds.

    There are none if the failure's own `remedy` is other than a richer log: a gentler design may
    bear an uncertain model, but no tuning helps against a limit or a reference.
    """
    if remedy in ("", RICHER_LOG):
        defaults = {name: x for name, x in DEFAULTS.items() if given.get(name, x) != x}
        yield from filter(None, [defaults, *(defaults | {"speed": speed} for speed in SPEEDS)])


def first_that_passes(candidates: Iterable[Changes], passes: Callable[[Changes], bool]) -> Changes:
    """Or no changes. The log is silent meanwhile, since these designs are not the user's."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        for changes in candidates:
            with suppress(DesignError):
                if passes(changes):
                    return changes
        return {}
    finally:
        logging.disable(before)


def offer(settings: str) -> str:
    return settings and f"On the model it passes with `{settings}`"
