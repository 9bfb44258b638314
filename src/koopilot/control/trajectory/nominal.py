"""The nominal plan: the states and inputs that follow the reference from its start, on the model.

It is built a window at a time, each from where the last one has got to, so that an unstable machine
is never far from a plan that holds it. Where a window ends off the reference, as before a swing-up,
longer and longer ones are searched from several starts. The whole is then refined, for as long as
the inputs stay calm.
"""

from dataclasses import replace

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.mpc.residuals import Residuals
from koopilot.control.reference import within_a_turn
from koopilot.control.settings import Nominal, Settings
from koopilot.control.specification import Specification
from koopilot.control.target import rest_at
from koopilot.control.trajectory import shortfall
from koopilot.control.trajectory.ilqr import RUNAWAY, IterativeLQR
from koopilot.control.tuning.objective import CHATTER
from koopilot.errors import DesignError

SHORTEST_REACH, LONGEST_REACH = 5, 200  # samples
WINDOW, MANOEUVRES = 3, (4, 6, 9)  # reach times. The longest has room to swing back and forth
# The error, in standard deviations, that it is worth to move an input by one over a reach time.
# Gentle inputs keep off their limits, and the search then converges from afar. So it begins there.
SEARCHING, BUILDING, REFINING = 0.03, 0.01, (0.01, 0.005, 0.0025, 0.00125)
# Factors on a user's residuals. A plan slides round a soft obstacle, and sticks behind a hard one.
STIFFENING = 1e-4, 1e-3, 1e-2, 0.1, 1.0
STARTS = 16  # about a third of them find the best swing-up of a cart-pole
ON_COURSE = 0.05  # standard deviations from the reference
GAIN_ERROR = 0.1  # of a plausible plant: a payload, a sagging battery or a worn motor


def nominal_plan(spec: Specification, settings: Settings) -> Nominal:
    """`settings` gives the weights' proportions, the horizon, and what spare inputs are to do.

    It leaves enough of each input's range to make up for a weaker plant, unless the reference
    cannot be followed without that. A law that plans within the limits itself needs that only in a
    swing-up, where a machine that has fallen behind cannot catch up.
    """
    with np.errstate(all="ignore"):
        if not spec.plans or _swings_up(spec):
            narrow = replace(spec, limits=spec.limits.narrowed(GAIN_ERROR))
            if not shortfall.shortfall(spec, nominal := _Planner(narrow, settings).plan()):
                return nominal
        return _Planner(spec, settings).plan()


def _swings_up(spec: Specification) -> bool:
    assert spec.reference is not None
    return bool(_steps(spec, first_row(spec), spec.reference.rows)[1].any())


def _steps(spec: Specification, first: Array, r: Array) -> tuple[Array, Array]:
    """The reference's from a plan's first row, and a whole turn where one is over a quarter."""
    frame, track, periods = spec.unitless.frame, spec.track, np.zeros(spec.model.frame.n)
    for i, _, period in frame.turns:
        periods[i] = period
    steps = within_a_turn(frame, track, np.diff(r, axis=0, prepend=first[None, track]))
    return steps, np.where(np.abs(steps) > periods[track] / 4, periods[track], 0)


def first_row(spec: Specification) -> Array:
    """[s, v] at the start. What is not measured is as it would be at rest there."""
    assert spec.reference is not None
    model, start = spec.unitless, spec.reference.start
    outputs = spec.track if start is None else np.arange(model.frame.n)
    values = spec.reference.rows[0] if start is None else start
    rest = rest_at(model, outputs, values, spec.limits.inputs)
    x = np.r_[rest.state, rest.input]
    x[outputs] = values
    return x


def reach_time(spec: Specification, x: Array) -> int:
    """Samples in which the inputs could move each tracked output by a standard deviation, from x.

    It is the machine's own pace, and all lengths of time in the design are multiples of it. An
    output that cannot be moved so far, as a car at rest cannot sideways, is given what it can be.
    """
    m = spec.unitless.frame.m
    A, B = np.hsplit(spec.unitless.jacobian(x[:m], x[m:]), [m])
    pulse, moved = B * spec.spans / 2, [np.zeros(len(spec.track))]
    while len(moved) <= LONGEST_REACH + sum(spec.model.frame.dead_times) and moved[-1].min() < 1:
        moved.append(np.minimum(moved[-1] + np.abs(pulse[spec.track]).sum(axis=1), 1))
        pulse = A @ pulse
    times = np.argmax(moved >= np.where(moved[-1] < 1, moved[-1] / 2, 1), axis=0)
    reached = times[moved[-1] == 1]
    return max(int((reached if len(reached) else times).max()), SHORTEST_REACH)


