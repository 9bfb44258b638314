"""From readings to an estimate of the state and the disturbances, on a unitless model.

The plant is taken to be s+ = f(s, v + load) + drift, of which the first n entries are measured.
An observer keeps no memory: it predicts the next `Estimate`, and corrects that by a reading.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg

from koopilot.checks import Array
from koopilot.control.disturbances import Channels, channels
from koopilot.control.regulator import rest_map
from koopilot.control.riccati import cost_to_go
from koopilot.control.settings import Filter
from koopilot.control.signals import Seen
from koopilot.control.target import ITERATIONS, Goal, SteadyState, Target
from koopilot.model.model import Model

START_STD = 0.1  # how far from rest the plant may be at first, in the data's standard deviations
LOST = 1e3  # a prediction this far from the reading is given up


class Estimate(NamedTuple):
    state: Array  # (m,)
    load: Array  # (p,), ending with the measured disturbances
    drift: Array  # (m,)
    covariance: Array | None = None  # of [s, d]

    def under(self, disturbances: Array) -> "Estimate":
        """With these measured disturbances as the last entries of the load."""
        return self._replace(
            load=np.r_[self.load[: len(self.load) - len(disturbances)], disturbances]
        )


class Observer(ABC):
    def __init__(self, model: Model) -> None:
        self.model = model

    def knowing(self, s: Array) -> Estimate:
        """That of an undisturbed plant in the state s."""
        return Estimate(s, np.zeros(self.model.frame.p), np.zeros_like(s))

    @abstractmethod
    def start(self, y: Array, v: Array | None, load: Array) -> tuple[Estimate, Array]:
        """A plant at rest at y under a known load, and its input: v, if that is known too."""

    def predict(self, before: Estimate, v: Array) -> Estimate:
        """One sample on, under the input v."""
        s, load, drift, _ = before
        return Estimate(self.model.advance(s, v + load) + drift, load, drift)

    @abstractmethod
    def correct(self, expected: Estimate, y: Array, seen: Seen) -> Estimate:
        """After the reading y, of which the sensors that were not `seen` do not count."""

    def update(
        self, expected: Estimate, y: Array, seen: Seen, v: Array, jumped: bool = False
    ) -> Estimate:
        """The correction, or a fresh start if the reading has `jumped` or the observer is lost."""
        return self.correct(expected, y, seen)


class Readings(Observer):
    """No filter: the state is what was measured.

    The drift follows the one-step model error, by a share `gain` in each sample.
    """

    def __init__(self, model: Model, gain: float) -> None:
        super().__init__(model)
        self.gain = gain

    def start(self, y: Array, v: Array | None, load: Array) -> tuple[Estimate, Array]:
        held = np.zeros_like(load) if v is None else v
        s = self.model.frame.stack(y, held + load)
        drift = s - self.model.advance(s, v + load) if self.gain and v is not None else 0 * s
        return Estimate(s, load, drift), held

    def correct(self, expected: Estimate, y: Array, seen: Seen) -> Estimate:
        (prediction, load, drift, _), n = expected, self.model.frame.n
        s = prediction.copy()
        s[..., :n] = y if seen is None else np.where(seen, y, prediction[:n])
        return Estimate(s, load, drift + self.gain * (s - prediction) if self.gain else drift)


class Kalman(Observer):
    """The Kalman filter on x = [s, d], with its steady gain at the equilibrium.

        x+ = F x + G v + w,   y = s[:n] + e,   F = [A  entry]
                                                   [0    I  ]

    Each disturbance d is a random walk, and the process noise w enters with them.

    iterations: of the search for the first state, which counts even if it is unfinished. With
        None the search is a full one, and is dropped if it fails.
    """

    def __init__(
        self, model: Model, filter: Filter, offset_free: bool, iterations: int | None
    ) -> None:
        super().__init__(model)
        frame, (A, B, self.channels) = model.frame, self._linear_model()
        self.offset_free, self.variances, self.fading = offset_free, filter.noise**2, filter.fading
        entry = self.channels.entry(B)
        self.transition = with_disturbances(A, entry)
        self.transition[frame.m :][self.channels.to_drift.any(axis=0)] *= self.fading
        self.process = process_noise(entry, filter.jitters, offset_free * filter.walks)
        self.steady, self.gain = steady_filter(self.transition, self.process, self.variances)
        # The gain's rows for the state, the load and the drift.
        self.full_gain = np.vstack(
            [self.gain[: frame.m], *(part @ self.gain[frame.m :] for part in self.channels)]
        )
        unlimited = np.full(frame.p, -np.inf), np.full(frame.p, np.inf)
        goal = Goal(np.arange(frame.n), np.eye(frame.n), unlimited)
        self.searches = iterations is None
        # ∂[s, v]/∂y at rest, by the linearisation
        self.along = rest_map(A, B, goal.track)[:, frame.m :]
        self.rest = SteadyState.of(
            model, goal, searches=self.searches, iterations=iterations or ITERATIONS
        )

    def _linear_model(self) -> tuple[Array, Array, Channels]:
        """A and B for the steady gain, and where the disturbances enter."""
        return *self.model.linearisation, channels(self.model)

    @property
    def lag(self) -> float:
        """The samples by which its estimate trails a step in the first load: the error's sum."""
        frame, size = self.model.frame, len(self.gain)
        corrected = np.eye(size) - self.gain @ np.eye(frame.n, size)
        sums = np.linalg.lstsq(np.eye(size) - corrected @ self.transition, corrected[:, frame.m])[0]
        return float(sums[frame.m])

    def start(self, y: Array, v: Array | None, load: Array) -> tuple[Estimate, Array]:
        frame = self.model.frame
        held = np.zeros(frame.p) if v is None else v
        guess = Target(frame.stack(y, held + load), held)
        if not self.searches and self.model.lifting.size:
            s, total = np.split(self.along @ y, [frame.m])
            guess = Target(s, np.where(np.arange(frame.p) < frame.settable, total - load, 0))
        rest = self.rest.solve(y, load, np.zeros(frame.m), guess)
        rest = rest if rest.found or not self.searches else guess
        if v is not None and self.offset_free:
            load = load + rest.input - v
        estimate = self.knowing(np.r_[y, rest.state[frame.n :]])._replace(load=load)
        return estimate, rest.input if v is None else v

    def correct(self, expected: Estimate, y: Array, seen: Seen) -> Estimate:
        s, load, drift, _ = expected
        innovation, m = y - s[: len(y)], len(s)
        change = self.full_gain.dot(innovation if seen is None else innovation * seen)
        return Estimate(s + change[:m], load + change[m:-m], drift + change[-m:])

    def update(
        self, expected: Estimate, y: Array, seen: Seen, v: Array, jumped: bool = False
    ) -> Estimate:
        frame, predicted = self.model.frame, expected.state[: len(y)]
        if jumped:
            return self.start(
                y if seen is None else np.where(seen, y, predicted), None, expected.load
            )[0]
        y = y if seen is None else y * seen
        if not all(-LOST < innovation < LOST for innovation in (y - predicted).tolist()):
            return self.start(y, v, expected.load * (np.arange(frame.p) >= frame.settable))[0]
        return self.correct(expected, y, seen)


