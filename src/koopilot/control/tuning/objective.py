"""What a design is for: the least error after a load, within margins that `speed` moves.

A candidate's score is the logarithm of its error, plus a penalty for each bound that it passes.
The penalty is steep enough to hold a bound that can be held. Where the plant allows no such margin,
as an unstable one may not, it leaves the most robust design that still rejects a load.
"""

import copy
from collections.abc import Sequence

import numpy as np

from koopilot.checks import Array
from koopilot.control.frequency import Band, ClosedLoop, Feedback, Process
from koopilot.control.operating import OperatingPoint
from koopilot.control.settings import NO_MARGIN, Figures
from koopilot.control.specification import Specification
from koopilot.control.tuning import fixed, horizon

# The bounds at a speed of 1.
PEAK = 1.8  # on the model: the true standard plants then stay under 2
POSTERIOR_PEAK = 2.3  # on its posterior samples, which lie at the edge of what is plausible
DELAY, DELAY_SHARE = 1.0, 0.5  # the delay margin: a late sample, and a share of the dead time
CHATTER = 0.015  # of an input's range, which leaves room below the pre-flight check's mark
KICK = 10.0  # input ranges, for a step in the set point of one standard deviation of the data
UNSTABLE_KICK = 1.0  # for a law that cannot plan within its limits, and would lose the plant
GROWTH = 1e-3  # in a sample, of a mode that counts as unstable

UNFORESEEN = 3.0  # times the noise: more than that is the model's error in a large move
# A loop holds a coarse sensor between two counts, a share p of the time at the upper one. Its
# variance p (1 - p) has a mean of 1/6 of a count squared: twice what rounding adds to a log.
FLICKER = 6**-0.5
# What backlash does to an oscillation of twice its own width: its describing function there.
BACKLASH = 0.59 * np.exp(-1j * np.radians(32.5))

SET_POINT = 1.5  # at the usual loop's pace, a set point's error counts a little below a load's
CALM = 0.1  # the price of all the chatter allowed, so that it is not spent for nothing
PENALTY = 4.0  # the error falls about as quickly as a bound widens, so anything above 1 holds it
POSTERIOR_PENALTY = 2.0  # less, since one stray sample must not bring a loop to a standstill
UNSTABLE, UNSTABLE_PEAK = 30.0, 10.0  # the score on the model, and the peak on a posterior sample
SLACK = 1.1  # a bound that is passed by no more than this factor earns no notice


class Objective:
    def __init__(self, spec: Specification, band: Band, points: Sequence[OperatingPoint]) -> None:
        model, speed = spec.unitless, spec.speed
        self.band, self.track, self.tracks = band, spec.watched, len(spec.track) > 0
        self.spans = spec.spans[: model.frame.settable]
        self.noise = fixed.sensor_noise(model) if model.noise is None else model.noise
        if model.disturbance is not None:  # what the log's best filter could not foresee
            self.noise = model.disturbance.deviation.clip(self.noise, UNFORESEEN * self.noise)
        counts = [model.training.choices.get(f"resolution_{i}", 0) for i in range(model.frame.n)]
        flicker = FLICKER * np.array(counts) / spec.model.frame.x_scale
        self.held_noise = np.maximum(self.noise, flicker)  # with the loop at a set point
        self.others = np.setdiff1d(range(model.frame.n), self.track)
        self.backlash = "backlash" in model.training.choices
        self.peak, self.posterior_peak = 1 + speed * (PEAK - 1), 1 + speed * (POSTERIOR_PEAK - 1)
        self.delay = (DELAY + DELAY_SHARE * horizon.longest_dead_time(model, self.track)) / speed
        unstable = any(np.abs(np.linalg.eigvals(one.A)).max() > 1 + GROWTH for one in points)
        self.chatter = CHATTER * speed
        self.kick = (UNSTABLE_KICK if unstable and not spec.plans else KICK) * speed**2
        # The limits slow a large step down, however quick the law: to about the usual loop's pace.
        plant = *model.linearisation, self.track
        errors = horizon.step_errors(*plant, horizon.usual_loop(*plant), 10 * horizon.LONGEST)
        self.slowed = np.abs(errors).sum()

    def of_one_loop(self, output: int, input: int) -> "Objective":
        """For the plant that is only that element."""
        one = copy.copy(self)
        one.track, one.others = np.zeros(1, int), np.zeros(0, int)
        one.spans, one.noise = self.spans[[input]], self.noise[[output]]
        one.held_noise = self.held_noise[[output]]
        one.slowed = self.slowed / len(self.track)
        return one

    def score(
        self, feedback: Feedback, process: Process, posterior_samples: Sequence[Process]
    ) -> Array:
        loop = ClosedLoop(self.band, process, feedback)
        chatter = loop.chatter(self.held_noise, self.spans) / self.chatter
        excess = (
            _excess((loop.peak - 1) / (self.peak - 1))
            + _excess(loop.delay_risk(self.delay))
            + _excess(chatter)
        )
        error = loop.load_error(self.track, self.spans)
        # Such a sensor may be off by as many standard deviations as a load is by input ranges.
        if len(self.others):
            error += loop.offset_error(self.track, self.others)
        score = np.log(error) + CALM * np.minimum(chatter, 1)
        score = score + PENALTY * excess + UNSTABLE * ~loop.stable
        if self.backlash:
            with_backlash = ClosedLoop(
                self.band, process._replace(G=BACKLASH * process.G), feedback
            )
            score += PENALTY * _excess((with_backlash.peak - 1) / (self.peak - 1))
        for sample in posterior_samples:
            other = ClosedLoop(self.band, sample, feedback)
            peak = np.where(other.stable, np.minimum(other.peak, UNSTABLE_PEAK), UNSTABLE_PEAK)
            score += POSTERIOR_PENALTY * _excess((peak - 1) / (self.posterior_peak - 1))
        if self.tracks:
            score += SET_POINT * np.log(np.hypot(loop.set_point_error(self.track), self.slowed))
            score += PENALTY * _excess(loop.kick(self.spans) / self.kick)
        return score

    def estimate_score(self, gains: Array) -> Array:
        """The estimated load may chatter no more than the input. `gains` (..., n, n) are on it.

        A slow law can hide a noisy estimate from the input, but not from the limits or the target.
        """
        jumps = np.linalg.norm(gains * self.noise, axis=-1).max(axis=-1)
        return PENALTY * _excess(jumps / self.spans.mean() / self.chatter)

    def figures(self, loops: Sequence[ClosedLoop]) -> Figures:
        """Of one controller, closed at each operating point."""
        peaks = [one.peak.item() if one.stable.item() else np.inf for one in loops]
        chatter = max(one.chatter(self.held_noise, self.spans).item() for one in loops)
        return Figures(min(max(peaks), NO_MARGIN), chatter)

    def notices(self, figures: Figures) -> tuple[str, ...]:
        peak, aim = figures.peak_sensitivity or 0.0, f"a peak sensitivity of {self.peak:.2g}"
        if peak >= NO_MARGIN:
            return ("No design was found that is stable on the model across the whole data.",)
        found = f"No design was found with {aim}. This is the most robust one, with {peak:.2g}."
        return (found,) * (peak > SLACK * self.peak)


def _excess(ratio: Array) -> Array:
    return np.log(np.maximum(ratio, 1))
