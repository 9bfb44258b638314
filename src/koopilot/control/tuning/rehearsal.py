"""Many designs at once along the whole reference, with noise, on each of the plausible plants.

The law is the time-varying servo, which MPC and NMPC are too while no bound is in the way. The
filter's gains are those along the plan.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.plants import Plausible
from koopilot.control.qp import nearest_within
from koopilot.control.reference import within_a_turn
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification
from koopilot.control.split_range import unopposed
from koopilot.control.trajectory.observer import MovingKalman
from koopilot.control.trajectory.regulator import Regulators

LOST = 10.0  # standard deviations from the plan: a run that strays further counts as this far


class Stress(NamedTuple):
    """The model, with the feedback's share of the input multiplied by `gain` or `late` samples."""

    gain: float = 1.0
    late: float = 0.0


class Rehearsed(NamedTuple):
    """Each is (plants and then stresses, laws, filters)."""

    errors: Array  # RMS distance of the tracked outputs from the plan, unitless
    chatter: Array  # the worst input's RMS change beyond the plan's, as a share of its range


class Rehearsal:
    """`counted` are the samples on which a run is judged."""

    def __init__(
        self,
        spec: Specification,
        settings: Settings,
        plants: Sequence[Plausible],
        stresses: Sequence[Stress],
        noise: Array,
        counted: np.ndarray,
    ) -> None:
        assert settings.nominal is not None
        self.spec, self.splits, self.stresses, self.counted = (
            spec,
            settings.splits,
            stresses,
            counted,
        )
        self.plants = [*plants, *[plants[0]] * len(stresses)]
        self.limited = slice(len(plants))  # a margin is that of the loop within its limits
        self.rows = settings.nominal.rows[: len(counted) + 1]
        frame = spec.model.frame
        self.starts = [one.at(self.rows[0, : frame.n] * frame.x_scale) for one in self.plants]
        self.noise = noise * np.random.default_rng(0).normal(size=(len(counted), frame.n))
        self.jacobians = spec.unitless.jacobian(self.rows[:-1, : frame.m], self.rows[1:, frame.m :])

    def run(self, laws: Regulators, filters: Sequence[MovingKalman]) -> Rehearsed:
        """With each of a stack of laws, and each filter."""
        gains = laws.gains
        spec, model, frame = self.spec, self.spec.unitless, self.spec.model.frame
        m, n, (to_load, to_drift) = frame.m, frame.n, filters[0].channels
        shape = len(self.plants), gains.shape[1], len(filters)
        states = [np.tile(start, (*shape[1:], 1)) for start in self.starts]
        s, v = (np.tile(part, (*shape, 1)) for part in np.split(self.rows[0], [m]))
        d, fading = np.zeros((*shape, to_load.shape[1])), filters[0].transition.diagonal()[m:]
        feedback, errors, moves = list[Array](), np.zeros(shape), np.zeros_like(v)
        for k, correction in enumerate(self._filter_gains(filters)):
            now, following = self.rows[k : k + 2]
            y = np.array([state[..., :n] for state in states]) / frame.x_scale
            change = (correction @ (y + self.noise[k] - s[..., :n])[..., None])[..., 0]
            s, d = s + change[..., :m], d + change[..., m:]
            load, drift = d @ to_load.T, d @ to_drift.T
            deviation = np.concatenate([s - now[:m], v - now[m:], load, drift[..., :n]], axis=-1)
            planned = v + following[m:] - now[m:]
            v = planned - deviation @ gains[k].mT
            v[self.limited] = self._limited(v[self.limited], laws.curvatures[k, :, None])
            feedback.append(v - following[m:])
            acting = self._acting(feedback, following[m:]) * frame.u_scale
            states = [one.advance(*x) for one, *x in zip(self.plants, states, acting, strict=True)]
            s, d = model.advance(s, v + load) + drift, fading * d
            error = within_a_turn(model.frame, spec.track, (y - now[:n])[..., spec.track])
            errors += self.counted[k] * np.fmin((error**2).sum(axis=-1), LOST**2)
            moves += self.counted[k] * (v - planned) ** 2
        chatter = np.fmin(np.sqrt(moves / self.counted.sum()) / spec.spans, 1).max(axis=-1)
        return Rehearsed(np.sqrt(errors / self.counted.sum()), chatter)

    def _limited(self, v: Array, curvatures: Array) -> Array:
        limits = self.spec.limits
        return unopposed(nearest_within(curvatures, v, *limits.inputs), limits, self.splits)

    def _acting(self, feedback: list[Array], planned: Array) -> Array:
        acting = planned + feedback[-1]
        for place, (gain, late) in enumerate(self.stresses, len(acting) - len(self.stresses)):
            newer, older = (feedback[max(-1 - int(late) - k, -len(feedback))] for k in (0, 1))
            acting[place] = planned + gain * (newer + late % 1 * (older - newer))[place]
        return acting

    def _filter_gains(self, filters: Sequence[MovingKalman]) -> list[Array]:
        """Each sample's, (filters, m + disturbances, n). The first reading is taken as it is."""
        m, n, channels = self.spec.model.frame.m, len(filters[0].variances), filters[0].channels
        P, process = (
            np.array([getattr(one, name) for one in filters])
            for name in ("first_covariance", "process")
        )
        F, sensors = filters[0].transition.copy(), np.diag(filters[0].variances)
        found = [np.eye(len(F), n)]
        for jacobian in self.jacobians[:-1]:
            F[:m] = np.c_[jacobian[:, :m], channels.entry(jacobian[:, m:])]
            P = F @ P @ F.T + process
            found.append(np.linalg.solve(P[:, :n, :n] + sensors, P[:, :n]).mT)
            P = P - found[-1] @ P[:, :n]
            P = (P + P.mT) / 2
        return found
