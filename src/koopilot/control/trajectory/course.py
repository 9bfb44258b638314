"""A law's view of the nominal plan, from the present sample on."""

import numpy as np

from koopilot.checks import Array
from koopilot.control.memory import Memory
from koopilot.control.reference import within_a_turn
from koopilot.control.regulator import rest_map
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification

ROUNDING = 1e-9  # set points that differ from the reference by no more are the reference


class Course:
    def __init__(self, spec: Specification, settings: Settings) -> None:
        assert spec.reference is not None and settings.nominal is not None
        self.model, self.track = spec.unitless, spec.track
        self.reference, self.nominal = spec.reference, settings.nominal

    def ahead(self, memory: Memory, r: Array, steps: int) -> Array:
        """The plan's rows for now and so many steps, with its angles in the plant's present turn.

        Where the set points r are not the reference, the rows are moved as a steady state would be.
        """
        frame, k = self.model.frame, self.nominal.place(memory.sample)
        rows = self.nominal.rows[k : k + steps + 1].copy()
        for i, _, period in frame.turns:
            rows[:, i] += period * round((memory.estimate.state[i] - rows[0, i]) / period)
        asked = r.take(range(steps), axis=0, mode="clip")
        offsets = asked - self.reference.at(memory.sample + 1, steps)
        offsets = within_a_turn(frame, self.track, offsets)
        if np.abs(offsets).max() > ROUNDING:
            A, B = np.hsplit(self.model.jacobian(rows[0, : frame.m], rows[1, frame.m :]), [frame.m])
            shift = rest_map(A, B, self.track)[:, frame.m :]
            rows += np.vstack([offsets[0], offsets]) @ shift.T
        return rows
