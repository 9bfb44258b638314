"""What must be known of a rig before anything on it is moved."""

from dataclasses import dataclass

from koopilot.checks import Array

# The safe input is due within the longer of these after the last one that was asked for.
WATCHDOG_SAMPLES, WATCHDOG_SECONDS = 3, 0.5
IN_TIME = 0.85  # of that may be spent waiting, which leaves the rest for sending it


@dataclass(frozen=True, eq=False, kw_only=True)
class Envelope:
    dt: float  # in seconds
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    limits: Array  # rows of the inputs' lows and highs
    rates: Array  # of their changes in a sample
    bounds: Array  # of the outputs, to keep within
    trips: Array  # of the outputs, beyond which everything stops
    safe_input: Array
    disturbance_names: tuple[str, ...] = ()

    @property
    def reading_names(self) -> tuple[str, ...]:
        """Of all that a link reads."""
        return self.state_names + self.disturbance_names

    @property
    def columns(self) -> tuple[str, ...]:
        """Of a log, after the time."""
        return self.state_names + self.input_names + self.disturbance_names

    @property
    def watchdog(self) -> float:
        """In seconds."""
        return max(WATCHDOG_SAMPLES * self.dt, WATCHDOG_SECONDS)

    @property
    def patience(self) -> float:
        """The seconds from one input to the next, at most."""
        return IN_TIME * self.watchdog

    @property
    def longest_answer(self) -> float:
        """The seconds after which a link should give up, so as to do so before its guard does."""
        return IN_TIME * (self.patience - self.dt)