class _Planner:
    def __init__(self, spec: Specification, settings: Settings) -> None:
        self.spec, self.settings, self.frame = spec, settings, spec.unitless.frame
        self.first = first_row(spec)
        self.reach = reach_time(spec, self.first)
        Q = settings.Q if spec.plans else settings.Q[np.ix_(spec.track, spec.track)]
        Q = arguments.unitless(Q, spec.model.frame.x_scale[spec.track])
        self.Q = Q / (Q.max() or 1)
        self.scale, self.stiffness = Q.max() or 1, STIFFENING[0]

    def plan(self) -> Nominal:
        """After a manoeuvre's time the start has been forgotten, and so has the reference's end."""
        reference, reach = self.spec.reference, self.reach
        assert reference is not None
        length = len(reference.rows) + MANOEUVRES[-1] * reach
        period = len(reference.rows) if reference.repeats else 1
        kept = length + self.settings.steps + 1
        r = reference.at(0, kept + WINDOW * reach)
        x = self._by_windows(r)
        if not np.abs(x).max() < RUNAWAY:
            raise DesignError(
                "No plan was found: the model runs away from the start, whatever the inputs do "
                "within their limits."
            )
        for stiffness in STIFFENING[1:] if self.spec.residuals else ():
            self.stiffness = stiffness
            x = self._solver(BUILDING).improved(x[:, None], r)[:, 0]
        calm = None
        for smoothness in REFINING:
            x = self._solver(smoothness).improved(x[:, None], r)[:, 0]
            nominal = Nominal(x[:kept], length, period, reach)
            if self._chatters(nominal):
                break
            calm = nominal
        return calm or nominal

    def _solver(self, smoothness: float, arriving: bool = False) -> IterativeLQR:
        R = (smoothness * self.reach) ** 2 * np.eye(self.frame.p)
        own = Residuals(self.spec, self.scale / self.stiffness) if self.spec.residuals else None
        return IterativeLQR(self.spec, self.settings, self.Q, R, arriving, own)

    def _by_windows(self, r: Array) -> Array:
        """A first plan. A window's last rows have no future to care for, so they are dropped."""
        reach, window, solver = self.reach, WINDOW * self.reach, self._solver(BUILDING)
        x, begin, searched = np.tile(self.first, (len(r), 1)), 0, 0
        while begin + window < len(r) + reach - 1:
            span = slice(begin, begin + window + 1)
            found = solver.improved(x[span, None], r[span], begin)[:, 0]
            for length in (
                MANOEUVRES if begin >= searched and self._may_stall(x[begin], r[span]) else ()
            ):
                if self._arrives(found, r[span]):
                    break
                span = slice(begin, searched := begin + length * reach + 1)
                found = self._searched(
                    found.take(range(len(r[span])), 0, mode="clip"), r[span], begin
                )
            x[span], end = found, begin + len(found) - 1
            x[end - reach // 2 :] = x[end - reach // 2]
            begin = max(end - window, begin) + reach
        return x

    def _may_stall(self, first: Array, r: Array) -> bool:
        """Whether there may be other minima: for an angle, or a nonlinear plant that must jump."""
        steps = np.diff(r, axis=0, prepend=first[None, self.spec.track])
        jumps = np.abs(steps).max() > shortfall.JUMP
        return bool(self.spec.model.lifting.size and (self.frame.turns or jumps))

    def _arrives(self, x: Array, r: Array) -> bool:
        """Whether a window's last reach time is on the reference."""
        errors = within_a_turn(self.frame, self.spec.track, x[:, self.spec.track] - r)
        return bool(np.abs(errors[-self.reach :]).mean(axis=0).max() < ON_COURSE)

    def _searched(self, guess: Array, r: Array, begin: int) -> Array:
        """The best plan from this guess, and from inputs thrown from end to end at random.

        Each first cares only to arrive, which leaves it free to swing away and gather energy. It
        must do so early, or it would pass the time by falling and coming up again.
        """
        frame, rng = self.frame, np.random.default_rng(0)
        low, high = self.spec.limits.unitless(self.spec.input_range)
        switches = rng.random((len(guess) - 1, STARTS, frame.p)) < 1 / self.reach
        sides = (switches.cumsum(axis=0) + rng.integers(2, size=switches.shape[1:])) % 2
        inputs = np.where(sides, high, low) * (np.arange(frame.p) < frame.settable)
        first = self._solver(SEARCHING, arriving=True)
        x = np.concatenate([guess[:, None], first.open_loop(guess[0], inputs)], axis=1)
        early = max(len(x) - 2 * self.reach, len(x) // 2 + 1)
        x = first.improved(x[:early], self._either_way(guess[0], r[:early], rng), begin)
        x = x.take(range(len(guess)), 0, mode="clip")
        for smoothness in (SEARCHING, BUILDING):
            x = self._solver(smoothness).improved(x[:, : x.shape[1] // 2], r, begin)
        return x[:, 0]

    def _either_way(self, first: Array, r: Array, rng: np.random.Generator) -> Array:
        """For each start, the reference with its angles unwrapped from the plan's first row.

        Under a periodic cost a pole that falls is soon up again, and the search keeps such falls.
        So each start first aims at one turn. A jump of over a quarter is taken either way round.
        """
        track, (steps, turns) = self.spec.track, _steps(self.spec, first, r)
        other_way = rng.random((STARTS + 1, len(track))) < 0.5
        turned = other_way * (np.sign(steps) * turns)[:, None]
        return first[track] + np.cumsum(steps[:, None] - turned, axis=0)

    def _chatters(self, nominal: Nominal) -> bool:
        """By the worst input's RMS second difference, transitions aside."""
        counted = shortfall.judged_samples(self.spec, nominal)
        v = nominal.rows[: len(counted) + 2, self.frame.m :] / self.spec.spans
        bends = np.sqrt(np.mean(np.diff(v, 2, axis=0)[counted] ** 2, axis=0))
        return bool(bends.max() > CHATTER * self.spec.speed)
