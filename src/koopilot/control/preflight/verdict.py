"""What the pre-flight check returns."""

from dataclasses import dataclass

import numpy as np

from koopilot.checks import Array
from koopilot.control.controller import Controller
from koopilot.control.simulate import Loop

TOLERANCE = 0.05  # standard deviations of the training data


@dataclass(frozen=True)
class Verdict:
    """
    state_excursion, input_excursion: how far the loop leaves the data, in widths of its range.
    gain_margin: the factor by which the plant's gain may rise or fall before the loop is unstable.
    delay_margin: the extra delay that it can bear, in the data's unit of time.
    chatter: the RMS change of an input in a sample once settled, as a share of its range.
    peak_sensitivity: the largest gain of the sensitivity and of its complement.
    reason: why it did not pass, ending with the `remedy` if there is one.

    The margins are the worst across the range of set points. Along a reference they are NaN.
    """

    passed: bool
    settled_share: float
    peak_input: float
    state_excursion: float
    input_excursion: float
    gain_margin: float = np.nan
    delay_margin: float = np.nan
    chatter: float = np.nan
    reason: str = ""
    peak_sensitivity: float = np.nan
    remedy: str = ""

    @property
    def complaint(self) -> str:
        """The reason without the remedy."""
        return self.reason.removesuffix(f". {self.remedy}")


def peak_input(controller: Controller, loop: Loop) -> float:
    u = loop.v + controller.model.frame.u_eq
    return float(np.fmax.reduce(np.abs(u), axis=None, initial=0))


def excursion(values: Array, seen: Array) -> float:
    beyond = np.maximum(seen[0] - values, values - seen[1]) / (seen[1] - seen[0])
    return float(np.fmax.reduce(beyond, axis=None, initial=0))
