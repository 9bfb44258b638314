"""How far to trust a model: its fit, its residuals, its band and its step responses."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.data import angles
from koopilot.data.trajectories import Trajectories
from koopilot.errors import DataError
from koopilot.model import response

if TYPE_CHECKING:
    from koopilot.model.model import Predictor

COVERAGE = 0.9
LAGS, MOST_RESIDUALS = 25, 2000
CHUNK = 100  # states estimated at a time; each takes the warm-up's rows times the order squared
CONFIDENCE = 2.58  # standard deviations: the correlations' bands hold 99%
OUTSIDE = 0.1  # of the training range; a test that goes further beyond it earns a warning


@dataclass(frozen=True, repr=False)
class Assessment:
    """
    fit, linear_fit, mean_fit: for each output, 100 (1 - |y - ŷ| / |y - mean y|) in free run, of
        the model, of the linear model and of the training data's mean.
    coverage: the share of readings within the model's 90% band.
    autocorrelation (lags 0..25, n): of the one-step residuals.
    cross_correlation (lags -25..25, n, p): of the residuals with the inputs so long before.
    auto_band, cross_band (n, p): the sizes that 99% of those stay below if the model is right.
    step_responses: of the model itself, at three operating points.
    """

    names: tuple[str, ...]
    fit: Array
    linear_fit: Array
    mean_fit: Array
    coverage: float
    autocorrelation: Array
    auto_band: float
    cross_correlation: Array
    cross_band: Array
    step_responses: list[response.StepResponse]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        rows = zip(self.names, self.fit, self.linear_fit, self.mean_fit, strict=True)
        lines = [
            f"{name}: fit {a:.1f}% (linear model {b:.1f}%, mean {c:.1f}%)" for name, a, b, c in rows
        ]
        lines += [f"The 90% band holds {self.coverage:.0%} of the readings."] * bool(
            self.coverage >= 0
        )
        return "\n".join([*lines, *self.warnings])


def summary(model: "Predictor") -> str:
    frame, g = model.frame, model.lifting
    neurons = int(model.training.choices.get("neurons", 0))
    features = f"{neurons} {g.kind} neurons" if neurons else f"{g.size} features ({g.kind})"
    reads_input = len(g.W) > frame.m and g.W[frame.m - sum(frame.dead_times) :].any()
    parts = [f"{frame.delays} delays" if frame.delays else f"order {frame.order}"]
    parts += [f"dead time {', '.join(map(str, frame.dead_times))} samples"] * any(frame.dead_times)
    parts += ["feedthrough"] * frame.feedthrough
    parts += [features + " that see the input" * bool(reads_input) if g.size else "linear"]
    poles = response.poles(model)
    integrators = int(model.training.choices.get("integrators", np.sum(np.abs(poles - 1) < 1e-4)))
    parts += ["integrating"] * bool(integrators)
    if (radius := np.abs(poles[integrators:]).max(initial=0)) > 1 - 1e-4:
        parts.append("undamped" if radius < 1 + 1e-3 else f"unstable at rest (pole {radius:.3f})")
    if (noise := getattr(model, "noise", None)) is not None:
        parts.append(f"noise {', '.join(f'{x:.2g}' for x in noise)}" if noise.any() else "no noise")
    if (error := model.training.validation_error) is not None:
        parts.append(f"validation error {error:.2g}")
    return "; ".join(parts)


def band(model: "Predictor", x0: ArrayLike, inputs: ArrayLike | int) -> tuple[Array, Array]:
    if model.spread is None:
        raise DataError("This model was saved without a band. Fit it again to get one.")
    predicted = model.predict(x0, inputs)
    width = half_width(model, len(predicted), len(checks.rows("x0", x0, model.frame.state_names)))
    return predicted - width, predicted + width


def assess(model: "Predictor", test: Trajectories, warmup: int) -> Assessment:
    frame = model.frame
    check_record(model, test)
    checks.whole("warmup", warmup, 1)
    k = max(warmup, frame.delays + 1)
    runs = [(x, u) for x, u in zip(test.states, test.inputs, strict=True) if len(x) > k + 1]
    if not runs:
        raise DataError(f"No run of the test record outlasts the warm-up of {k} samples.")

    def residuals(predictor: "Predictor") -> list[Array]:
        estimates = [predictor.predict(x[:k], u)[: len(x)] for x, u in runs]
        pairs = zip(estimates, runs, strict=True)
        return [(frame.nearest_turn(a, x[: len(a)]) - x[: len(a)])[k:] for a, (x, _) in pairs]

    def percent(errors: list[Array]) -> Array:
        rms = np.nan_to_num(
            np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0)), nan=np.inf, posinf=np.inf
        )
        return 100 * (1 - rms / y.std(axis=0))

    with np.errstate(all="ignore"):
        y, own, coverage = np.concatenate([x[k:] for x, _ in runs]), residuals(model), np.nan
        if model.spread is not None:
            inside = [np.abs(e) <= half_width(model, len(e), 0) for e in own]
            coverage = float(np.concatenate(inside).mean())
        other = model.linear or (None if model.lifting.size else model)
        mean = frame.x_eq + frame.starts[:, : frame.n].mean(axis=0)
        return Assessment(
            frame.state_names,
            percent(own),
            np.full(frame.n, np.nan)
            if other is None
            else percent(own if other is model else residuals(other)),
            percent([y - mean]),
            coverage,
            *_correlations(model, runs, k),
            response.step_responses(model),
            _range_warnings(model, test) + model.training.notices,
        )


def check_record(model: "Predictor", test: Trajectories) -> None:
    frame = model.frame
    if not isinstance(test, Trajectories) or (test.n, test.p) != (frame.n, frame.p):
        raise DataError(
            f"The test must be Trajectories with {frame.n} states and {frame.p} inputs."
        )
    test.require_sample_time(frame.dt)


def half_width(model: "Predictor", rows: int, measured: int) -> Array:
    """Past the validated horizon a stable model's band stays as it is, and any other's widens."""
    assert model.spread is not None
    ahead, (steps, *widths) = np.arange(rows) - measured + 1, model.spread.T
    width = np.transpose([np.interp(ahead, steps, column) for column in widths])
    if response.spectral_radius(model) ** steps[-1] > 0.5:
        width = width * np.sqrt(np.maximum(ahead / steps[-1], 1))[:, None]
    return width * (ahead > 0)[:, None]


def _correlations(
    model: "Predictor", runs: list[tuple[Array, Array]], k: int
) -> tuple[Array, float, Array, Array]:
    """Of the error in predicting each reading from those before it."""
    frame, residuals, inputs, left = model.frame, [], [], MOST_RESIDUALS
    k = max(k, 20) if frame.hidden and min(len(x) for x, _ in runs) > 40 else k
    for x, u in runs:
        y = angles.unwrapped(x, frame.turns) - frame.x_eq
        v = (u - frame.u_eq)[int(frame.feedthrough) :]
        late = max(frame.dead_times, default=0)
        rows = np.arange(k - 1 + late, min(len(y) - 1, len(v)))[:left]
        if len(rows):
            earlier = rows[:, None] + np.arange(1 - k - late, 1)
            chunks = np.array_split(earlier, -(-len(rows) // CHUNK))
            s = np.concatenate([model.state_after(y[one], v[one[:, :-1]]) for one in chunks])
            residuals += [y[rows + 1] - model.advance(s, v[rows])[:, : frame.n]]
            inputs += [v[rows]]
            left -= len(rows)
    e, v = (_standardised(part, width) for part, width in ((residuals, frame.n), (inputs, frame.p)))
    count = max(MOST_RESIDUALS - left, 1)

    def correlation(a: Array, b: Array, lag: int) -> Array:
        return a.T @ np.roll(b, lag, axis=0) / count

    lags = range(-LAGS, LAGS + 1)
    auto_e, auto_v = (np.array([correlation(a, a, lag).diagonal() for lag in lags]) for a in (e, v))
    cross = np.array([correlation(e, v, lag) for lag in lags])
    # Bartlett's formula: smooth signals correlate more by chance.
    cross_band = CONFIDENCE * np.sqrt(np.maximum(auto_e.T @ auto_v, 1) / count)
    return auto_e[LAGS:], CONFIDENCE / np.sqrt(count), cross, cross_band


def _standardised(runs: list[Array], width: int) -> Array:
    """End to end, with zeros between so that no lag reaches from one run into the next."""
    gap = np.zeros((LAGS, width))
    if not runs:
        return gap
    pooled = np.concatenate(runs)
    mean, spread = pooled.mean(axis=0), pooled.std(axis=0) + 1e-300
    return np.concatenate([part for run in runs for part in ((run - mean) / spread, gap)])


def _range_warnings(model: "Predictor", test: Trajectories) -> tuple[str, ...]:
    frame, found = model.frame, []
    for names, values, seen in (
        (
            frame.state_names,
            angles.wrapped(np.concatenate(test.states), frame.turns),
            frame.x_range,
        ),
        (frame.input_names, np.concatenate(test.inputs), frame.u_range),
    ):
        beyond = np.maximum(seen[0] - values, values - seen[1]).max(axis=0) / np.ptp(seen, axis=0)
        found += [
            f"{n!r} by {b:.0%} of its width"
            for n, b in zip(names, beyond, strict=True)
            if b > OUTSIDE
        ]
    return (f"The test leaves the training range: {', '.join(found)}.",) * bool(found)
