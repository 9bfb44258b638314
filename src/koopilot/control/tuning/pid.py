"""Pairing and tuning PID loops.

A loop is searched by its crossover frequency ω and by its three times, each as a multiple of 1/ω.
So one range suits plants of any pace, and the gain follows from |loop| = 1 at ω. The best gains lie
along the edge of a bound, which differential evolution follows better than a grid does.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution, linear_sum_assignment

from koopilot.checks import Array
from koopilot.control.frequency import ClosedLoop, Feedback, Process
from koopilot.control.gains import Gains
from koopilot.control.operating import OperatingPoint, outer_points
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.control.tuning.objective import Objective
from koopilot.errors import DesignError

# A loop's shape: the base-10 logarithms of ω in radians a sample, and of ω T_i, ω T_d and ω T_f,
# and then the set-point weight.
LOWEST, HIGHEST = np.array([[-3.8, -1.5, -2, -2, 0], [0.2, 1.3, 0.7, 0.3, 1]])
FIRST_TRIES = 512
POPULATION, GENERATIONS, SCATTER = 30, 35, 0.2  # the last is that of a search from a known shape
MILD = 2 / 3, 3 / 2  # relative gains between which loops need no decoupling (Åström and Hägglund)
ONE_SET = 2.0  # a gain may be off by about this factor, within a loop's margin
Row = Sequence[Any]  # k_p, k_i, k_d, b, T_f, T_d: numbers, or one for each candidate
Level = tuple[OperatingPoint, Row]


def tune(
    spec: Specification, usual: Settings, objective: Objective, points: list[OperatingPoint]
) -> Settings:
    frame = spec.model.frame
    if spec.gains:
        tuner = Tuner(spec, objective, [frame.input_names.index(one.input) for one in spec.gains])
        rows: list[Row] = [one.unitless(frame)[1:] for one in spec.gains]
        figures = objective.figures([tuner.closed(point, rows) for point in points])
        return replace(usual, schedules=tuple((one,) for one in spec.gains), figures=figures)

    inputs, warnings = pairing(spec, points[0].process)
    tuner, centre = Tuner(spec, objective, inputs), points[0]
    shapes = tuner.together(centre, _neighbours(spec, points, centre))
    middle = [tuner.row(k, centre, shape) for k, shape in enumerate(shapes)]
    if not tuner.closed(centre, middle).stable:
        raise DesignError("No PID was found that holds this plant. Use a servo or an MPC.")
    schedules, loops = [[(centre, row)] for row in middle], [tuner.closed(centre, middle)]
    for point in points[1:]:
        k, rows = point.moved or 0, list(middle)
        if tuner.sign(k, point) == tuner.sign(k, centre):  # else the middle's gains must do
            rows[k] = tuner.moved(k, point, _neighbours(spec, points, point), rows, shapes[k])
            schedules[k].append((point, rows[k]))
        loops.append(tuner.closed(point, rows))
    if len(schedules) == 1 < len(points):
        schedules[0] += _beyond(tuner, schedules[0], shapes[0])
    figures = objective.figures(loops)
    found = tuple(
        _schedule(spec, *pair, one) for pair, one in zip(tuner.pairs, schedules, strict=True)
    )
    notices = warnings + objective.notices(figures) + tuple(filter(None, map(_wide, found)))
    return replace(usual, schedules=found, figures=figures, notices=notices)


def _beyond(tuner: "Tuner", levels: list[Level], shape: Array) -> list[Level]:
    """Further ones towards the ends of the data, wherever the last gains have lost their margin."""
    spec, output, found = tuner.spec, tuner.pairs[0][0], list[Level]()
    for side in (-1, 1):
        last, row = max(levels, key=lambda level: side * level[0].rest.state[output])
        for point in outer_points(spec, tuner.band, last, side):
            loop = tuner.closed(point, [row])
            if tuner.sign(0, point) != np.sign(row[0]):
                break
            if not loop.stable or loop.peak > tuner.objective.posterior_peak:
                row = tuner.moved(0, point, [last.process], [row], shape)
                found.append((point, row))
            last = point
    return found


def _wide(loop: tuple[Gains, ...]) -> str:
    low, high = (pick(loop, key=lambda one: abs(one.ki)) for pick in (min, max))
    if abs(high.ki) <= ONE_SET * abs(low.ki):
        return ""
    return (
        f"One set of gains cannot serve the whole range: Ki is {high.ki / low.ki:.2g} times as "
        f"large at {low.output} = {high.level:.3g} as at {low.level:.3g}. Use the schedule, or the "
        "gains for your set point."
    )


def pairing(spec: Specification, process: Process) -> tuple[list[int], tuple[str, ...]]:
    """The input for each tracked output, with relative gains nearest to 1, and any warning."""
    frame = spec.model.frame
    G = process.G[spec.track, :, 0].real * spec.spans[: frame.settable]
    relative = G * np.linalg.pinv(G).T
    outputs, inputs = linear_sum_assignment(np.abs(np.log(np.maximum(relative, 1e-9))))
    paired = relative[outputs, inputs]
    if len(paired) == 1 or np.all((MILD[0] < paired) & (paired < MILD[1])):
        return inputs.tolist(), ()
    shown = ", ".join(f"{x:.2g}" for x in paired)
    return inputs.tolist(), (
        f"The PID loops interact strongly: their relative gains are {shown}, where 1 is none. "
        "A servo or an MPC allows for that.",
    )


class Tuner:
    """Loop k goes from the k-th tracked output to `inputs[k]`.

    The loop must be as robust on the `others` as on the model's posterior samples.
    """

    def __init__(self, spec: Specification, objective: Objective, inputs: list[int]) -> None:
        self.spec, self.objective, self.band = spec, objective, objective.band
        self.pairs = list(zip(spec.track.tolist(), inputs, strict=True))

    def together(self, point: OperatingPoint, others: list[Process]) -> Array:
        """A shape for each loop. Each is tuned alone, and several then all at once."""
        shapes = np.array([self._alone(k, point, others) for k in range(len(self.pairs))])
        if len(shapes) == 1:
            return shapes

        def score(candidates: Array) -> Array:
            parts = candidates.reshape(*shapes.shape, -1)
            return self._score(point, others, [self.row(k, point, x) for k, x in enumerate(parts)])

        return _evolve(score, _about(shapes)).reshape(shapes.shape)

    def moved(
        self, k: int, point: OperatingPoint, others: list[Process], rows: list[Row], shape: Array
    ) -> Row:
        """Loop k's best row at another point, near this shape, while the others keep theirs."""

        def score(shapes: Array) -> Array:
            return self._score(
                point, others, [*rows[:k], self.row(k, point, shapes), *rows[k + 1 :]]
            )

        return self.row(k, point, _evolve(score, _about(shape[None])))

    def row(self, k: int, point: OperatingPoint, shape: Any) -> Row:
        omega, *times = (10.0**x for x in shape[:-1])
        ti, td, lag = (time / omega for time in times)
        response = _response([1, 1 / ti, td, 1, lag, lag], 1 - np.exp(-1j * omega))[0]
        gain = np.interp(omega, self.band.omega, np.abs(point.process.G[self.pairs[k]]))
        kp = self.sign(k, point) / (np.abs(response) * gain)
        return [kp, kp / ti, kp * td, shape[-1], lag, lag]

    def sign(self, k: int, point: OperatingPoint) -> float:
        """The only one with which an integrator can be stable."""
        G, characteristic = point.process
        return float(np.copysign(1, (G[self.pairs[k]] * characteristic)[0].real))

    def closed(self, point: OperatingPoint, rows: Sequence[Row]) -> ClosedLoop:
        return ClosedLoop(self.band, point.process, self._feedback(rows))

    def _alone(self, k: int, point: OperatingPoint, others: list[Process]) -> Array:
        (i, j), difference = self.pairs[k], self.band.difference

        def part(process: Process) -> Process:
            return process._replace(G=process.G[i : i + 1, j : j + 1])

        objective, posterior_samples = (
            self.objective.of_one_loop(i, j),
            list(map(part, [*point.posterior_samples, *others])),
        )

        def score(shapes: Array) -> Array:
            row = [np.asarray(x)[..., None] for x in self.row(k, point, shapes)]
            N, F = (one[None, None] * difference for one in _response(row, difference))
            return objective.score(
                Feedback(difference + 0 * N, N, F), part(point.process), posterior_samples
            )

        return _evolve(
            score, np.random.default_rng(0).uniform(LOWEST, HIGHEST, (FIRST_TRIES, len(LOWEST))).T
        )

    def _score(self, point: OperatingPoint, others: list[Process], rows: list[Row]) -> Array:
        return self.objective.score(
            self._feedback(rows), point.process, [*point.posterior_samples, *others]
        )

    def _feedback(self, rows: Sequence[Row]) -> Feedback:
        frame, difference = self.spec.model.frame, self.band.difference
        rows = [[np.asarray(x)[..., None] for x in row] for row in rows]
        shape = np.broadcast_shapes(difference.shape, *(x.shape for row in rows for x in row))
        p = frame.settable
        D, N, F = (np.zeros((p, width, *shape), complex) for width in (p, frame.n, len(rows)))
        D[range(p), range(p)] = 1
        for k, ((i, j), row) in enumerate(zip(self.pairs, rows, strict=True)):
            on_reading, on_set_point = _response(row, difference)
            D[j, j], N[j, i], F[j, k] = (
                difference,
                on_reading * difference,
                on_set_point * difference,
            )
        return Feedback(D, N, F)


