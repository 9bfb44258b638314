"""What the user asked of a controller, checked once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array, Index
from koopilot.control import arguments
from koopilot.control.arguments import Bounds
from koopilot.control.gains import Gains, given_gains
from koopilot.control.limits import Limits
from koopilot.control.reference import Reference, given_reference
from koopilot.control.riccati import lifted_names, refuse_unstabilisable, with_integrator
from koopilot.control.steered import steered
from koopilot.errors import DesignError, SettingError
from koopilot.model.model import Model

PLANNERS = ("MPC", "NMPC")


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """In the plant's units. None is what was left to the design."""

    kind: str
    model: Model
    unitless: Model  # as the laws see it
    track: Index  # empty for an LQR
    limits: Limits
    states: Bounds
    speed: float
    filter: float  # a factor on the process noise; zero is no filter
    own_filter: bool  # whether the user set it
    Q: Array | None
    R: Array | None
    Q_integral: Array | None
    horizon: int | None
    soft: bool
    offset_free: bool
    offset_gain: float | None
    backend: str | None
    constraints: Callable[[Any, Any], list[Any]] | None
    residuals: Callable[[Array, Array, Array], Any] | None
    u_preferred: Array | None
    safe_input: Array | None
    gains: tuple[Gains, ...]
    reference: Reference | None

    @property
    def unitless_states(self) -> Array:
        """Rows of the outputs' lower and upper bounds."""
        return (np.array(self.states) - self.model.frame.x_eq) / self.model.frame.x_scale

    @property
    def follows(self) -> bool:
        """Whether the law works about a nominal plan."""
        return self.reference is not None and self.reference.moves

    @property
    def plans(self) -> bool:
        return self.kind in PLANNERS

    @property
    def watched(self) -> Index:
        """The outputs to bring to rest: the tracked ones, or all."""
        return self.track if len(self.track) else np.arange(self.model.frame.n)

    @property
    def weighted(self) -> Index:
        """The outputs that Q is on."""
        return self.track if self.plans else np.arange(self.model.frame.n)

    @property
    def spare(self) -> bool:
        """Whether many inputs hold each set point."""
        return len(self.watched) < self.model.frame.settable

    @property
    def input_range(self) -> Array:
        """Rows of lows and highs: the limits, or where there are none, what the data covered."""
        limits = np.array([self.limits.low, self.limits.high])
        given = np.isfinite(limits).all(axis=0) & (limits[1] > limits[0])
        return np.where(given, limits, self.model.frame.u_range)

    @property
    def spans(self) -> Array:
        """The widths of those ranges, unitless."""
        return np.ptp(self.input_range, axis=0) / self.model.frame.u_scale


def specified(kind: str, model: Model, given: dict[str, Any]) -> Specification:
    """From the arguments of any kind of controller."""
    unitless, frame = _steerable(model), model.frame
    n, p, get = frame.n, frame.settable, given.get
    track = np.zeros(0, int) if kind == "LQR" else checks.positions("track", given["track"], n)
    reference = given_reference(frame, track, get("reference"), get("start"), get("repeat", False))
    if kind == "PID" or reference is None or not reference.moves:  # it aims at a state of rest
        refuse_unstabilisable(unitless.A, unitless.B, lifted_names(model))
        if kind in ("Servo", "PID"):
            with_integrator(unitless, arguments.tracked(track, n, p))
    elif unused := [name for name in ("Q_integral", "offset_gain") if get(name) is not None]:
        raise SettingError(f"{unused[0]} is for a set point, and not for a reference that moves.")
    Q, R = arguments.weights(get("Q"), get("R"), len(track) if kind in PLANNERS else n, p)
    planning: dict[str, Any] = {"horizon": None, "soft": True, "offset_free": True}
    planning |= {"offset_gain": None, "backend": None}
    planning = {name: get(name, default) for name, default in planning.items()}
    arguments.check_planning(**planning)
    if get("constraints") is not None and get("backend") != "cvxpy":
        raise SettingError("Your own constraints need backend='cvxpy'.")
    if get("residuals") is not None and (kind != "NMPC" or not callable(get("residuals"))):
        raise SettingError("residuals must be a function of x, u and t, and is for NMPC alone.")
    checks.positive("speed", speed := get("speed", 1.0))
    if get("safe_input") is not None and not planning["offset_free"]:
        raise SettingError("safe_input needs offset_free=True: faults show in the estimated load.")

    def optional(name: str, parse: Callable[..., Any], *more: Any, **named: Any) -> Any:
        return None if get(name) is None else parse(name, given[name], *more, **named)

    outputs = [frame.state_names[i] for i in track]
    filter, needed = get("filter", "auto"), get("safe_input") is not None or kind == "PID"
    return Specification(
        kind=kind,
        model=model,
        unitless=unitless,
        track=track,
        limits=Limits(
            frame,
            arguments.bounds("u", get("u_min"), get("u_max"), p),
            arguments.rate_bounds(get("du_min"), get("du_max"), p),
        ),
        states=arguments.bounds("x", get("x_min"), get("x_max"), n),
        speed=float(speed),
        filter=arguments.filter_factor(model, filter, needed),
        own_filter=not isinstance(filter, str),
        Q=Q,
        R=R,
        Q_integral=optional("Q_integral", arguments.weight, len(track), definite=True),
        constraints=get("constraints"),
        residuals=get("residuals"),
        u_preferred=optional("u_preferred", checks.vector, p),
        safe_input=optional("safe_input", checks.vector, p),
        gains=()
        if get("gains") is None
        else given_gains(given["gains"], outputs, frame.input_names[:p]),
        reference=reference,
        **planning,
    )


def _steerable(model: Model) -> Model:
    if not isinstance(model, Model):
        raise DesignError(
            "This model only predicts: a controller needs a lifted linear one, "
            "such as oblique, lkis, edmd or linear."
        )
    if not model.frame.settable:
        raise DesignError("This model has no inputs, so it only predicts.")
    return steered(model)
