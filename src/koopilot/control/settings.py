"""All that a design decides. A controller is built from these and its specification alone."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.gains import Gains

NO_MARGIN = 1e9  # the peak sensitivity of an unstable loop, since JSON has no infinity


@dataclass(frozen=True, eq=False)
class Filter:
    """Standard deviations per sample, unitless.

    noise (n,): of the sensors.
    jitters (n,): of the white part of each disturbance.
    walks (n,): of the steps of its random walk.
    fixed_gain: whether the steady gain at the equilibrium serves throughout.
    fading: the share of a drift that is left after a sample.

    About a nominal plan there are more disturbances than sensors: see `trajectory.observer`.
    """

    noise: Array
    jitters: Array
    walks: Array
    fixed_gain: bool = False
    fading: float = 1.0


@dataclass(frozen=True, eq=False)
class Nominal:
    """The plan that follows a reference on the model.

    rows: unitless [s_k, v_{k-1}], for `length` samples and a horizon beyond.
    period: its last so many samples repeat for ever. It is 1 if the reference ends in a hold.
    reach: the samples in which the inputs can move the tracked outputs by a standard deviation.
    """

    rows: Array
    length: int
    period: int
    reach: int

    def place(self, sample: int) -> int:
        """The row for this sample."""
        first = self.length - self.period
        return sample if sample < first else first + (sample - first) % self.period


class Split(NamedTuple):
    """Two inputs that oppose each other, and are off at their lower limits. One at most is on."""

    first: int
    second: int
    ratio: float  # so much of the first, unitless, undoes one of the second


@dataclass(frozen=True, eq=False)
class Supervision:
    """
    screens: whether outliers are left out.
    spans (p,): the inputs' unitless ranges, by which a load is judged.
    patience: the samples for which a plant may fail to answer.
    shortfall: the most by which it may fall short, in input ranges times samples.
    silence: the samples for which a tracked sensor may be missing.
    """

    screens: bool
    spans: Array
    patience: float
    shortfall: float
    silence: int


@dataclass(frozen=True)
class Budget:
    """The most work in one sample. The next sample carries on.

    start, target, nmpc: iterations of the search for the first state, for the target, and of NMPC.
    switches: the times at which NMPC tries throwing each input from one limit to the other.
    """

    start: int
    target: int
    nmpc: int
    switches: int


@dataclass(frozen=True)
class Figures:
    """What the design achieves on the model, at the worst of its operating points."""

    peak_sensitivity: float | None  # a loop about a nominal plan has none
    chatter: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """
    paper: whether the law is the paper's, with no target and no terminal cost.
    Q, R, Q_integral: in the plant's units.
    drift_gain: without a filter, the share of each one-step error that joins the drift.
    error_gain: the paper's MPC's share of the lifted model's error, which it uses instead.
    moves: the steps, of a plan's `steps`, at which the input may change.
    preferred (p,): the unitless inputs that spare ones return to. With None they stay put.
    searches: whether the target is searched for in every sample, even where it is known, and
        at first from the equilibrium even where the plant is nearer.
    schedules: for each PID loop, its gains at rising levels.
    nominal: the plan that the law works about, if there is a reference that moves.
    """

    paper: bool = False
    Q: Array
    R: Array
    Q_integral: Array | None = None
    filter: Filter | None = None
    drift_gain: float = 0.0
    error_gain: float = 0.0
    steps: int = 1
    moves: tuple[int, ...] = ()
    preferred: Array | None = None
    searches: bool = False
    budget: Budget
    schedules: tuple[tuple[Gains, ...], ...] = ()
    supervision: Supervision
    figures: Figures | None = None
    notices: tuple[str, ...] = ()
    nominal: Nominal | None = None
    splits: tuple[Split, ...] = ()

    def __post_init__(self) -> None:
        self.Q.flags.writeable = self.R.flags.writeable = (
            False  # several controllers may share them
        )

    def stored(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return asdict(self, dict_factory=lambda items: {k: _listed(v) for k, v in items})

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Settings":
        parts = {
            name: stored[name]
            for name in ("paper", "drift_gain", "error_gain", "steps", "searches")
        }
        parts |= {name: tuple(stored[name]) for name in ("moves", "notices")}
        parts |= _arrays({name: stored[name] for name in ("Q", "R", "Q_integral", "preferred")})
        kinds = {"filter": Filter, "supervision": Supervision, "budget": Budget, "figures": Figures}
        for name, kind in kinds.items():
            parts[name] = stored[name] and kind(**_arrays(stored[name]))
        if stored["nominal"]:
            parts["nominal"] = Nominal(**_arrays(stored["nominal"]))
        parts["splits"] = tuple(Split(*one) for one in stored["splits"])
        schedules = tuple(tuple(Gains(**one) for one in loop) for loop in stored["schedules"])
        return cls(**parts, schedules=schedules)


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {k: np.array(v, float) if isinstance(v, list) else v for k, v in values.items()}
