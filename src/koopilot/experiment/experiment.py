"""A test of a plant that is stepped like a controller, and ends with a log to learn from."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.plain_pid import PlainPID
from koopilot.data.table import bare, with_unit
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError, SettingError
from koopilot.experiment.goals import Goals
from koopilot.experiment.levels import Levels
from koopilot.experiment.readings import Bounds, Screen

log = logging.getLogger(__name__)
LISTENING = 30  # samples
FINEST = 3e-4  # of the bounds' width: the least noise that a sensor is taken to have
# A log is good enough with so many moves of each input and samples, and an answer this well known.
MOVES, SAMPLES, UNCERTAINTY = 30, 1000, 0.02
USUAL_END, FEWEST_MOVES = 2900, 6  # past so many samples, so few moves will do
MOST_MOVES = 500  # of any kind, so that it ends whatever the plant does


class Experiment:
    """It listens to the noise, starts small, grows until the plant answers, and covers the range.

    u_min, u_max: the inputs' limits. x_min, x_max: the outputs' bounds, which it turns back from.
    rest: the input that holds the plant now. It is returned at first, and once it is `done`.
    under: for an unstable plant, a controller that holds it. The test then moves its set point, or
        adds to its input if it has none. It may be a PID's gains, {"kp": 2, "ti": 30, "td": 1},
        from the first output to the first input, or a list of such.
    cover: rows of outputs that the test is to reach, with NaN for any. If the bounds or the
        limits do not let it, `notice` says so.

    It reads and sets nothing itself. If it ends early, `failure` says why.
    """

    def __init__(
        self,
        dt: float,
        *,
        u_min: ArrayLike,
        u_max: ArrayLike,
        x_min: ArrayLike,
        x_max: ArrayLike,
        rest: ArrayLike,
        seed: int = 0,
        under: Any = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        cover: ArrayLike | None = None,
    ) -> None:
        checks.positive("dt", dt)
        checks.whole("seed", seed, 0)
        self._limits, self._bounds = (
            ranges("u", u_min, u_max, np.size(rest)),
            ranges("x", x_min, x_max),
        )
        self._rest = checks.vector("rest", rest, self._limits.shape[1])
        if np.any(self._rest != self._rest.clip(*self._limits)):
            raise SettingError(f"rest must lie within u_min and u_max, unlike {rest!r}.")
        names: dict[str, Any] = {"state_names": state_names, "input_names": input_names}
        x, u = (np.zeros((99, side.shape[1])) for side in (self._bounds, self._limits))
        self._blank = Trajectories(x, u, dt, **names)
        if isinstance(under, Mapping | list):
            track = np.arange(min(len(under) if isinstance(under, list) else 1, self._blank.n))
            signals = self._blank.state_names, self._blank.input_names
            under = PlainPID.of(under, track, signals, dt, self._rest, self._limits)
        if under is not None and not callable(getattr(under, "step", None)):
            raise SettingError("under must be a controller, with step(x, r), or a PID's gains.")
        self._cover = _cover(cover, self._blank.n)
        self._under, self._rng = under, np.random.default_rng(seed)
        self._track = np.array(
            getattr(under, "track", range(len(self._rest)) if under else ()), int
        )
        self._guard = Bounds(self._bounds, self._blank.state_names)
        self._rows: list[tuple[Array, Array]] = []
        self._levels: Levels | None = None
        self.done, self.failure, self.notice = False, "", ""

    def step(self, x: ArrayLike) -> Array:
        """The input (p,) to apply after measuring x (n,). NaN stands for a missing reading."""
        y = np.atleast_1d(checks.numbers("x", x)).astype(float)
        if y.shape != self._bounds[0].shape:
            raise DataError(f"x must have an entry for each of the {self._blank.n} bounds: {x!r}.")
        if not self._rows:
            self._origin = np.where(np.isfinite(y), y, self._bounds.mean(axis=0))
        level = np.zeros(len(self._track) or len(self._rest))
        if not self.done:
            self._end(self._guard.breach(y))
            level = level if self.done else self._level(y, level)
        u = self._input(y, level)
        if not self.done:
            self._rows.append((y, u))
        return u.copy()

    @property
    def data(self) -> Trajectories:
        """The log so far, with outliers as they were. A missing one is interpolated."""
        if len(self._rows) < 2:
            raise DataError("The experiment has no log yet: step it until it is `done`.")
        x, u = map(np.array, zip(*self._rows, strict=True))
        for column in x.T:
            known = np.flatnonzero(np.isfinite(column))
            column[:] = np.interp(range(len(x)), known, column[known]) if len(known) else 0
        return self._blank.changed(states=[x], inputs=[u])

    @property
    def phase(self) -> str:
        """One of: listening, probing, covering the range, done."""
        if self.done or self._levels is None:
            return "done" if self.done else "listening"
        return "covering the range" if self._levels.answered.all() else "probing"

    @property
    def progress(self) -> float:
        """A guess, from 0 to 1."""
        if self.done or (levels := self._levels) is None:
            return float(self.done)
        moves, samples = levels.growth.covering.min(), len(self._rows)
        enough = min(moves / MOVES, samples / SAMPLES, (UNCERTAINTY / levels.uncertainty) ** 2)
        overdue = min(samples / USUAL_END, (1 + moves) / (1 + FEWEST_MOVES))
        share = min(max(enough, overdue), 0.99 if levels.goals.sought else 1)
        return float(min(max(share, levels.growth.made.min() / MOST_MOVES), 1))

    def _level(self, y: Array, resting: Array) -> Array:
        """From rest, in shares of the range."""
        if len(self._rows) < LISTENING:
            return resting
        if self._levels is None:
            self._begin()
        if (levels := self._levels) is None:
            return resting
        level = levels.next(self._screen((y - self._origin) / np.ptp(self._bounds, axis=0)))
        if (ignored := levels.growth.in_vain & ~levels.answered).any():
            names = [f"the set point of {self._blank.state_names[i]}" for i in self._track]
            name = (names or self._blank.input_names)[ignored.argmax()]
            self._end(f"the plant does not answer to {name}, across its whole range")
        if not self.done and self.progress == 1:
            self.done = True
            self._tell(levels.goals.missed, levels.goals.furthest, "The test got {} only to {}")
        return resting if self.done else level

    def _begin(self) -> None:
        width, heard = np.ptp(self._bounds, axis=0), self.data.states[0]
        self._origin = np.median(heard[-LISTENING // 3 :], axis=0)
        # Three changes in four are below 1.63 deviations of white noise.
        noise = np.quantile(np.abs(np.diff(heard, axis=0)), 0.75, axis=0) / 1.63 / width
        bounds = (self._bounds - self._origin) / width
        if (tight := np.minimum(-bounds[0], bounds[1]) <= 2 * noise).any():
            name = self._blank.state_names[tight.argmax()]
            return self._end(f"{name} rests too near a bound. Move that clear of the noise")
        limits = bounds[:, self._track]
        if not len(self._track):
            limits = (self._limits - self._rest) / np.ptp(self._limits, axis=0)
        self._screen = Screen(noise)
        goals = Goals((self._cover - self._origin) / width, bounds)
        too_near = "The bounds let the test take {} only to {}. Widen them to cover more"
        self._tell(goals.cut, goals.levels, too_near)
        self._levels = Levels(limits, goals, np.maximum(noise / 3, FINEST), self._rng)
        for y in heard:
            self._levels.listen(self._screen((y - self._origin) / width))

    def _input(self, y: Array, level: Array) -> Array:
        if self._under is None:
            return (self._rest + np.ptp(self._limits, axis=0) * level).clip(*self._limits)
        missing = np.flatnonzero(~np.isfinite(y)).tolist()
        told = {"missing": missing} if missing else {}
        if len(self._track):
            r = self._origin[self._track] + np.ptp(self._bounds, axis=0)[self._track] * level
            u = self._under.step(y, r, **told)
        else:
            u = self._under.step(y, **told) + np.ptp(self._limits, axis=0) * level
        u = np.atleast_1d(np.asarray(u, float))
        if getattr(self._under, "tripped", False) or not np.isfinite(u).all():
            self._end("the controller that it works under has failed")
        return np.where(np.isfinite(u), u, self._rest).clip(*self._limits)

    def _tell(self, sides: np.ndarray, levels: Array, form: str) -> None:
        """Of the first of these lows and highs that are not covered."""
        for side, i in np.argwhere(sides)[:1]:
            name = self._blank.state_names[i]
            level = self._origin[i] + levels[side, i] * np.ptp(self._bounds[:, i])
            asked = with_unit([np.nanmin, np.nanmax][side](self._cover[:, i]), name)
            self.notice = (
                f"{form.format(bare(name), with_unit(level, name))}. You asked for {asked}."
            )
            log.warning(self.notice)

    def _end(self, failure: str) -> None:
        if failure and not self.done:
            self.done, self.failure = True, failure


def _cover(given: ArrayLike | None, outputs: int) -> Array:
    rows = checks.numbers("cover", [] if given is None else given, SettingError)
    if rows.size % outputs or rows.ndim > 2 or (rows.ndim == 2 and rows.shape[1] != outputs):
        raise SettingError(
            f"cover must have rows of {outputs} outputs, not the shape {rows.shape}."
        )
    return rows.reshape(-1, outputs)


def ranges(letter: str, low: Any, high: Any, count: int = 1) -> Array:
    """Rows of finite lows and highs."""
    count = max(np.size(low), np.size(high), count)
    sides = {f"{letter}_min": low, f"{letter}_max": high}
    for name, side in sides.items():
        if side is None:
            raise SettingError(f"Give {name}: nothing is moved without limits and bounds.")
    found = np.array([checks.vector(name, side, count) for name, side in sides.items()])
    if not np.all(found[0] < found[1]):
        raise SettingError(f"{letter}_min must be below {letter}_max.")
    return found
