"""A live run as the terminal shows it."""

import logging
from collections import deque

import numpy as np
from tqdm import tqdm

from koopilot.data.table import bare, with_unit
from koopilot.links.envelope import Envelope
from koopilot.links.guard import Reading

log = logging.getLogger(__name__)
BLOCKS, SHOWN, KEPT = "▁▂▃▄▅▆▇█", 20, 200  # a trace of so many marks spans so many samples


class Display:
    """On a terminal, one line that keeps up. Elsewhere, a line for each phase."""

    def __init__(self, rig: Envelope) -> None:
        self.rig, self.phase, self.trace = rig, "", deque[float](maxlen=KEPT)
        self.late = 0
        form = "  {percentage:3.0f}% {elapsed} {desc}"
        self.bar = tqdm(
            total=1.0, bar_format=form, disable=None, leave=False, miniters=0, dynamic_ncols=True
        )

    def show(self, phase: str, progress: float, reading: Reading) -> None:
        x, skipped, u, _ = reading
        self.late += skipped
        if self.bar.disable:
            if phase != self.phase:
                log.info(phase)
            self.phase = phase
            return
        (low, high), names = self.rig.bounds[:, 0], self.rig.state_names + self.rig.input_names
        self.trace.append(np.nan_to_num((x[0] - low) / (high - low)))
        heights = (np.array(self.trace)[:: KEPT // SHOWN] * len(BLOCKS)).clip(0, len(BLOCKS) - 1)
        values = [
            f"{bare(name)} {with_unit(y, name)}" for name, y in zip(names, np.r_[x, u], strict=True)
        ]
        parts = [
            "".join(BLOCKS[int(height)] for height in heights),
            *values,
            phase,
            f"{self.late} late" if self.late else "",
        ]
        self.bar.set_description_str("  ".join(parts), refresh=False)
        self.bar.update(max(progress - self.bar.n, 0))

    def close(self) -> None:
        self.bar.close()