def _evolve(score: Callable[[Array], Array], tried: Array) -> Array:
    """The best shapes, end to end, from the best of the columns `tried`."""
    loops = len(tried) // len(LOWEST)

    def safe(candidates: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(score(candidates), nan=1e6, posinf=1e6)

    return differential_evolution(
        safe,
        np.tile([LOWEST, HIGHEST], loops).T,
        init=tried.T[np.argsort(safe(tried))[:POPULATION]],
        maxiter=GENERATIONS * loops,
        recombination=0.9,
        tol=0,
        atol=3e-3,
        rng=0,
        polish=False,
        updating="deferred",
        vectorized=True,
    ).x


def _about(shapes: Array) -> Array:
    """Columns of shapes near these, with slower and quicker crossovers."""
    scatter = SCATTER * np.random.default_rng(0).normal(size=(4 * POPULATION, *shapes.shape))
    scatter[..., 0] *= 2
    scatter[0] = 0
    return (shapes + scatter).clip(LOWEST, HIGHEST).reshape(len(scatter), -1).T


def _response(row: Row, difference: Any) -> tuple[Any, Any]:
    """v = second · r - first · y, where `difference` is 1 - 1/z."""
    kp, ki, kd, b, lag, slope_lag = row
    integral, derivative = ki / difference, kd * difference / (1 + slope_lag * difference)
    return (kp + integral + derivative) / (1 + lag * difference), kp * b + integral


def _neighbours(
    spec: Specification, points: list[OperatingPoint], point: OperatingPoint
) -> list[Process]:
    """The plant at the next level on each side. A load moves it there while the reading stays."""
    found = []
    for k in range(len(spec.track)) if point.moved is None else [point.moved]:
        line = [one for one in points if one.moved in (None, k)]
        line.sort(key=lambda one: one.rest.state[spec.track[k]])
        place = [one is point for one in line].index(True)
        found += [one.process for one in line[max(place - 1, 0) : place + 2] if one is not point]
    return found


def _schedule(spec: Specification, i: int, j: int, rows: list[Level]) -> tuple[Gains, ...]:
    levels = {round(point.rest.state[i], 3): row for point, row in reversed(rows)}
    frame = spec.model.frame
    return tuple(
        Gains.of_unitless(frame, i, j, [level, *levels[level]]) for level in sorted(levels)
    )
