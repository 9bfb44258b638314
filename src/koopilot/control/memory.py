"""All that passes from one step of a controller to the next."""

from dataclasses import dataclass
from operator import attrgetter

from koopilot.checks import Array
from koopilot.control.observer import Estimate
from koopilot.control.supervisor import Watch
from koopilot.control.target import Target


@dataclass(slots=True)
class Memory:
    """Unitless, but for u. A step changes a copy, and replaces arrays but never alters one."""

    estimate: Estimate
    u: Array  # the last input, in the plant's units
    v: Array  # and unitless
    reading: Array  # with the estimate standing in for a sensor that did not count
    watch: Watch | None = None
    target: Target | None = None
    set_point: Array | None = None  # the one that the target is for
    moving: int = 0  # 1 if the set point has just changed, and 2 if it keeps changing
    restarted: bool = False  # the search for this set point's target, from the equilibrium
    sample: int = 0  # since the reset
    elapsed: int = 1  # samples since the step before
    integral: Array | None = None  # the PID's, or the paper's servo's
    smoothed: Array | None = None  # the PID's rows: its filtered readings, their slopes, and r
    model_error: Array | None = None  # the paper's MPC's rows: the last z, and d
    given: Array | None = None  # what MPC planned from
    plan: Array | None = None  # NMPC's rows [s, v]
    violation: float = 0.0
    cut_short: bool = False

    @property
    def tripped(self) -> str:
        """Why, if it has."""
        return self.watch.tripped if self.watch else ""

    def copy(self) -> "Memory":
        return Memory(*_every_field(self))


_every_field = attrgetter(*Memory.__slots__)
