"""What must be known of a rig before anything on it is moved."""

from dataclasses import dataclass

from koopilot.checks import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Envelope:
    dt: float  # in seconds
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    limits: Array  # rows of the inputs' lows and highs
    bounds: Array  # and of the outputs'
    safe_input: Array
