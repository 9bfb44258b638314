"""A link through a Python object of the user's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from koopilot.checks import Array
from koopilot.errors import SettingError
from koopilot.links.link import Link


@dataclass(kw_only=True)
class OwnLink(Link):
    """`object(**arguments)` has read() and write(u). It may have close(), and advance(dt)."""

    object: Callable[..., Any]
    arguments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.simulated = hasattr(self.object, "advance")

    def open(self) -> None:
        self._rig = self.object(**self.arguments)
        if not all(callable(getattr(self._rig, name, None)) for name in ("read", "write")):
            raise SettingError("link.object must make something with read() and write(u).")

    def read(self) -> Any:
        return self._rig.read()

    def write(self, u: Array) -> None:
        self._rig.write(u.copy())

    def advance(self, dt: float) -> bool:
        if simulated := hasattr(self._rig, "advance"):
            self._rig.advance(dt)
        return simulated

    def close(self) -> None:
        if hasattr(self._rig, "close"):
            self._rig.close()
