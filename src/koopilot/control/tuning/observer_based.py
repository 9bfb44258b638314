"""Choosing the weights and the filter of an LQR, a servo, an MPC or an NMPC.

The search is over the weight on the inputs, how quickly a load is taken to wander, over how many
samples it stands out from the process noise, and how a drift compares with it. The first needs one
Riccati equation and the others a second, so a grid of all costs little more than its edges.
"""

from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.disturbances import channels
from koopilot.control.frequency import ClosedLoop, Feedback
from koopilot.control.observer import process_noise, steady_filter, with_disturbances
from koopilot.control.operating import OperatingPoint
from koopilot.control.settings import Filter, Settings
from koopilot.control.specification import Specification
from koopilot.control.tuning.linearised import Linearised, law_gain
from koopilot.control.tuning.objective import Objective
from koopilot.control.tuning.search import Axis, zoom

EFFORT = Axis.over(-5, 5, 11, reach=2)  # a factor on the usual R
RANDOM_WALK = Axis.over(-2.5, 2.5, 8, reach=2)  # over the noise of the sensors
AVERAGING = Axis.over(0, 2.4, 3)  # the process noise over the random walk's step
DRIFT = Axis.over(-3, 0, 3)  # a drift's random walk over a load's, with more sensors than inputs
DRIFT_GAIN = Axis.over(-3, 0, 7, reach=2)  # without a filter
ROUNDS = 6  # more gain under 1% on random plants
SIMPLER = 0.1  # a fixed gain may score this much worse than the extended filter, and be chosen


class Knobs(NamedTuple):
    """As base-10 logarithms."""

    effort: float
    walk: float
    averaging: float
    drift: float


def tune(
    spec: Specification,
    usual: Settings,
    objective: Objective,
    points: list[OperatingPoint],
    fixed_gain: bool | None,
    rounds: int = ROUNDS,
) -> Settings:
    """The `usual` settings, with what the user left out chosen. So is `fixed_gain`, if None."""
    options = [bool(fixed_gain)]
    if fixed_gain is None and usual.filter is not None and not spec.own_filter:
        # NMPC goes far from any steady state, where only the extended filter knows the plant.
        nonlinear = [False] if spec.kind == "NMPC" else [True, False]
        options = nonlinear if spec.model.lifting.size else [True]
    candidates, found = Candidates(spec, usual, objective, points), []
    for option in options:
        best, score = zoom(partial(candidates.scores, fixed_gain=option), candidates.axes, rounds)
        found.append((score - SIMPLER * option, option, Knobs(*best)))
    _, option, knobs = min(found)
    figures = objective.figures(candidates.loops(knobs, option))
    settings = candidates.settings(knobs, option)
    return replace(settings, figures=figures, notices=objective.notices(figures))


def anything_to_choose(spec: Specification, usual: Settings) -> bool:
    return any(axis.step for axis in _axes(spec, usual))


def _axes(spec: Specification, usual: Settings) -> tuple[Axis, ...]:
    held, frame = Axis.held(), spec.model.frame
    effort = EFFORT if spec.Q is None else held
    if usual.filter is not None:
        drift = DRIFT if frame.n > frame.settable else held
        return (
            (effort, held, held, held)
            if spec.own_filter
            else (effort, RANDOM_WALK, AVERAGING, drift)
        )
    if spec.Q is None and not np.any(spec.model.noise):
        # No noise holds the gain back, so the usual weights do: the margins can only slow them.
        least = -2 * np.log10(spec.speed)
        effort = Axis.over(least, least + EFFORT.high, 6, reach=2)
    # Given weights with no filter are a stated problem, which is left as it is.
    free = usual.drift_gain and spec.offset_gain is None and spec.Q is None
    return effort, DRIFT_GAIN if free else held, held, held


class Candidates:
    def __init__(
        self,
        spec: Specification,
        usual: Settings,
        objective: Objective,
        points: list[OperatingPoint],
    ) -> None:
        self.spec, self.usual, self.objective, self.points = spec, usual, objective, points
        self.axes, frame = _axes(spec, usual), spec.model.frame
        self.linearisations = [(point.A, point.B) for point in points] + [
            spec.unitless.linearisation
        ]
        if usual.filter is None:
            self.entries = [np.eye(frame.m, frame.n)] * len(self.linearisations)
        else:
            to_load, to_drift = channels(spec.unitless)
            self.entries = [B @ to_load[: B.shape[1]] + to_drift for _, B in self.linearisations]
        self.linearised = [
            Linearised(spec, objective.band, point, entry)
            for point, entry in zip(points, self.entries, strict=False)
        ]
        self._law, self._observer = cache(self._law_gain), cache(self._observer_gain)

    def settings(self, knobs: Knobs, fixed_gain: bool = False) -> Settings:
        usual, (effort, walk, averaging, drift) = self.usual, 10 ** np.array(knobs)
        frame, settings = self.spec.model.frame, replace(usual, R=effort * usual.R)
        if not self.axes[1].step:
            return settings
        if usual.filter is None:
            return replace(settings, drift_gain=float(walk))
        walk *= np.exp(np.log(usual.filter.noise).mean())
        walks = walk * np.where(np.arange(frame.n) < frame.settable, 1, drift)
        filter = Filter(usual.filter.noise, averaging * walks, walks, fixed_gain)
        return replace(settings, filter=filter)

    def scores(self, *grids: Array, fixed_gain: bool) -> Array:
        """The mean over the operating points, for each knob's values in `grids`."""
        objective, total = self.objective, np.zeros(1)
        for k, point in enumerate(self.points):
            filters = self._filters(k, grids, fixed_gain)
            feedback = self._feedback(k, grids[0], filters)
            total = total + objective.score(feedback, point.process, point.posterior_samples)
            if self.usual.filter is not None:
                total += objective.estimate_score(filters[:, len(point.A) :])
        return total / len(self.points)

    def loops(self, knobs: Knobs, fixed_gain: bool) -> list[ClosedLoop]:
        grids, found = tuple(np.c_[list(knobs)]), []
        for k, point in enumerate(self.points):
            feedback = self._feedback(k, grids[0], self._filters(k, grids, fixed_gain))
            found.append(ClosedLoop(self.objective.band, point.process, feedback))
        return found

    def _feedback(self, k: int, efforts: Array, filters: Array) -> Feedback:
        return self.linearised[k].feedback(np.array([self._law(k, x) for x in efforts]), filters)

    def _filters(self, k: int, grids: tuple[Array, ...], fixed_gain: bool) -> Array:
        at = -1 if fixed_gain else k  # the last linearisation is the equilibrium's
        return np.array([self._observer(at, *knobs) for knobs in product(*grids[1:])])

    def _law_gain(self, k: int, effort: float) -> Array:
        return law_gain(self.spec, self.settings(Knobs(effort, 0, 0, 0)), self.points[k])

    def _observer_gain(self, k: int, *knobs: float) -> Array:
        settings, entry = self.settings(Knobs(0, *knobs)), self.entries[k]
        if (filter := settings.filter) is None:
            return np.vstack([entry, settings.drift_gain * np.eye(entry.shape[1])])
        F = with_disturbances(self.linearisations[k][0], entry)
        process = process_noise(entry, filter.jitters, self.spec.offset_free * filter.walks)
        return steady_filter(F, process, filter.noise**2)[1]
