"""A user's own terms of NMPC's cost: the squares of residuals(x, u, t), in the plant's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.control.specification import Specification
from koopilot.errors import SettingError
from koopilot.model.lifting import DIFFERENCE_STEP


@dataclass(frozen=True, eq=False)
class Residuals:
    """On a plan's rows [s, v], (steps, ..., m + p). The plan's cost is the user's over `scale`."""

    spec: Specification
    scale: float

    def __call__(self, rows: Array, first: int) -> Array:
        """(steps, ..., residuals), for rows that begin at the sample `first`."""
        assert self.spec.residuals is not None
        frame, flat = self.spec.model.frame, rows.reshape(-1, rows.shape[-1])
        x = frame.x_eq + frame.x_scale * flat[:, : frame.n]
        u = (frame.u_eq + frame.u_scale * flat[:, frame.m :])[:, : frame.settable]
        t: Any = frame.dt * (first + np.arange(len(rows)).repeat(len(flat) // len(rows)))
        wanted = "residuals must take rows x, u and t, and give a number or a row for each"
        try:
            values = np.asarray(self.spec.residuals(x, u, t), float)
        except Exception as error:
            raise SettingError(
                f"{wanted}. It failed with {type(error).__name__}: {error}"
            ) from error
        if values.ndim not in (1, 2) or len(values) != len(flat):
            raise SettingError(f"{wanted}. For {len(flat)} rows it gave the shape {values.shape}.")
        return values.reshape(*rows.shape[:-1], -1) / np.sqrt(self.scale)

    def linearised(self, rows: Array, first: int) -> tuple[Array, Array]:
        """Their values, and by central differences their Jacobian (..., residuals, m + p)."""
        steps = DIFFERENCE_STEP * np.eye(rows.shape[-1])
        ahead, behind = (self(rows[..., None, :] + side * steps, first) for side in (1, -1))
        return np.nan_to_num(self(rows, first)), np.nan_to_num(
            (ahead - behind).mT / (2 * DIFFERENCE_STEP)
        )
