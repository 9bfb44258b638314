"""Which design a specification gets, and what a change in a running loop keeps of it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from koopilot import checks
from koopilot.control.arguments import UNFILTERED
from koopilot.control.operating import band_for, operating_points
from koopilot.control.settings import Budget, Settings
from koopilot.control.specification import Specification, specified
from koopilot.control.storage import plain
from koopilot.control.tuning import (
    along_reference,
    fixed,
    horizon,
    model_choice,
    observer_based,
    pid,
    spare,
)
from koopilot.control.tuning.objective import Objective
from koopilot.errors import DesignError, SettingError
from koopilot.model.model import Model

RETUNABLE = ("u_min", "u_max", "speed")
# Real-time iteration: one step of each search in a sample, so that a board's longest step is short.
BUDGET = Budget(start=2, target=1, nmpc=1, switches=2)
MOST_DEAD_TIME = 400  # samples. Each is a state, and the search takes time as their cube
LONGEST_HORIZON = 1000  # samples, which take up to 1 GB
NOTHING_TO_CHOOSE = (
    "speed has no effect here, since the weights and the filter leave it nothing to choose."
)


_made: WeakKeyDictionary[Model, dict[str, Settings]] = WeakKeyDictionary()


def design(kind: str, model: Model, given: dict[str, Any]) -> tuple[Specification, Settings]:
    """The same arguments on the same model are designed for only once."""
    asked = specified(kind, model, given)
    if (asked.horizon or 0) > LONGEST_HORIZON:
        raise SettingError(
            f"A horizon of {asked.horizon} is too long: memory grows with its square, and at most "
            f"{LONGEST_HORIZON} is allowed. Leave it out, as the terminal cost looks beyond it, or "
            "give a `reference`, which is planned whole."
        )
    made, key = _made.setdefault(model, {}), repr([kind, plain(given)])
    if linear := model_choice.better_model(asked):
        asked = specified(kind, linear, given)
    if key not in made:
        settings = _with_reference(asked) if asked.follows else choose(asked)
        notices = (model_choice.NOTICE,) * bool(linear) + settings.notices
        made[key] = replace(settings, notices=notices)
    return asked, made[key]


def choose(spec: Specification, fixed_gain: bool | None = None) -> Settings:
    if spec.kind != "PID" and (fixed.is_papers(spec) or spec.model.noise is None):
        scaled = spec.Q is None or (bool(spec.filter) and not spec.own_filter)
        return _unsearched(spec, _screening(spec, fixed.settings(spec)), scaled)
    usual = _screening(spec, fixed.settings(replace(spec, speed=1.0)))
    usual = replace(
        usual, searches=False, preferred=spare.preferred(spec), splits=spare.splits(spec)
    )
    if spec.kind != "PID" and not observer_based.anything_to_choose(spec, usual):
        return _unsearched(spec, usual, False)
    if spec.horizon is None:  # one who gives a horizon has a manoeuvre in mind, and needs the work
        usual = replace(usual, budget=BUDGET, moves=_few_moves(spec, usual.steps))

    if (late := sum(spec.model.frame.dead_times)) > MOST_DEAD_TIME:
        raise DesignError(
            f"A dead time of {late} samples is too long to design for. If it is real, read the log "
            f"with `resample={spec.model.frame.dt * late / 100:.2g}`, and control at that rate."
        )
    band = band_for(spec.unitless)
    points = operating_points(spec, band)
    objective = Objective(spec, band, points)
    if spec.kind != "PID":
        return observer_based.tune(spec, usual, objective, points, fixed_gain)
    # A PID's filter only supervises, and is about as quick as a servo's would be.
    servo = replace(spec, kind="Servo")
    usual = observer_based.tune(servo, usual, objective, points, fixed_gain, rounds=1)
    return pid.tune(spec, replace(usual, notices=()), objective, points)


def _with_reference(spec: Specification) -> Settings:
    """A PID's gains are those for set points, and the plan is its feed-forward."""
    if spec.kind == "PID":
        return along_reference.with_plan(spec, choose(replace(spec, reference=None)))
    return along_reference.tune(spec)


def check_retunable(name: str) -> None:
    checks.choice("What is retuned", name, RETUNABLE)


def revise(settings: Settings, spec: Specification, changed: Collection[str]) -> Settings:
    """New limits change no setting. A new speed or weight changes numbers, but no size or kind."""
    if not {"speed", "Q", "R"} & set(changed):
        return settings
    if spec.follows and spec.kind != "PID":
        return along_reference.tune(spec, settings)
    new = choose(
        replace(spec, reference=None),
        fixed_gain=bool(settings.filter and settings.filter.fixed_gain),
    )
    if new.paper != settings.paper:
        return new
    kept = "steps", "moves", "searches", "budget", "preferred", "supervision", "nominal", "splits"
    return replace(new, **{name: getattr(settings, name) for name in kept})


def _screening(spec: Specification, settings: Settings) -> Settings:
    """Outliers are left out by a filter that knows its noise, or if safety was asked for."""
    filtered = spec.model.noise is not None and 0 < spec.filter < UNFILTERED
    screens = filtered or spec.safe_input is not None
    return replace(settings, supervision=replace(settings.supervision, screens=screens))


def _few_moves(spec: Specification, steps: int) -> tuple[int, ...]:
    plant = *spec.unitless.linearisation, spec.track
    return tuple(horizon.moves(*plant, steps, horizon.MOST_MOVES).tolist()) if spec.plans else ()


def _unsearched(spec: Specification, settings: Settings, speed_counts: bool) -> Settings:
    idle = spec.speed != 1 and not speed_counts
    return replace(settings, notices=(NOTHING_TO_CHOOSE,) * idle)
