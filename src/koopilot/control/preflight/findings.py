"""What the check can hold against a controller, and what to do about it."""

from typing import NamedTuple

from koopilot.control.controller import Controller
from koopilot.control.target import Target

LOWER_SPEED = "Lower `speed`, and leave the weights and the filter to the design"
RAISE_SPEED = "Raise `speed`, and leave the weights, the filter and `offset_free` to the design"
RICHER_LOG = "The log leaves the plant in doubt: record a longer one, with larger steps"
NONLINEAR = "The plant changes too much across its range for this law: try NMPC, or a linear model"
WIDER_LIMITS = "Choose a set point that the limits can hold, or widen them"
GENTLER_REFERENCE = "Make the reference gentler there, or widen that limit"
NO_RESERVE = "The inputs have too little in reserve: make the reference gentler, or widen a limit"
SOFT_BOUNDS = "Relax the state bounds, or make them soft"


class Finding(NamedTuple):
    complaint: str
    remedy: str


def at(controller: Controller, rest: Target) -> str:
    frame = controller.model.frame
    y = frame.x_eq + frame.x_scale * rest.state[: frame.n]
    return "at " + ", ".join(f"{frame.state_names[i]} = {y[i]:.4g}" for i in controller.watched)
