"""From readings to an estimate of the state and the disturbances, on a unitless model.

The plant is taken to be s+ = f(s, v + load) + drift, of which the first n entries are measured.
An observer keeps no memory: it turns one `Estimate` into the next.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.riccati import cost_to_go
from koopilot.control.target import SteadyState, Target
from koopilot.errors import SettingError
from koopilot.model.model import Model

# Per sample, as shares of the inputs' spread: the white noise on a load, and the least step of
# its random walk.
JITTER, WALK = 0.02, 0.003
# A log may show a larger step. But a model's own error looks like a drift too, and a filter that
# chases it loses its margins.
LONGEST_WALK = 2 * WALK
ASSUMED_NOISE = 0.01  # for a filter that is asked for where no noise was measured
LEAST_NOISE = 1e-4
START_DOUBT = 0.1  # how far from rest the plant may be at first, as a share of the data's spread
UNFILTERED = 1e3  # hidden states need an observer; one this quick follows every reading
LOST = 1e3  # a prediction this far from the reading is given up
Seen = np.ndarray | None  # which sensors gave a reading; None is all


class Estimate(NamedTuple):
    state: Array
    load: Array
    drift: Array
    covariance: Array | None = None

    def under(self, disturbances: Array) -> "Estimate":
        """With these measured disturbances as the last entries of the load."""
        return self._replace(
            load=np.r_[self.load[: len(self.load) - len(disturbances)], disturbances]
        )


class Readings:
    """No filter: the state is what was measured.

    The drift follows the one-step model error, by a share `gain` in each sample.
    """

    def __init__(self, model: Model, gain: float) -> None:
        self.model, self.gain = model, gain

    def knowing(self, s: Array) -> Estimate:
        return Estimate(s, np.zeros(self.model.frame.p), np.zeros_like(s))

    def start(self, y: Array, v: Array | None, load: Array) -> tuple[Estimate, Array]:
        """A plant at rest at y under a known load, and its input: v, if that is known too."""
        held = np.zeros_like(load) if v is None else v
        s = self.model.frame.stack(y, held + load)
        drift = s - self.model.advance(s, v + load) if self.gain and v is not None else 0 * s
        return Estimate(s, load, drift), held

    def update(self, before: Estimate, v: Array, y: Array, seen: Seen) -> Estimate:
        frame, (s, load, drift, _) = self.model.frame, before
        if frame.disturbances or frame.turns:
            y, v = frame.nearest_turn(y, s), v + load
        if not self.gain and seen is None:
            return Estimate(frame.shift(s, y, v), load, drift)
        expected = self.model.advance(s, v) + drift
        s = frame.shift(s, y if seen is None else np.where(seen, y, expected[: frame.n]), v)
        return Estimate(s, load, drift + self.gain * (s - expected))


class Kalman:
    """An extended Kalman filter on the re-lifting predictor.

    Zero steady error takes one disturbance d for each sensor. As many as can be are loads on the
    inputs, and the rest are drifts. Each is a random walk, and the process noise enters with them.
    """

    def __init__(self, model: Model, speed: float, offset_free: bool = True) -> None:
        frame, (A, B) = model.frame, model.tangent
        n, m = frame.n, frame.m
        self.model = model
        measured = model.noise is not None and (model.noise.any() or frame.hidden)
        noise = np.asarray(model.noise if measured else ASSUMED_NOISE)
        self.variances = np.maximum(noise * np.ones(n), LEAST_NOISE) ** 2
        self.to_load, self.to_drift = _disturbance_channels(model)
        entry = B @ self.to_load + self.to_drift
        walks = _walks(model, entry)
        self.process = speed**2 * scipy.linalg.block_diag(
            JITTER**2 * entry @ entry.T, offset_free * np.diag(walks**2)
        )
        self.offset_free = offset_free
        self._transition = np.block([[A, entry], [np.zeros((n, m)), np.eye(n)]])
        # Filtering is the dual of control. This is the covariance before a reading.
        sensors = np.eye(m + n, n)
        steady = cost_to_go(self._transition.T, sensors, self.process, np.diag(self.variances))
        doubt = START_DOUBT**2 * np.atleast_2d(np.cov(frame.starts.T))
        self.first_covariance = steady + np.pad(doubt, (0, n))
        unlimited = np.full(frame.p, -np.inf), np.full(frame.p, np.inf)
        self.rest = SteadyState(model, np.arange(n), np.eye(n), unlimited)

    def knowing(self, s: Array) -> Estimate:
        return Estimate(s, np.zeros(self.model.frame.p), np.zeros_like(s), self.first_covariance)

    def start(self, y: Array, v: Array | None, load: Array) -> tuple[Estimate, Array]:
        """A plant at rest at y under a known load, and its input: v, if that is known too."""
        frame = self.model.frame
        held = np.zeros(frame.p) if v is None else v
        guess = Target(frame.stack(y, held + load), held)
        rest = self.rest.solve(y, load, np.zeros(frame.m), guess)
        rest = rest if rest.found else guess
        if v is not None and self.offset_free:
            load = load + rest.input - v
        estimate = self.knowing(np.r_[y, rest.state[frame.n :]])._replace(load=load)
        return estimate, rest.input if v is None else v

    def update(self, before: Estimate, v: Array, y: Array, seen: Seen) -> Estimate:
        s, load, drift, P = before
        m, jacobian = len(s), self.model.jacobian(s, v + load)
        F = self._transition.copy()
        F[:m, :m], F[:m, m:] = jacobian[:, :m], jacobian[:, m:].dot(self.to_load) + self.to_drift
        P = F.dot(P).dot(F.T) + self.process  # type: ignore[arg-type]
        x = np.concatenate([self.model.advance(s, v + load) + drift, np.zeros(len(y))])
        y = self.model.frame.nearest_turn(y, x)
        if not np.abs(x[: len(y)] - y).max() < LOST:
            return self.start(y, v, load * (np.arange(len(v)) >= self.model.frame.settable))[0]
        # The sensors' noises are independent, so their readings can be taken one at a time.
        for i in range(len(y)) if seen is None else np.flatnonzero(seen):
            gain = P[i] / (P[i, i] + self.variances[i])
            x, P = x + gain * (y[i] - x[i]), P - gain[:, None] * P[i]
        s, change = x[:m], x[m:]
        load, drift = load + self.to_load.dot(change), drift + self.to_drift.dot(change)
        return Estimate(s, load, drift, (P + P.T) / 2)


Observer = Readings | Kalman


def filter_speed(model: Model, setting: Any) -> float:
    """The `filter` argument as a number. Zero is no filter."""
    if isinstance(setting, str) and setting == "auto":
        return float(model.frame.hidden > 0 or (model.noise is not None and model.noise.any()))
    speed = check_filter(setting)
    return speed or UNFILTERED * (model.frame.hidden > 0)


def check_filter(setting: Any) -> float:
    if isinstance(setting, bool | np.bool_):
        return float(setting)
    try:
        checks.positive("filter", setting, or_zero=True)
    except SettingError:
        raise SettingError(
            "filter must be 'auto', false, or a number: above 1 is quicker, and below 1 quieter. "
            f"It cannot be {setting!r}."
        ) from None
    return float(setting)


def _shows(A: Array, n: int) -> Array:
    """At rest a constant push e shows in the readings as N'e. This is N'.

    N spans what [I - A; C] cannot explain.
    """
    m = len(A)
    return np.linalg.svd(np.vstack([np.eye(m) - A, np.eye(n, m)]))[0][:m, m:].T


def _walks(model: Model, entry: Array) -> Array:
    """The step of each disturbance that enters so: the one that the log showed, within limits."""
    if (learned := model.disturbance) is None:
        return np.full(model.frame.n, WALK)
    shows = _shows(model.tangent[0], model.frame.n)
    steps = np.linalg.lstsq(shows @ entry, shows @ learned.push * learned.deviation)[0]
    return np.linalg.norm(steps, axis=1).clip(WALK, LONGEST_WALK)


def _disturbance_channels(model: Model) -> tuple[Array, Array]:
    """How the n disturbances enter: as load (p, n) and as drift (m, n).

    The drifts are chosen to show where no load does, and as strongly.
    """
    frame, (A, B) = model.frame, model.tangent
    n, m, loads = frame.n, frame.m, min(frame.settable, frame.n)
    shows = _shows(A, n)
    directions, strengths, inputs = np.linalg.svd(shows @ B)
    strength = strengths[0] if loads else np.linalg.norm(A[:n] - np.eye(n, m), 2)
    to_load, to_drift = np.zeros((frame.p, n)), np.zeros((m, n))
    to_load[:, :loads] = inputs[:loads].T
    to_drift[: frame.order, loads:] = (
        strength * np.linalg.pinv(shows[:, : frame.order], 1e-3) @ directions[:, loads:]
    )
    return to_load, to_drift
