"""What is made of raw readings before anything is decided on them."""

import numpy as np

from koopilot.checks import Array

IN_A_ROW = 3  # readings that agree are no longer taken for outliers
GATE, NOISE_GATE, RECENT_GATE = 0.05, 8.0, 3.0  # of the bounds' width, the noise, the recent jumps
FORGETTING = 0.998  # slowly, since a quick plant jumps only when its input does


class Screen:
    """Replaces an outlier or a missing reading by the last one. All is in widths of the bounds."""

    def __init__(self, noise: Array) -> None:
        self.gate = np.maximum(GATE, NOISE_GATE * noise)
        self.last, self.recent, self.rejected = 0 * noise, 0 * noise, np.zeros(len(noise), int)

    def __call__(self, y: Array) -> Array:
        jump = np.abs(y - self.last)
        usual = jump <= self.gate + RECENT_GATE * self.recent
        taken = usual | ((self.rejected >= IN_A_ROW) & np.isfinite(y))
        self.rejected = (self.rejected + 1) * ~taken
        self.recent = np.where(taken, np.maximum(jump, FORGETTING * self.recent), self.recent)
        self.last = np.where(taken, y, self.last)
        return self.last


class Bounds:
    """Tells when an output is beyond its bounds, or missing, for more than a reading or two."""

    def __init__(self, bounds: Array, names: tuple[str, ...]) -> None:
        (self.low, self.high), self.names = bounds, names
        self.beyond, self.last = np.zeros(len(names), int), np.full(len(names), np.nan)

    def breach(self, y: Array) -> str:
        """Only a reading within the bounds ends a run of bad ones."""
        within = (self.low <= y) & (y <= self.high)
        self.beyond = np.where(within, 0, self.beyond + 1)
        self.last = np.where(within, np.nan, np.where(np.isfinite(y), y, self.last))
        i = int(self.beyond.argmax())
        if self.beyond[i] < IN_A_ROW:
            return ""
        if np.isnan(self.last[i]):
            return f"{self.names[i]} has had no reading for {IN_A_ROW} samples"
        bound = np.clip(self.last[i], self.low[i], self.high[i])
        return f"{self.names[i]} reads {self.last[i]:.4g}, which is beyond its bound of {bound:.4g}"
