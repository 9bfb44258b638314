"""What a session leaves as it goes: a log on disk, and a line on the terminal."""

import csv
import logging
from collections import deque
from pathlib import Path

import numpy as np
from tqdm import tqdm

from koopilot.checks import Array
from koopilot.data.table import as_text, bare, with_unit
from koopilot.errors import StorageError
from koopilot.links.envelope import Envelope

log = logging.getLogger(__name__)
TIME = "time (s)"
BLOCKS, SHOWN, KEPT = "▁▂▃▄▅▆▇█", 20, 200  # a trace of so many marks spans so many samples


class Logbook:
    """A new CSV file. Each row goes to the system at once, so a kill loses nothing."""

    def __init__(self, file: Path, rig: Envelope) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        self.file, self.dt, self.rows = file, rig.dt, 0
        self._stream = file.open("x", buffering=1, encoding="utf-8", newline="")
        self._table = csv.writer(self._stream, lineterminator="\n")
        self._table.writerow(map(as_text, (TIME, *rig.state_names, *rig.input_names)))

    def write(self, sample: int, x: Array, u: Array) -> None:
        try:
            self._table.writerow([f"{sample * self.dt:.12g}", *x.tolist(), *u.tolist()])
        except OSError as error:
            raise StorageError(f"{self.file} cannot be written ({error.strerror})") from error
        self.rows += 1

    def close(self) -> None:
        self._stream.close()


class Display:
    """On a terminal, one line that keeps up. Elsewhere, a line for each phase."""

    def __init__(self, rig: Envelope) -> None:
        self.rig, self.phase, self.trace = rig, "", deque[float](maxlen=KEPT)
        form = "  {percentage:3.0f}% {elapsed} {desc}"
        self.bar = tqdm(
            total=1.0, bar_format=form, disable=None, leave=False, miniters=0, dynamic_ncols=True
        )

    def show(self, phase: str, progress: float, x: Array, u: Array, late: int) -> None:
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
            f"{late} late" * bool(late),
        ]
        self.bar.set_description_str("  ".join(parts), refresh=False)
        self.bar.update(max(progress - self.bar.n, 0))

    def close(self) -> None:
        self.bar.close()
