"""What the check can hold against a controller, and what to do about it."""

from typing import NamedTuple

from koopilot.control.controller import Controller
from koopilot.control.target import Target

RICHER_LOG = "The model is too uncertain: record a longer log, with larger steps"
WIDER_LIMITS = "Choose a set point that the limits can hold, or widen them"
GENTLER_REFERENCE = "Make the reference gentler there, or widen that limit"
NO_RESERVE = "The inputs have too little in reserve: make the reference gentler, or widen a limit"
SOFT_BOUNDS = "Relax the state bounds, or make them soft"


class Finding(NamedTuple):
    complaint: str
    remedy: str = ""  # none where the tuning is to blame: see `remedies`


def reason(complaint: str, remedy: str) -> str:
    return ". ".join(filter(None, [complaint, remedy]))


def at(controller: Controller, rest: Target) -> str:
    frame = controller.model.frame
    y = frame.x_eq + frame.x_scale * rest.state[: frame.n]
    return "at " + ", ".join(f"{frame.state_names[i]} = {y[i]:.4g}" for i in controller.watched)
