"""A plant's gain, settling time and dead time, as a model and its posterior samples give them."""

import math
from typing import NamedTuple

CONFIDENCE = 0.9
SETTLED = 0.05  # of the step's final size


class Interval(NamedTuple):
    """The model's own value, and a 90% interval from the equally plausible models."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} ({self.low:.3g} to {self.high:.3g})"


class Characteristic(NamedTuple):
    """From one input to one output, for a small step at the equilibrium, in the plant's units.

    gain: the output's final change for a unit step. With `integrators`, that of its slope or of its
        acceleration.
    settling_time: until that is within 5% for good, the dead time included. It is infinite if the
        plant is unstable.
    """

    output: str
    input: str
    integrators: int
    gain: Interval
    settling_time: Interval
    dead_time: Interval

    @property
    def per(self) -> str:
        powers = {1: "", 2: " squared", 3: " cubed"}
        power = powers.get(self.integrators, f" to the power {self.integrators}")
        return f" per unit of time{power}" if self.integrators else ""

    @property
    def lag(self) -> Interval:
        """The time constant of a single lag that settles as quickly behind the same dead time."""
        late, decay = self.dead_time.value, -math.log(SETTLED)
        return Interval(*(max(time - late, 0) / decay for time in self.settling_time))

    @property
    def settles(self) -> bool:
        return math.isfinite(self.settling_time.value)

    def __str__(self) -> str:
        settling = f"settling time {self.settling_time}" if self.settles else "does not settle"
        return (
            f"{self.input} → {self.output}: gain {self.gain}{self.per}, {settling}, "
            f"dead time {self.dead_time}"
        )
