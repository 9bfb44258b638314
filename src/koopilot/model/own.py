"""A user's own step or encoder as the basis of a lifting: a function, or a PyTorch module.

A model file holds a module's weights and how it is put together, but no code.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.model import modules


@dataclass(frozen=True)
class OwnCode:
    """It is called on rows [x] or, with `states`, on rows [x, u] that are split after so many.

    by_rows: whether the code takes many rows at once, or only one vector.
    """

    code: Any
    states: int | None = None
    by_rows: bool = True

    def __call__(self, rows: Array) -> Array:
        parts = [rows] if self.states is None else np.hsplit(rows, [self.states])
        call = modules.InNumpy(self.code) if modules.is_module(self.code) else self.code
        if self.by_rows:
            return np.asarray(call(*parts), float)
        return np.array([np.ravel(call(*row)) for row in zip(*parts, strict=True)], float)

    @property
    def needed(self) -> Any:
        """What `load` must be given. A module of PyTorch's own layers needs nothing."""
        return modules.own_class(self.code) if modules.is_module(self.code) else self.code

    def stored(self) -> dict[str, Any]:
        structure = modules.structure(self.code) if modules.is_module(self.code) else None
        return {"states": self.states, "by_rows": self.by_rows, "structure": structure}

    @classmethod
    def restored(cls, stored: dict[str, Any], tables: tuple[Array, ...], given: Any) -> "OwnCode":
        own = cls(given, stored["states"], bool(stored["by_rows"]))
        if modules.is_module(given):
            return replace(own, code=modules.with_weights(modules.in_double(given), tables))
        if stored["structure"] is not None:
            return replace(own, code=modules.assembled(stored["structure"], iter(tables), given))
        if given is None:
            raise LookupError("step" if own.states else "encoder")
        return own
