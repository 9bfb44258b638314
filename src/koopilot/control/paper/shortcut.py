"""The paper's MPC step in one matrix product, for a model whose state is its measurement.

Between the basis functions and the QP everything is affine, so it is multiplied out beforehand.
That saves no arithmetic worth the name, but most of a step's time is the cost of calling NumPy.
"""

from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.control.memory import Memory
from koopilot.control.mpc.backends import CondensedBackend
from koopilot.control.observer import Estimate
from koopilot.control.qp import TOLERANCE
from koopilot.control.settings import Settings
from koopilot.control.signals import is_array
from koopilot.control.specification import Specification

ONE = np.ones(1)
SANE = 1e20  # larger signals take the ordinary way, which knows what to refuse


class Shortcut:
    """Each quantity of the ordinary step is written as a matrix on

        [x, the basis functions, the last v, the last z and d, 1, r].

    Stacked, they give the input, the plan's `given`, and how far the unconstrained plan is past
    each bound. If it is past none, that is the step.
    """

    def __init__(self, spec: Specification, settings: Settings, backend: CondensedBackend) -> None:
        model, frame, g = spec.unitless, spec.model.frame, spec.unitless.features
        self.backend, self.basis, self.limits = backend, spec.model.features.basis, spec.limits
        self.x_eq, gain = frame.x_eq, settings.error_gain
        size, count, steps = len(model.A), len(spec.track), settings.steps
        ahead, remembered = np.tile(spec.track, steps), size * (gain > 0)

        lengths = [frame.n, len(g.V), frame.p, remembered, remembered, 1, len(ahead)]
        x, basis, last, z_before, d, one, r = np.split(
            np.eye(sum(lengths)), np.cumsum(lengths[:-1])
        )
        s = (x - frame.x_eq[:, None] * one) / frame.x_scale[:, None]
        z = np.vstack([s, g.V.T @ basis + g.L.T @ s + g.c[:, None] * one])
        d = d + gain * (z - model.A @ z_before - model.B @ last - d) if gain else 0 * z
        r = (r - frame.x_eq[ahead, None] * one) / frame.x_scale[ahead, None]
        given = np.vstack([z, last, d, r])
        planned, rows = np.vsplit(backend.free @ given, [backend.count])
        v = planned[size:]
        u = frame.u_eq[:, None] * one + frame.u_scale[:, None] * v
        low, high = (np.clip(side, -SANE, SANE)[:, None] * one for side in backend.limits[:2])
        signals = np.vstack([z, r]) / SANE
        sanity = np.vstack([signals - one, -signals - one])
        parts = [u, v, given, np.vstack([z, d])[: 2 * remembered], sanity, low - rows, rows - high]

        edges = np.cumsum([0, *map(len, parts)])
        self.u, self.v, self.given, self.error, self.sanity, self.low, self.high = map(
            slice, edges, edges[1:]
        )
        self.breaches = slice(self.sanity.start, None)
        whole, first = np.vstack(parts), sum(lengths[:-1])
        held = whole[:, first:].reshape(len(whole), steps, -1).sum(axis=1)
        self.shapes = {(count,), (1, count), (steps, count), (steps,) if count == 1 else (count,)}
        self.matrices = {len(ahead): whole, count: np.c_[whole[:, :first], held]}

    def step(self, before: Memory, x: Any, r: Any) -> Memory | None:
        """For one set point or a whole preview. None leaves the step to the ordinary way."""
        r = np.array([r]) if isinstance(r, float) else r
        plain = type(r) is np.ndarray and r.dtype.kind == "f" and r.shape in self.shapes
        if not (plain and is_array(x, self.x_eq.shape)):
            return None
        error = before.model_error
        past = (before.v,) if error is None else (before.v, error.ravel())
        answer = self.matrices[r.size].dot(
            np.concatenate([x, self.basis(x - self.x_eq), *past, ONE, r.ravel()])
        )
        u, v, breaches, excess = answer[self.u], answer[self.v], answer[self.breaches], 0.0
        if not breaches[breaches.argmax()] < -TOLERANCE:  # NaN comes this way too
            if not (sanity := answer[self.sanity])[sanity.argmax()] < 0:
                return None
            if (found := self.backend.correction(answer[self.low], -answer[self.high])) is None:
                return None
            (u, v), excess = self.limits.clip(v + found[0][-len(v) :], before.u), found[1]
        given: Array = answer[self.given]
        s = given[: len(x)]
        memory = Memory(Estimate(s, before.estimate.load, before.estimate.drift), u, v, s)
        memory.given, memory.violation = given, excess
        if error is not None:
            memory.model_error = answer[self.error].reshape(2, -1)
        return memory
