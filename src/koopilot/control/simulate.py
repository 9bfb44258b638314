"""Closed-loop runs from many starts at once, around a plant or around a model's predictor."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.memory import Memory
from koopilot.control.signals import Sample
from koopilot.control.substitute import OwnFleet, Substitute
from koopilot.errors import DataError

Advance = Callable[[Array, Array], Array]
RUNAWAY = 1e3  # standard deviations of the training data


@dataclass(frozen=True)
class Loop:
    """Measured from the equilibrium. A run that diverges is NaN from then on."""

    x: Array  # (runs, steps + 1, n)
    v: Array  # (runs, steps, p)
    notice: str = ""  # the controller's, at the end of the first run
    tripped: str = ""  # why, if it did in any run

    def cost(self, Q: Array, R: Array) -> Array:
        """Σ x'Qx + v'Rv of each run; infinite if it diverged."""
        x, v = self.x[:, :-1], self.v[..., : len(R)]
        total = ((x @ Q) * x).sum((1, 2)) + ((v @ R) * v).sum((1, 2))
        return np.where(np.isnan(self.x[:, -1, 0]), np.inf, total)


class Fleet:
    """One law with a memory for each of several plants. The controller's own is not touched."""

    def __init__(self, controller: Controller, runs: int, known: Array | None) -> None:
        self.controller, self.known = controller, known
        self.memories: list[Memory | None] = [None] * runs

    def inputs(self, y: Array, r: Array, alive: np.ndarray) -> Array:
        """For unitless rows of readings and of set points. NaN where the law refuses a reading."""
        if self.controller.law.takes_rows:
            return self._input(0, slice(None), y, r)
        u = np.full((len(y), self.controller.model.frame.p), np.nan)
        for run in np.flatnonzero(alive).tolist():
            with suppress(DataError):
                u[run] = self._input(run, run, y[run], r)
        return u

    def _input(self, slot: int, rows: int | slice, y: Array, r: Array) -> Array:
        law, memory = self.controller, self.memories[slot]
        if memory is None and self.known is not None:
            estimate = law.observer.knowing(self.known[rows])
            memory = law.remembering(estimate, np.zeros_like(estimate.load))
        else:
            memory = law.observe(memory, Sample(y))
        law.decide(memory, r)
        self.memories[slot] = memory
        return memory.u


def close_loop(
    controller: Controller,
    advance: Advance,
    starts: Array,
    steps: int,
    reference: Array | None = None,
    noise: Array | None = None,
    *,
    known: bool = False,
    preview: bool = True,
) -> Loop:
    """Run plants from their states `starts`, rows that begin with the outputs.

    `advance(states, v)` gives the next ones. All are measured from the model's equilibrium.
    reference: one row, or a row for every sample with enough to spare for an MPC's preview.
    noise: (steps + 1, runs, n), added to what the controller measures.
    known: whether the starts are the model's own states, and the controller is told them.
    preview: whether the controller is shown the set points to come.
    """
    frame, runs, watched = controller.model.frame, len(starts), controller.watched
    fleet: Fleet | OwnFleet
    if isinstance(controller, Substitute):
        fleet = controller.fleet(runs)
    else:
        fleet = Fleet(controller, runs, starts / frame.s_scale if known else None)
    reference = (np.zeros((1, 1)) if reference is None else reference) / frame.x_scale[watched]
    noise = np.zeros((steps + 1, 1, frame.n)) if noise is None else noise
    x, v = np.full((steps + 1, runs, frame.n), np.nan), np.full((steps, runs, frame.p), np.nan)
    s, alive, lived = starts, np.ones(runs, bool), np.zeros(runs, int)
    x[0], limit, goal = s[:, : frame.n], RUNAWAY * frame.x_scale, np.zeros(frame.n)
    with np.errstate(all="ignore"):
        for k in range(steps):
            rows = slice(k + 1, k + 2 + controller.horizon) if preview else slice(k, k + 1)
            r = reference[rows] if len(reference) > 1 else reference
            v[k] = fleet.inputs((x[k] + noise[k]) / frame.x_scale, r, alive) - frame.u_eq
            s = advance(s, v[k])
            alive &= (np.abs(s[:, : frame.n]) < limit).all(axis=1) & np.isfinite(v[k]).all(axis=1)
            lived += alive
            if not alive.all():
                if not alive.any():
                    break
                s = np.where(alive[:, None], s, 0)
            x[k + 1] = s[:, : frame.n]
            if frame.turns:
                goal[watched] = r[0] * frame.x_scale[watched]
                x[k + 1] = frame.nearest_turn(x[k + 1], goal)
    over = np.arange(steps + 1)[:, None] > lived
    x[over], v[over[:-1]] = np.nan, np.nan
    trips = [one.tripped for one in fleet.memories if one]
    notice = controller.notice_in(fleet.memories[0])
    return Loop(x.swapaxes(0, 1), v.swapaxes(0, 1), notice, max(trips, default=""))


def settling_steps(controller: Controller) -> int:
    """A run long enough for the slowest designed mode to shrink by e⁻¹², within reason."""
    rate = -np.log(np.clip(np.nan_to_num(controller.spectral_radius), 0.1, 1 - 1e-9))
    return int(np.clip(12 / rate, 200, 3000))
