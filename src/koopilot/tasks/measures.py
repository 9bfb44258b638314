"""Figures of merit of a loop. Those of its transient count from when the set point last changed."""

import copy
import time
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.control.simulate import Loop
from koopilot.errors import InfeasibleError


def settling_time(deviations: Array, target: Array, mark: float) -> float:
    """Samples until all deviations (runs, samples, states) stay within the mark."""
    outside = np.asarray(~(np.abs(deviations[:, _last_change(target) :]) < mark).all(axis=(0, 2)))
    return np.inf if outside[-1] else float(np.flatnonzero(outside).max(initial=-1) + 1)


def overshoot(y: Array, target: Array, emphasis: Array) -> float:
    """How far an output passes its set point, as a share of the way it had to come.

    That way is the step in the set point or, without one, the output's largest distance from it.
    Of several runs and outputs, the one with the longest way by `emphasis` counts.
    """
    changed = _last_change(target)
    deviations = y[:, changed:] - target[changed:]
    if not np.isfinite(deviations).all():
        return np.inf
    ways = deviations if not changed else (target[changed - 1] - target[changed])[None, None]
    run, begin, i = np.unravel_index(np.argmax(np.abs(ways) * emphasis), ways.shape)
    way = ways[run, begin, i]
    return float(np.max(-deviations[run, begin:, i] / way, initial=0)) if way else 0.0


def step_time(controller: Any, loop: Loop, target: Array) -> float:
    """Median seconds for one `step`, over the start of the first run."""
    frame, times, controller = controller.model.frame, [], copy.copy(controller)
    controller.quiet = True
    for x, r in zip(loop.x[0, :50] + frame.x_eq, target, strict=False):
        given = (x, r + frame.x_eq[controller.track]) if len(controller.track) else (x,)
        if np.isfinite(x).all():
            began = time.perf_counter()
            try:
                controller.step(
                    *given,
                    disturbances=frame.u_eq[frame.settable :] if frame.disturbances else None,
                )
            except InfeasibleError:
                continue
            times.append(time.perf_counter() - began)
    return float(np.median(times))


def _last_change(target: Array) -> int:
    return int(np.flatnonzero(np.diff(target, axis=0).any(axis=1)).max(initial=-1) + 1)
