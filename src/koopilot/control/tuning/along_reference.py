"""The design for a reference: the plan, and the weights and the filter that keep nearest to it.

A candidate's score is the logarithm of its error along the reference, as a mean over the plausible
plants, plus a penalty for each bound that it passes: on its chatter, and on how much worse it gets
when the feedback is too strong, too weak or late. `speed` widens those bounds.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.plants import Plausible, plausible_plants
from koopilot.control.settings import Budget, Figures, Filter, Settings
from koopilot.control.specification import Specification
from koopilot.control.trajectory import shortfall
from koopilot.control.trajectory.nominal import GAIN_ERROR, first_row, nominal_plan, reach_time
from koopilot.control.trajectory.observer import MovingKalman
from koopilot.control.trajectory.regulator import regulators, weights
from koopilot.control.tuning import fixed, horizon, objective, spare
from koopilot.control.tuning.rehearsal import Rehearsal, Rehearsed, Stress
from koopilot.control.tuning.search import Axis, zoom
from koopilot.control.tuning.supervision import supervision

# Base-10 logarithms.
EFFORT = Axis.over(-5, 1, 5)  # R, beside a Q of 1
LOAD_WALK = Axis.over(-4, -1, 3)  # of the inputs' standard deviation, in a sample
DRIFT_WALK = Axis.over(-3, 0, 3)  # of each output's innovation
ROUNDS = 3
# A little more than the pre-flight check of a set point asks. An unstable machine that is sampled
# coarsely allows no more: a quadrotor at 20 Hz bears no whole sample of delay.
GAIN_MARGIN, DELAY_MARGIN = 1.4, 0.5  # a factor, and samples
WORSENING = 3.0  # the factor by which the error or the chatter may grow at the margins
PROCESS_NOISE = 3.0  # a disturbance's white part, over the step of its random walk
HORIZON = 2  # reach times: to leave a limit, and to brake again
BUDGET = Budget(start=1, target=1, nmpc=1, switches=0)


def tune(spec: Specification, kept: Settings | None = None) -> Settings:
    """A change of speed or weights in a running loop keeps the plan of the `kept` settings."""
    usual = _usual(spec, kept)
    candidates = Candidates(spec, usual)
    best, _ = zoom(candidates.scores, candidates.axes, ROUNDS)
    chatter = candidates.rehearsed(*best[:, None]).chatter[0].item()
    return replace(candidates.settings(*best), figures=Figures(None, chatter))


def with_plan(spec: Specification, settings: Settings) -> Settings:
    """The same settings, with a plan for the reference and with what that has to say."""
    nominal = nominal_plan(spec, settings)
    cannot = shortfall.shortfall(spec, nominal)
    return replace(settings, nominal=nominal, notices=settings.notices + (cannot,) * bool(cannot))


def plants_along(spec: Specification) -> list[Plausible]:
    """A gain that is wrong leaves the effect of an input of zero as it is."""
    gains = 1 + GAIN_ERROR, 1 - GAIN_ERROR
    return plausible_plants(spec.model, gains, spec.limits.off - spec.model.frame.u_eq)


def _usual(spec: Specification, kept: Settings | None) -> Settings:
    """With the weights in proportion to the data, unless they are given, and no filter yet."""
    frame = spec.model.frame
    Q = np.diag(np.isin(spec.weighted, spec.track) / frame.x_scale[spec.weighted] ** 2)
    R = np.diag(frame.u_scale[: frame.settable] ** -2)
    if spec.Q is not None and spec.R is not None:
        Q, R = spec.Q, spec.R
    if kept is not None:
        return replace(kept, Q=Q, R=R)
    reach = reach_time(spec, first_row(spec))
    steps = (
        spec.horizon or min(HORIZON * reach, horizon.LONGEST + max(frame.dead_times, default=0))
    ) + 1
    moves = horizon.moves(*spec.unitless.linearisation, spec.track, steps)
    usual = Settings(
        Q=Q,
        R=R,
        steps=steps if spec.plans else 1,
        moves=tuple(moves.tolist()) if spec.plans else (),
        preferred=spare.preferred(spec),
        splits=spare.splits(spec),
        budget=BUDGET,
        supervision=supervision(spec, screens=spec.filter < arguments.UNFILTERED),
    )
    return with_plan(spec, usual)


class Candidates:
    """The knobs are logarithms: of a factor on R, of the load's random walk and of the drifts'."""

    def __init__(self, spec: Specification, usual: Settings) -> None:
        assert usual.nominal is not None
        self.spec, self.usual, self.nominal = spec, usual, usual.nominal
        self.axes = EFFORT if spec.Q is None else Axis.held(), LOAD_WALK, DRIFT_WALK
        model, speed = spec.unitless, spec.speed
        self.noise = self.innovations = fixed.sensor_noise(model)
        if model.disturbance is not None:
            self.innovations = np.maximum(model.disturbance.deviation, self.noise)
        margin = 1 + (GAIN_MARGIN - 1) / speed
        dead_time = max(model.frame.dead_times, default=0)
        late = (DELAY_MARGIN + objective.DELAY_SHARE * dead_time) / speed
        self.stresses = Stress(gain=margin), Stress(gain=1 / margin), Stress(late=late)
        counted = shortfall.judged_samples(spec, usual.nominal)
        self.rehearsal = Rehearsal(
            spec, usual, plants_along(spec), self.stresses, self.noise, counted
        )

    def settings(self, effort: float, load_walk: float, drift_walk: float) -> Settings:
        R = 10**effort * self.usual.R
        filter = self._filter(load_walk, drift_walk)
        if self.spec.own_filter:  # a factor on the process noise that was chosen
            factor = self.spec.filter or arguments.UNFILTERED
            filter = replace(filter, jitters=factor * filter.jitters, walks=factor * filter.walks)
        return replace(self.usual, R=R, filter=filter)

    def rehearsed(self, efforts: Array, *walks: Array) -> Rehearsed:
        spec, first = self.spec, self.nominal.rows[0]
        Q, R = weights(spec, self.usual.Q, self.usual.R)
        laws = regulators(spec, self.nominal, Q, 10 ** efforts[:, None, None] * R)
        filters = [
            MovingKalman(spec.unitless, self._filter(*knobs), spec.offset_free, first)
            for knobs in product(*walks)
        ]
        return self.rehearsal.run(laws, filters)

    def scores(self, *grids: Array) -> Array:
        errors, chatter = self.rehearsed(*grids)
        plants, stressed = slice(-len(self.stresses)), slice(-len(self.stresses), None)
        used = chatter[0] / (objective.CHATTER * self.spec.speed)
        worsening = np.maximum(errors[stressed] / errors[0], chatter[stressed] / chatter[0])
        # A margin that is lost is lost, however badly, or a worse loop would seem to lose less.
        excess = np.log(np.maximum(used, 1)) + np.log(worsening / WORSENING).clip(0, 1).sum(axis=0)
        score = np.log(errors[plants]).mean(axis=0) + objective.CALM * np.minimum(used, 1)
        return score + objective.PENALTY * excess

    def _filter(self, load_walk: float, drift_walk: float) -> Filter:
        frame = self.spec.model.frame
        loads = np.full(min(frame.settable, frame.n), 10**load_walk)
        walks = np.r_[loads, 10**drift_walk * self.innovations]
        return Filter(self.noise, PROCESS_NOISE * walks, walks, fading=1 - 1 / self.nominal.reach)
