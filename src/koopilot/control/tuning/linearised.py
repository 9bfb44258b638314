"""An observer and a law at one operating point, as the `Feedback` that they make together.

With x = [s, d] the observer's estimate, every law but the paper's is, for small deviations,

    [s*, v*] = rest [entry d, r],      v - v* = -gain ([s, the last v] - [s*, v*]).
"""

import numpy as np

from koopilot.checks import Array
from koopilot.control import arguments
from koopilot.control.frequency import Band, Complex, Feedback, Resolvent, inverted, product
from koopilot.control.observer import steady_filter, with_disturbances
from koopilot.control.operating import OperatingPoint
from koopilot.control.regulator import feedback_gain, first_move, rest_map, terminal_cost
from koopilot.control.riccati import cost_to_go
from koopilot.control.settings import Settings
from koopilot.control.specification import Specification


def law_gain(spec: Specification, settings: Settings, point: OperatingPoint) -> Array:
    """`gain` above. Only NMPC designs anew at each point."""
    model, frame = spec.unitless, spec.model.frame
    m, p = point.B.shape
    A, B, lifting = point.A, point.B, np.eye(m)
    if spec.kind != "NMPC":
        jacobian = model.features.jacobian(point.rest.state, np.ones(m))
        A, B, lifting = model.A, model.B[:, :p], np.vstack([lifting, jacobian])
    if not spec.plans:
        Q, R = arguments.state_weights(frame, len(A), settings.Q, settings.R)
        gain = feedback_gain(A, B, cost_to_go(A, B, Q, R[:p, :p]), R[:p, :p])
        return np.c_[gain @ lifting, np.zeros((p, p))]
    Q, R = arguments.plan_weights(frame, spec.track, settings.Q, settings.R)
    R, C = R[:p, :p], np.eye(frame.n)[spec.track]
    terminal = np.zeros((len(A) + p,) * 2)
    if len(spec.track) <= p:
        terminal = terminal_cost(A, B, spec.track, Q, R, settings.preferred is not None)
    gain = first_move(A, B, C.T @ Q @ C, R, terminal, settings.steps, settings.moves)
    return np.c_[gain[:, :-p] @ lifting, gain[:, -p:] - np.eye(p)]


class Linearised:
    """`entry` is ∂s+/∂d."""

    def __init__(
        self, spec: Specification, band: Band, point: OperatingPoint, entry: Array
    ) -> None:
        (self.m, self.p), self.n = point.B.shape, entry.shape[1]
        self.band, self.F = band, with_disturbances(point.A, entry)
        rest = rest_map(point.A, point.B, spec.watched)
        self.rest = np.c_[rest[:, : self.m] @ entry, rest[:, self.m :]]
        # Any observer's response follows from one other's, by a change of rank n. F's own would do
        # in theory, but its integrators make that a difference of huge numbers.
        self.known = self.F @ steady_filter(self.F, 1e-2 * np.eye(len(self.F)), np.ones(self.n))[1]
        self.resolvent = Resolvent(band, self.F - self.known @ np.eye(self.n, len(self.F)))
        self.driven = self.resolvent(np.c_[self.known, np.pad(point.B, ((0, self.n), (0, 0)))])

    def feedback(self, gains: Array, filters: Array) -> Feedback:
        """For each law's gain (laws, p, m + p) with each observer's (observers, m + n, n)."""
        m, n, p, z = self.m, self.n, self.p, self.band.z
        on_target = (gains + np.eye(p, m + p, m)) @ self.rest
        on_estimate = np.concatenate([-gains[..., :m], on_target[..., :n]], axis=-1).swapaxes(0, 1)

        # Before a reading, x = driven [y, v] + changed e. After it, x gains L e.
        L = np.moveaxis(filters, 0, -1)
        changed = self.resolvent(np.tensordot(self.F, L, 1) - self.known[..., None])
        inverse, characteristic = inverted((np.eye(n) + changed[:n].T).T)
        unexplained = np.eye(n, n + p)[..., None] - self.driven[:n]
        innovation = product(inverse, unexplained[:, :, None])
        by_innovation = np.tensordot(on_estimate, changed + L[..., None], 1).swapaxes(1, 2)
        by_signals = np.tensordot(on_estimate, self.driven, 1).swapaxes(1, 2)[:, :, :, None]
        v: Complex = by_signals + product(by_innovation, innovation[:, :, None])

        def for_all(matrices: Array) -> Array:
            return np.moveaxis(matrices, 0, -1)[..., None, None]

        D = for_all(np.eye(p)[None]) + for_all(gains[..., m:]) / z - v[:, n:]
        F = for_all(on_target[..., n:]) + 0j
        return Feedback(D, -v[:, :n], F, characteristic * self.resolvent.characteristic)
