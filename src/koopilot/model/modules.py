"""A user's own PyTorch module as the basis of a lifting. Its weights are the lifting's tables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.model.lifting import Lifting


@dataclass(frozen=True)
class InNumpy:
    module: Any

    def __call__(self, rows: Array) -> Array:
        import torch

        with torch.no_grad():
            return self.module(torch.tensor(rows)).numpy()


def lifting(module: Any, width: int) -> Lifting:
    tables = tuple(one.detach().numpy().copy() for one in module.state_dict().values())
    return Lifting.plain("module", np.eye(width), np.zeros(width), tables, InNumpy(module))


def restored(factory: Callable[..., Any], width: int, tables: tuple[np.ndarray, ...]) -> InNumpy:
    import torch

    module = factory(width).double().eval()
    module.load_state_dict(dict(zip(module.state_dict(), map(torch.tensor, tables), strict=True)))
    return InNumpy(module)
