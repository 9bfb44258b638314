"""The paper's MPC step in one matrix product, for a model whose state is its measurement.

Between the basis functions and the QP everything is affine, so it is multiplied out beforehand.
That saves no arithmetic worth the name, but most of a step's time is the cost of calling NumPy.
"""

from typing import TYPE_CHECKING

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Memory
from koopilot.control.mpc.backends import CondensedBackend
from koopilot.control.observers import Estimate
from koopilot.control.qp import TOLERANCE

if TYPE_CHECKING:
    from koopilot.control.mpc.linear import MPC

ONE = np.ones(1)
SANE = 1e20  # larger signals take the ordinary way, which knows what to refuse


class Shortcut:
    def __init__(self, mpc: "MPC", backend: CondensedBackend) -> None:
        model, frame, g = mpc.unitless, mpc.model.frame, mpc.unitless.features
        self.backend, self.basis = backend, mpc.model.features.basis
        self.carries = mpc.offset_gain > 0
        self.x_eq, self.u_scale = frame.x_eq, frame.u_scale
        size, ahead = len(model.A), np.tile(mpc.track, mpc.design.steps)

        # Each quantity is a matrix on [x, basis, the last v, the last z and d, 1, r].
        carried = size * self.carries
        lengths = [frame.n, len(g.V), frame.p, carried, carried, 1, len(ahead)]
        x, basis, v, z_before, d, one, r = np.split(np.eye(sum(lengths)), np.cumsum(lengths[:-1]))
        s = (x - frame.x_eq[:, None] * one) / frame.x_scale[:, None]
        z = np.vstack([s, g.V.T @ basis + g.L.T @ s + g.c[:, None] * one])
        missed = z - model.A @ z_before - model.B @ v if self.carries else 0 * z
        d = d + mpc.offset_gain * (missed - d) if self.carries else missed
        r = (r - frame.x_eq[ahead, None] * one) / frame.x_scale[ahead, None]
        planned, rows = np.vsplit(backend.free @ np.vstack([z, v, d, r]), [backend.count])
        v = planned[size:]
        u = frame.u_eq[:, None] * one + frame.u_scale[:, None] * v
        low, high = (np.clip(side, -SANE, SANE)[:, None] * one for side in backend.limits[:2])
        signals = np.vstack([z, r]) / SANE
        parts = [u, v, z, d, signals - one, -signals - one, low - rows, rows - high]

        edges = np.cumsum([0, *map(len, parts)])
        self.u, self.v, z_at, d_at, _, _, self.low, self.high = map(slice, edges, edges[1:])
        self.s, self.carry = slice(z_at.start, z_at.start + frame.n), slice(z_at.start, d_at.stop)
        self.sanity, self.breaches = slice(d_at.stop, self.low.start), slice(d_at.stop, None)
        whole, first = np.vstack(parts), sum(lengths[:-1])
        held = whole[:, first:].reshape(len(whole), mpc.design.steps, -1).sum(axis=1)
        count, steps = len(mpc.track), mpc.design.steps
        self.shapes = {(count,), (1, count), (steps, count), (steps,) if count == 1 else (count,)}
        self.matrices = {len(ahead): whole, len(mpc.track): np.c_[whole[:, :first], held]}

    def step(self, mpc: "MPC", memory: Memory, x: Array, r: Array) -> Memory | None:
        """For one set point or a whole preview. None leaves the step to the ordinary way."""
        past = (memory.v, memory.carry.ravel()) if memory.carry is not None else (memory.v,)
        answer = self.matrices[r.size].dot(
            np.concatenate([x, self.basis(x - self.x_eq), *past, ONE, r.ravel()])
        )
        u, v, breaches, excess = answer[self.u], answer[self.v], answer[self.breaches], 0.0
        if not breaches[breaches.argmax()] < -TOLERANCE:  # NaN comes this way too
            if not (sanity := answer[self.sanity])[sanity.argmax()] < 0:
                return None
            found = self.backend.correction(answer[self.low], -answer[self.high])
            if found is None:
                return None
            v, excess = v + found[0][-len(v) :], found[1]
            u, v = mpc.within_limits(v, memory.u)
        carry = answer[self.carry].reshape(2, -1) if self.carries else None
        estimate = Estimate(answer[self.s], memory.estimate.load, memory.estimate.drift)
        return Memory(estimate, u, v, carry, None, None, None, excess)
