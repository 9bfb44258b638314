"""The margins of a whole loop: filter, target and law together.

The controller is linearised as it runs, by finite differences in its memory and its reading. So the
same few lines serve every kind, and nothing rests on what the design believed of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.frequency import Band, ClosedLoop, Feedback, Process
from koopilot.control.memory import Memory
from koopilot.control.observer import ExtendedKalman
from koopilot.control.signals import Sample
from koopilot.control.target import Target

DIFFERENCE_STEP = 1e-6
WARM_UP = 100  # samples for an extended filter's gain to settle
LARGEST = 100.0  # factor on the gain, and samples of delay
LAWS_OWN = ("integral", "smoothed", "model_error")  # what a law may keep in the memory


class Margins(NamedTuple):
    """The gain or the delay is changed at all the plant's inputs at once.

    Each margin is zero if the loop is unstable as it is, and infinite if no limit was found.
    """

    gain: float  # the factor by which the plant's gain may rise or fall
    delay: float  # the extra delay that it can bear, in samples
    peak_sensitivity: float


def margins(band: Band, process: Process, feedback: Feedback) -> Margins:
    if not (loop := ClosedLoop(band, process, feedback)).stable.item():
        return Margins(0.0, 0.0, np.inf)

    def stable(change: np.ndarray) -> np.ndarray:
        return ClosedLoop(band, process, feedback._replace(N=feedback.N * change)).stable

    def delayed(x: Array) -> np.ndarray:  # a part of a sample is a blend of two whole ones
        return stable((1 - x % 1 * band.difference) * band.z ** -np.floor(x))

    gain = 1 + _limit(lambda x: stable(1 + x) & stable(1 / (1 + x)), LARGEST)
    late = max(LARGEST, 2 * np.pi / _crossover(band, loop))
    return Margins(gain, _limit(delayed, late), loop.peak.item())


def linearised(controller: Controller, band: Band, rest: Target) -> Feedback:
    """About this steady state, with its outputs as the set point."""
    frame = controller.model.frame
    y, r, p = rest.state[: frame.n], rest.state[None, controller.watched], frame.settable
    held = Sample(y, applied=rest.input)
    memory = controller.remembering(controller.observer.knowing(rest.state), rest.input)
    for _ in range(WARM_UP if isinstance(controller.observer, ExtendedKalman) else 1):
        memory = controller.observe(memory, held)
    for _ in range(2):
        controller.decide(memory, r)
        memory = controller.observe(memory, held)

    def following(point: Array) -> Array:
        after = controller.observe(
            _from_vector(controller, memory, point), Sample(point[-frame.n :])
        )
        controller.decide(after, r)
        return _as_vector(controller, after)

    point = np.r_[_as_vector(controller, memory), y]
    jacobians = np.array(
        [following(point + step) for step in DIFFERENCE_STEP * np.eye(len(point))]
    ) - following(point)
    A, B = np.hsplit(np.nan_to_num(jacobians.T / DIFFERENCE_STEP), [-frame.n])
    # What never changes, as a drift that no sensor corrects, would only add poles at 1.
    changes = np.abs(np.c_[A - np.eye(len(A)), B]).max(axis=1) > DIFFERENCE_STEP
    live = changes | (np.arange(len(A)) < p)
    response, characteristic = band.response(
        A[live][:, live], B[live]
    )  # memory+ = A memory + B y, with v first
    N = -(response[:p] * band.z)[:, :, None]
    return Feedback(np.eye(p)[..., None, None] + 0j, N, N, characteristic)


def _parts(controller: Controller, memory: Memory) -> list[Array]:
    s, load, drift, _ = memory.estimate
    own = (getattr(memory, name) for name in LAWS_OWN)
    return [
        memory.v,
        s,
        load,
        drift[: controller.model.frame.order],
        *(x for x in own if x is not None),
    ]


def _as_vector(controller: Controller, memory: Memory) -> Array:
    return np.concatenate(_parts(controller, memory), axis=None)


def _from_vector(controller: Controller, like: Memory, point: Array) -> Memory:
    frame, memory = controller.model.frame, like.copy()
    v, s, load, drift, *own = np.split(point, np.cumsum([x.size for x in _parts(controller, like)]))
    drift = np.r_[drift, like.estimate.drift[len(drift) :]]
    memory.estimate = like.estimate._replace(state=s, load=load, drift=drift)
    memory.u, memory.v = frame.u_eq + frame.u_scale * v, v
    for name in LAWS_OWN:
        if (kept := getattr(like, name)) is not None:
            setattr(memory, name, own.pop(0).reshape(kept.shape))
    return memory


def _crossover(band: Band, loop: ClosedLoop) -> float:
    """About the highest frequency at which the loop still follows."""
    follows = np.abs(loop.T).max(axis=(0, 1, 2)) > 0.5
    return float(band.omega[follows].max(initial=1e-3))


def _limit(holds: Callable[[Array], np.ndarray], largest: float) -> float:
    """The x at which `holds` first fails as x grows from 0, to about 1%. It takes a column of x."""
    tried = np.r_[0, np.geomspace(0.02, largest, 50)]
    for _ in range(2):
        held = holds(tried[:, None])
        if held.all():
            return np.inf
        first = max(int(held.argmin()), 1)
        found, tried = tried[first - 1], np.linspace(tried[first - 1], tried[first], 21)
    return float(found)
