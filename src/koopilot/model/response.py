"""How a model behaves by itself: its poles at rest, and its responses to a step in each input."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from koopilot.checks import Array

if TYPE_CHECKING:
    from koopilot.model.model import Predictor

LEVELS = (0.2, 0.45, 0.7)  # of an input's range: the operating points
STEP = 0.1  # of that range
SHORTEST, LONGEST = 20, 2000


class StepResponse(NamedTuple):
    input: str
    level: float  # the input before the step; the others stay at the equilibrium
    size: float
    change: Array  # (steps + 1, n): the outputs, less what they would have been without the step


def spectral_radius(model: "Predictor") -> float:
    return float(np.abs(poles(model)).max())


def poles(model: "Predictor") -> np.ndarray:
    """Of the predictor at the equilibrium, the nearest to 1 first."""
    frame = model.frame
    steps, v = 1e-5 * np.diag(frame.s_scale), np.zeros((frame.m, frame.p))
    jacobians = (model.advance(steps, v) - model.advance(-steps, v)) / (
        2e-5 * frame.s_scale[:, None]
    )
    found = np.linalg.eigvals(np.nan_to_num(jacobians))
    return found[np.argsort(np.abs(found - 1))]


def step_responses(model: "Predictor") -> list[StepResponse]:
    """A stable model first comes to rest at each level. Any other starts from its equilibrium."""
    frame, rate = model.frame, np.log(max(spectral_radius(model), 1e-3))
    late = max(frame.dead_times, default=0)
    steps = int(np.clip((5 if rate < 0 else 2) / max(abs(rate), 1e-9), SHORTEST, LONGEST)) + late
    responses = []
    for i, (name, (low, high)) in enumerate(zip(frame.input_names, frame.u_range.T, strict=True)):
        stable, size = rate * LONGEST < -3, STEP * (high - low)
        levels = low + (high - low) * np.array(LEVELS) if stable else frame.u_eq[i : i + 1]
        held = np.zeros((len(levels), steps, frame.p))
        held[..., i] = levels[:, None] - frame.u_eq[i]
        rest = model.roll(np.zeros((len(levels), frame.m)), held)[:, -1 if stable else 0]
        with np.errstate(all="ignore"):
            change = model.roll(rest, held + size * np.eye(frame.p)[i]) - model.roll(rest, held)
        change = np.pad(change[..., : frame.n], ((0, 0), (1, 0), (0, 0)))
        responses += [
            StepResponse(name, float(a), size, b) for a, b in zip(levels, change, strict=True)
        ]
    return responses
