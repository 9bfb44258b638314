"""Vetting a controller with the model alone, before it meets the plant.

A design can be stable on the lifted linear model and still fail, because that model lets the
features drift away from the state they belong to. The re-lifting predictor does not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from koopilot import checks
from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.loop import Loop, close_loop, settling_steps
from koopilot.errors import SettingError

TOLERANCE = 0.05  # standard deviations of the training data


@dataclass(frozen=True)
class Verdict:
    """Excursions say how far the loop leaves the training data, in widths of the data's range."""

    passed: bool
    settled_share: float
    peak_input: float
    state_excursion: float
    input_excursion: float


def preflight(
    controller: Controller,
    r: ArrayLike | None = None,
    *,
    starts: ArrayLike | None = None,
    steps: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Verdict:
    """Close the loop around the model's predictor. The controller's memory is not touched.

    Runs begin at states drawn from the training data, or at rest at `starts`. One has settled if,
    over its last tenth, the state (for a servo or MPC: the tracked outputs) stays within
    `tolerance` of the equilibrium (or of the set point r).
    """
    model, frame = controller.model, controller.model.frame
    steps = settling_steps(controller) if steps is None else steps
    checks.whole("steps", steps, 1)
    watched = controller.watched
    target = np.zeros(len(watched))
    if r is not None:
        if not len(controller.track):
            raise SettingError("An LQR has no set point: leave r out.")
        target = checks.vector("r", r, len(watched)) - frame.x_eq[watched]
    band = TOLERANCE * frame.x_scale[watched] if tolerance is None else tolerance
    s = frame.starts
    if starts is not None:
        x = np.array([checks.vector("A start", row, frame.n) for row in np.atleast_2d(starts)])
        s = frame.stack(x - frame.x_eq, np.zeros(frame.p))

    loop = close_loop(controller, model.advance, s, steps, target[None])
    misses = np.abs(loop.x[:, -max(steps // 10, 1) :, watched] - target)
    settled = (misses < checks.vector("tolerance", band, len(watched))).all(axis=(1, 2))
    return verdict(controller, loop, np.asarray(settled))


def verdict(controller: Controller, loop: Loop, settled: np.ndarray) -> Verdict:
    frame = controller.model.frame
    u = loop.v + frame.u_eq
    return Verdict(
        passed=bool(settled.all()),
        settled_share=float(settled.mean()),
        peak_input=float(np.fmax.reduce(np.abs(u), axis=None, initial=0)),
        state_excursion=_excursion(loop.x + frame.x_eq, frame.x_range),
        input_excursion=_excursion(u, frame.u_range),
    )


def _excursion(values: Array, seen: Array) -> float:
    beyond = np.maximum(seen[0] - values, values - seen[1]) / (seen[1] - seen[0])
    return float(np.fmax.reduce(beyond, axis=None, initial=0))
