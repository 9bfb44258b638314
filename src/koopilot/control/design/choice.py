"""Which design a brief gets, and what a change in a running loop keeps of it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from koopilot import checks
from koopilot.control.arguments import UNFILTERED
from koopilot.control.brief import Brief, brief_from
from koopilot.control.design import fixed, horizon, model_choice, observer_based, pid, spare
from koopilot.control.design.objective import Objective
from koopilot.control.design.settings import Budget, Settings
from koopilot.control.operating import band_for, operating_points
from koopilot.control.storage import plain
from koopilot.control.trajectory import tuning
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


def design(kind: str, model: Model, given: dict[str, Any]) -> tuple[Brief, Settings]:
    """The same arguments on the same model are designed for only once."""
    asked = brief_from(kind, model, given)
    if (asked.horizon or 0) > LONGEST_HORIZON:
        raise SettingError(
            f"A horizon of {asked.horizon} is too long: memory grows with its square, and at most "
            f"{LONGEST_HORIZON} is allowed. Leave it out, as the terminal cost looks beyond it, or "
            "give a `reference`, which is planned whole."
        )
    made, key = _made.setdefault(model, {}), repr([kind, plain(given)])
    if linear := model_choice.better_model(asked):
        asked = brief_from(kind, linear, given)
    if key not in made:
        settings = _with_reference(asked) if asked.follows else choose(asked)
        notices = (model_choice.NOTICE,) * bool(linear) + settings.notices
        made[key] = replace(settings, notices=notices)
    return asked, made[key]


def choose(brief: Brief, fixed_gain: bool | None = None) -> Settings:
    if brief.kind != "PID" and (fixed.is_papers(brief) or brief.model.noise is None):
        scaled = brief.Q is None or (bool(brief.filter) and not brief.own_filter)
        return _unsearched(brief, _screening(brief, fixed.settings(brief)), scaled)
    usual = _screening(brief, fixed.settings(replace(brief, speed=1.0)))
    usual = replace(
        usual, searches=False, preferred=spare.preferred(brief), splits=spare.splits(brief)
    )
    if brief.kind != "PID" and not observer_based.anything_to_choose(brief, usual):
        return _unsearched(brief, usual, False)
    if brief.horizon is None:  # one who gives a horizon has a manoeuvre in mind, and needs the work
        usual = replace(usual, budget=BUDGET, moves=_few_moves(brief, usual.steps))

    if (late := sum(brief.model.frame.dead_times)) > MOST_DEAD_TIME:
        raise DesignError(
            f"A dead time of {late} samples is too long to design for. If it is real, read the log "
            f"with `resample={brief.model.frame.dt * late / 100:.2g}`, and control at that rate."
        )
    band = band_for(brief.unitless)
    points = operating_points(brief, band)
    objective = Objective(brief, band, points)
    if brief.kind != "PID":
        return observer_based.tune(brief, usual, objective, points, fixed_gain)
    # A PID's filter only supervises, and is about as quick as a servo's would be.
    servo = replace(brief, kind="Servo")
    usual = observer_based.tune(servo, usual, objective, points, fixed_gain, rounds=1)
    return pid.tune(brief, replace(usual, notices=()), objective, points)


def _with_reference(brief: Brief) -> Settings:
    """A PID's gains are those for set points, and the plan is its feed-forward."""
    if brief.kind == "PID":
        return tuning.with_plan(brief, choose(replace(brief, reference=None)))
    return tuning.tune(brief)


def check_retunable(name: str) -> None:
    checks.choice("What is retuned", name, RETUNABLE)


def revise(settings: Settings, brief: Brief, changed: Collection[str]) -> Settings:
    """New limits change no setting. A new speed or weight changes numbers, but no size or kind."""
    if not {"speed", "Q", "R"} & set(changed):
        return settings
    if brief.follows and brief.kind != "PID":
        return tuning.tune(brief, settings)
    new = choose(
        replace(brief, reference=None),
        fixed_gain=bool(settings.filter and settings.filter.fixed_gain),
    )
    if new.paper != settings.paper:
        return new
    kept = "steps", "moves", "searches", "budget", "preferred", "supervision", "nominal", "splits"
    return replace(new, **{name: getattr(settings, name) for name in kept})


def _screening(brief: Brief, settings: Settings) -> Settings:
    """Wild readings are left out by a filter that knows its noise, or if safety was asked for."""
    filtered = brief.model.noise is not None and 0 < brief.filter < UNFILTERED
    screens = filtered or brief.safe_input is not None
    return replace(settings, supervision=replace(settings.supervision, screens=screens))


def _few_moves(brief: Brief, steps: int) -> tuple[int, ...]:
    plant = *brief.unitless.tangent, brief.track
    return tuple(horizon.moves(*plant, steps, horizon.MOST_MOVES).tolist()) if brief.plans else ()


def _unsearched(brief: Brief, settings: Settings, speed_counts: bool) -> Settings:
    idle = brief.speed != 1 and not speed_counts
    return replace(settings, notices=(NOTHING_TO_CHOOSE,) * idle)
