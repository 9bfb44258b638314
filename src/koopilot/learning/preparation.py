"""A log made ready for a learner, once and in order: angles, outliers, origin and scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.data import angles
from koopilot.data.samples import Samples
from koopilot.data.table import unit_of
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError
from koopilot.learning.assembly import STARTS, standardised
from koopilot.learning.noise import sensor_noise
from koopilot.learning.outliers import without_outliers
from koopilot.learning.periodic import turn_by_turn
from koopilot.model.frame import Frame

ROWS = 12_000  # that a statistic of the record is taken from


@dataclass(frozen=True, eq=False)
class Record:
    """The samples are measured from the frame's origin.

    anchored: whether that is a known equilibrium. If not, it is the data's mean.
    excited: whether the user named an excitation, and so says that a controller was at work.
    unmended: the samples' x with its outliers, if there were any. A controller saw those.
    """

    samples: Samples
    frame: Frame
    anchored: bool
    excited: bool = False
    notices: tuple[str, ...] = ()
    unmended: Array | None = None

    @cached_property
    def scaled(self) -> Samples:
        """In units of the data's standard deviation."""
        return standardised(self.samples, self.frame)

    @cached_property
    def rounded(self) -> Samples:
        """To a millionth of that.

        Training a network magnifies a difference in the last bit. After this the same record in
        other units is the same bits, and so gives the same model.
        """
        x, u = (np.round(values * 2**20) / 2**20 for values in (self.scaled.x, self.scaled.u))
        return replace(self.scaled, x=x, u=u)

    @cached_property
    def noise(self) -> Array:
        """Of each sensor, in those units, from the readings alone."""
        return sensor_noise(self.rounded)

    @cached_property
    def characteristic_times(self) -> Array:
        """For each output, the samples that it takes to move by its standard deviation."""
        y, lag, found = self.rounded.x, 1, np.full(self.frame.n, np.inf)
        while 2 * lag < self.samples.longest and np.isinf(found).any():
            rows = self.samples.draw(ROWS, np.random.default_rng(0), lag)
            found[(np.mean((y[rows] - y[rows - lag]) ** 2, axis=0) > 1) & np.isinf(found)] = lag
            lag += 1 + lag // 4
        return np.minimum(found, lag)


def prepare(
    data: Trajectories,
    delays: int,
    feedthrough: bool,
    equilibrium: Any,
    *,
    impute: bool,
    periodic: Sequence[int] = (),
) -> Record:
    """`periodic` are the states that the user calls angles.

    With `impute`, other angles that wrap are found too, and outliers are replaced.
    """
    wrapping = {turn[0]: turn for turn in angles.wrapped_angles(data.states)}
    found = [i for i in wrapping if impute and i not in periodic]
    turns = tuple(wrapping.get(i) or _turn(data, i, equilibrium) for i in [*periodic, *found])
    if turns:
        data = data.changed(states=[angles.unwrapped(x, turns) for x in data.states])
    logged, notices = data, list[str]()
    if impute:
        data, notices = without_outliers(data, feedthrough)
    elif turns and not delays:
        logged = data = turn_by_turn(data, turns)
    notices += [f"{data.state_names[i]!r} is taken for an angle that wraps." for i in found]
    if periodic and delays:
        notices.append("A model with delays does not repeat with each turn of its angles.")

    samples = within = Samples.of(data, delays, feedthrough)
    _check_length(data, samples)
    if turns and not delays:  # a network reads an angle within one turn, so that sets its scale
        within = replace(samples, x=angles.wrapped(samples.x, turns))
    frame = replace(
        _frame(data, within, equilibrium),
        feedthrough=bool(feedthrough),
        turns=turns,
        unwrapped=tuple(i for i in periodic if i not in wrapping),
    )
    samples, within = (
        replace(one, x=one.x - frame.x_eq, u=one.u - frame.u_eq) for one in (samples, within)
    )
    frame = replace(frame, starts=within.states(within.draw(STARTS, np.random.default_rng(0))))
    excited = data.excitation is not None
    unmended = None if logged is data else np.concatenate(logged.states) - frame.x_eq
    return Record(samples, frame, equilibrium is not None, excited, tuple(notices), unmended)


def _turn(data: Trajectories, i: int, equilibrium: Any) -> angles.Turn:
    """About the equilibrium if that is known, and else about the data."""
    values = np.concatenate(data.states)[:, i]
    if equilibrium is not None:
        values = checks.operating_point(equilibrium, data.n, data.p)[0][[i]]
    return angles.declared(i, unit_of(data.state_names[i]), values)


def _check_length(data: Trajectories, samples: Samples) -> None:
    needed = max(10, 2 * ((data.n + data.p) * (samples.delays + 1) + 1))
    if len(samples) < needed:
        raise DataError(
            f"Too little data: {len(samples)} usable steps, where {data.n} states, {data.p} "
            f"inputs and {samples.delays} delays need at least {needed}. Record more, or use "
            "fewer delays. (Rows must be samples: is an array transposed?)"
        )


def _frame(data: Trajectories, samples: Samples, equilibrium: Any) -> Frame:
    x, u = samples.x.T.copy(), samples.u.T.take(samples.rows(), axis=1)
    x_range, u_range = (np.array([a.min(axis=1), a.max(axis=1)]) for a in (x, u))
    for names, (low, high), problem in (
        (data.state_names, x_range, "State {!r} is constant. Leave that column out."),
        (data.input_names, u_range, "Input {!r} never varies, so its effect cannot be learned. "
         "Excite it, or leave it out. If it was stepped as the log began, give `input_before`."),
    ):  # fmt: skip
        for i in np.flatnonzero(high - low <= 1e-13 * np.abs(high)):
            raise DataError(problem.format(names[i]))
    origin = (
        (x.mean(axis=1), u.mean(axis=1))
        if equilibrium is None
        else checks.operating_point(equilibrium, data.n, data.p)
    )
    return Frame(
        dt=data.dt,
        delays=int(samples.delays),
        feedthrough=False,
        state_names=data.state_names,
        input_names=data.input_names,
        x_eq=origin[0],
        u_eq=origin[1],
        x_scale=x.std(axis=1),
        u_scale=u.std(axis=1),
        x_range=x_range,
        u_range=u_range,
        starts=np.zeros(0),
        disturbances=data.disturbances,
    )