class ExtendedKalman(Kalman):
    """The same filter, linearised at each estimate, with its covariance P carried along."""

    def __init__(
        self, model: Model, filter: Filter, offset_free: bool, iterations: int | None
    ) -> None:
        super().__init__(model, filter, offset_free, iterations)
        covariance = START_STD**2 * np.atleast_2d(np.cov(model.frame.starts.T))
        self.first_covariance = self.steady + np.pad(
            covariance, (0, len(self.steady) - len(covariance))
        )

    def knowing(self, s: Array) -> Estimate:
        return super().knowing(s)._replace(covariance=self.first_covariance)

    def predict(self, before: Estimate, v: Array) -> Estimate:
        s, load, drift, P = before
        m, jacobian, F = len(s), self.model.jacobian(s, v + load), self.transition.copy()
        F[:m, :m], F[:m, m:] = jacobian[:, :m], self.channels.entry(jacobian[:, m:])
        P = F.dot(P).dot(F.T) + self.process  # type: ignore[arg-type]
        return Estimate(self.model.advance(s, v + load) + drift, load, self.fading * drift, P)

    def correct(self, expected: Estimate, y: Array, seen: Seen) -> Estimate:
        s, load, drift, P = expected
        assert P is not None
        x, (to_load, to_drift) = np.concatenate([s, np.zeros(len(P) - len(s))]), self.channels
        # The sensors' noises are independent, so their readings can be taken one at a time.
        for i in range(len(y)) if seen is None else np.flatnonzero(seen):
            gain = P[i] / (P[i, i] + self.variances[i])
            x, P = x + gain * (y[i] - x[i]), P - gain[:, None] * P[i]
        s, change = x[: len(s)], x[len(s) :]
        return Estimate(s, load + to_load.dot(change), drift + to_drift.dot(change), (P + P.T) / 2)


def kalman(model: Model, filter: Filter, offset_free: bool, iterations: int | None) -> Kalman:
    return (Kalman if filter.fixed_gain else ExtendedKalman)(model, filter, offset_free, iterations)


def with_disturbances(A: Array, entry: Array) -> Array:
    """F: the transition of [s, d]."""
    F = np.eye(sum(entry.shape))
    F[: len(A)] = np.hstack([A, entry])
    return F


def process_noise(entry: Array, jitters: Array, walks: Array) -> Array:
    return scipy.linalg.block_diag((entry * jitters**2) @ entry.T, np.diag(walks**2))


def steady_filter(F: Array, process: Array, variances: Array) -> tuple[Array, Array]:
    """The covariance P before a reading, and the gain P C' (C P C' + R)⁻¹. Filtering is the dual of
    control.
    """
    n, R = len(variances), np.diag(variances)
    P = cost_to_go(F.T, np.eye(len(F), n), process, R)
    return P, np.asarray(np.linalg.solve(P[:n, :n] + R, P[:n]).T, float)
