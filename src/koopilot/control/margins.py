"""Gain and delay margins of a whole loop: filter, target and law together.

The controller is linearised as it runs, by nudging its memory and its reading, so the same few
lines serve every kind. The gain or the delay is changed at all the plant's inputs at once.
"""

from collections.abc import Callable

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller, Memory
from koopilot.control.target import Target

NUDGE = 1e-4
WARM_UP = 100  # samples for a filter's gain to settle
UNSTABLE = 1 + 1e-5  # a spare input or an unused disturbance leaves a harmless pole at 1
LARGEST_GAIN, LONGEST_DELAY = 100.0, 100.0


def margins(controller: Controller, r: Array, rest: Target) -> tuple[float, float]:
    """At the steady state `rest` of the unitless set point r.

    Returns the factor by which the plant's gain may rise or fall, and the extra delay in samples.
    Each is zero if the loop is unstable as it is, and infinite if no limit was found.
    """
    m, n, p = len(rest.state), controller.model.frame.n, len(rest.input)
    A, B = np.hsplit(controller.unitless.jacobian(rest.state, rest.input), [m])
    on_memory, on_reading = np.hsplit(_linearised(controller, r, rest), [-n])
    law = np.c_[on_reading @ np.eye(n, m), on_memory]  # [s, memory] -> the next memory, v first

    def stable(gain: float, delay: float) -> bool:
        lag, size = int(delay), law.shape[1]
        state = np.eye(size + (lag + 1) * p)  # [s, memory, the inputs before]
        memory = law @ state[:size]
        inputs = np.vstack([memory[:p], state[size:]]).reshape(lag + 2, p, -1)
        acting = (1 + lag - delay) * inputs[lag] + (delay - lag) * inputs[lag + 1]
        closed = np.vstack([A @ state[:m] + gain * B @ acting, memory, *inputs[:-1]])
        return bool(np.abs(np.linalg.eigvals(closed)).max() < UNSTABLE)

    if not np.isfinite(law).all() or not stable(1, 0):
        return 0.0, 0.0
    gain = _limit(lambda x: stable(1 + x, 0) and stable(1 / (1 + x), 0), LARGEST_GAIN)
    return 1 + gain, _limit(lambda x: stable(1, x), LONGEST_DELAY)


def _linearised(controller: Controller, r: Array, rest: Target) -> Array:
    """∂(next memory) / ∂[memory, reading]."""
    frame = controller.model.frame
    y, u = rest.state[: frame.n], frame.u_eq + frame.u_scale * rest.input
    memory = controller.act(controller.observe(None, y, applied=u), r[None])
    for _ in range(WARM_UP if controller.filter else 2):
        memory = controller.act(controller.observe(memory, y, applied=u), r[None])

    def parts(memory: Memory) -> list[Array]:
        return [memory.v, *memory.estimate[:3], *([] if memory.carry is None else [memory.carry])]

    def following(point: Array) -> Array:
        v, s, load, drift, *carry, reading = np.split(point, edges)
        nudged = memory._replace(
            estimate=memory.estimate._replace(state=s, load=load, drift=drift),
            u=frame.u_eq + frame.u_scale * v,
            v=v,
            carry=None if memory.carry is None else carry[0].reshape(memory.carry.shape),
        )
        after = controller.act(controller.observe(nudged, reading), r[None])
        return np.concatenate(parts(after), axis=None)

    edges = np.cumsum([part.size for part in parts(memory)])
    point = np.concatenate([*parts(memory), y], axis=None)
    nudges = NUDGE * np.eye(len(point))
    return np.array([following(point + e) - following(point - e) for e in nudges]).T / (2 * NUDGE)


def _limit(holds: Callable[[float], bool], largest: float) -> float:
    """The x at which `holds` first fails as x grows from 0, to about 1%."""
    low, high = 0.0, 0.1
    while holds(high):
        if high > largest:
            return np.inf
        low, high = high, 1.5 * high
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
