"""The paper's MPC: a free move at every step, and no target or terminal cost."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.memory import Memory
from koopilot.control.mpc.backends import CondensedBackend
from koopilot.control.mpc.linear import LiftedPlanning
from koopilot.control.paper.shortcut import Shortcut
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification


class PapersPlanning(LiftedPlanning):
    """The paper has d = 0. Offset-free, d follows the lifted model's last error:

    d += error_gain (z - A z_before - B v - d).
    """

    def __init__(self, spec: Specification, settings: Settings) -> None:
        super().__init__(spec, settings)
        frame, self.shortcut = self.model.frame, None
        affine = frame.m == frame.n and self.model.lifting.bounds is None and not frame.turns
        if affine and isinstance(self.backend, CondensedBackend):
            self.shortcut = Shortcut(spec, settings, self.backend)

    def take_over(self, memory: Memory, before: Memory | None) -> None:
        if before is None and self.settings.error_gain:  # the plant is at rest
            z = self._lift(memory.estimate.state)
            memory.model_error = np.array([z, z - self.model.A @ z - self.model.B @ memory.v])

    def _disturbance(self, memory: Memory, z: Array) -> Array:
        A, B, gain, d = self.model.A, self.model.B, self.settings.error_gain, 0 * z
        if memory.model_error is not None:
            before, d = memory.model_error
            d = d + gain * (z - A.dot(before) - B.dot(memory.v) - d)
        memory.model_error = np.array([z, d]) if gain else None
        return d
