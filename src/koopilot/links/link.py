"""What every link does, and which one a system's `link` block names."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from koopilot.checks import Array
from koopilot.errors import KoopilotError, LinkError, SettingError


class Link(ABC):
    """Making one touches nothing. `open` does."""

    real = True  # whether it may move something

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def read(self) -> Any:
        """The outputs now. NaN is a missing reading."""

    @abstractmethod
    def write(self, u: Array) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def advance(self, dt: float) -> bool:
        """A simulation moves on by dt, and says so. A real rig has to be waited for."""
        return False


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
