"""What every link does, and which one a system's `link` block names."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.errors import KoopilotError, LinkError, SettingError

FEWEST_LEVELS = 10  # of an input. The experiment begins with a few percent of its range


class Link(ABC):
    """Making one touches nothing. `open` does."""

    real = True  # whether it may move something
    simulated = False  # whether it is known to wait for each sample, however long that takes
    notices: tuple[str, ...] = ()  # from opening it

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def read(self) -> Any:
        """The outputs now. NaN is a missing reading."""

    @abstractmethod
    def write(self, u: Array) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def nearest(self, u: Array, low: Array, high: Array) -> Array:
        """The input nearest to u that it can send, and that is no further out than these."""
        return u

    def advance(self, dt: float) -> bool:
        """A simulation moves on by dt, and says so. A real rig has to be waited for."""
        return False


def on_levels(value: float, step: float, offset: float, low: float, high: float) -> float:
    """The nearest of offset + a whole number of steps, from low to high if there is one there."""
    step = abs(step)
    least, most = (np.round((side - offset) / step, 6) for side in (low, high))
    count = np.round((value - offset) / step)
    if np.ceil(least) <= np.floor(most):
        count = np.clip(count, np.ceil(least), np.floor(most))
    return float(f"{offset + step * count:.12g}")


def check_levels(what: str, step: float, low: float, high: float, rate: float) -> None:
    """Refuses an input that is too coarse for its range, or for its rate limit."""
    if (levels := int((high - low) / abs(step) + 1e-6) + 1) < FEWEST_LEVELS:
        raise SettingError(
            f"{what} moves in steps of {abs(step):g}, so it has only {levels} level(s) from "
            f"{low:g} to {high:g}. Use a finer scale, or a floating-point type."
        )
    if 0 < rate < abs(step) * (1 - 1e-6):
        raise SettingError(
            f"{what} moves in steps of {abs(step):g}, which du_min or du_max forbids."
        )


def library(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise SettingError(f'This link needs {name}: pip install ".[{extra}]".') from error


@contextmanager
def failures(doing: str) -> Iterator[None]:
    """Each library, and each user's object, has errors of its own."""
    try:
        yield
    except KoopilotError:
        raise
    except Exception as error:
        raise LinkError(f"{doing} failed ({type(error).__name__}: {error})") from error
