"""Closed-loop runs from many starts at once, around a plant or around a model's predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller

Advance = Callable[[Array, Array], Array]
RUNAWAY = 1e3  # standard deviations of the training data


@dataclass(frozen=True)
class Loop:
    """Measured from the equilibrium. A run that diverges is NaN from then on."""

    x: Array  # (runs, steps + 1, n)
    v: Array  # (runs, steps, p)

    def cost(self, Q: Array, R: Array) -> Array:
        """Σ x'Qx + v'Rv of each run; infinite if it diverged."""
        x = self.x[:, :-1]
        total = ((x @ Q) * x).sum((1, 2)) + ((self.v @ R) * self.v).sum((1, 2))
        return np.where(np.isnan(self.x[:, -1, 0]), np.inf, total)


def close_loop(
    controller: Controller,
    advance: Advance,
    starts: Array,
    steps: int,
    reference: Array | None = None,
    noise: Array | None = None,
) -> Loop:
    """Run from delay states `starts`. `advance(s, v)` gives the next ones.

    `reference` is one row, or a row for every sample with enough to spare for an MPC's preview.
    `noise` (steps + 1, runs, n) is added to what the controller measures.
    """
    frame, runs = controller.model.frame, len(starts)
    law, preview = controller.fleet(runs), getattr(controller, "horizon", 0) + 1
    reference = frame.x_eq[None, controller.watched] + (0 if reference is None else reference)
    noise = np.zeros((steps + 1, 1, frame.n)) if noise is None else noise
    x, v = np.full((steps + 1, runs, frame.n), np.nan), np.full((steps, runs, frame.p), np.nan)
    s, seen = starts, starts + frame.stack(noise[0], np.zeros(frame.p))
    x[0], lived, limit = s[:, : frame.n], np.zeros(runs, int), RUNAWAY * frame.x_scale
    alive = np.ones(runs, bool)
    with np.errstate(all="ignore"):
        for k in range(steps):
            r = reference[k + 1 : k + 1 + preview] if len(reference) > 1 else reference
            v[k] = law(seen, r.ravel()) - frame.u_eq
            s = advance(s, v[k])
            alive &= (np.abs(s[:, : frame.n]) < limit).all(axis=1)
            lived += alive
            if not alive.all():
                if not alive.any():
                    break
                s = np.where(alive[:, None], s, 0)
            x[k + 1] = s[:, : frame.n]
            seen = frame.shift(seen, x[k + 1] + noise[k + 1], v[k])
    over = np.arange(steps + 1)[:, None] > lived
    x[over], v[over[:-1]] = np.nan, np.nan
    return Loop(x.swapaxes(0, 1), v.swapaxes(0, 1))


def settling_steps(controller: Controller) -> int:
    """A run long enough for the slowest designed mode to shrink by e⁻¹², within reason."""
    rate = -np.log(np.clip(controller.spectral_radius, 0.1, 1 - 1e-9))
    return int(np.clip(12 / rate, 200, 3000))
