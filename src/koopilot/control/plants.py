"""The plants that a design must suit: the model, its posterior samples, and a wrong gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopilot.checks import Array
from koopilot.control.target import rest_at
from koopilot.model.frame import Frame
from koopilot.model.model import Model


class Plausible(NamedTuple):
    """A plant, seen from the `frame` of the model that the controller has.

    Its state is a row [outputs, its own state]. Those and the inputs are in the plant's units, and
    are measured from that frame's equilibrium. The `gain` multiplies the inputs' distance from the
    `pivot`.
    """

    name: str
    frame: Frame
    model: Model
    gain: Array | float = 1.0
    pivot: Array | float = 0.0

    def at_rest(self, y: Array) -> Array:
        """The state nearest to rest at the outputs y."""
        own = self.model.frame
        y = (y + self.frame.x_eq - own.x_eq) / own.x_scale
        return self.showing(rest_at(self.model.unitless, np.arange(own.n), y).state * own.s_scale)

    def at(self, y: Array) -> Array:
        """The state with just these outputs, and the rest of it as at rest."""
        s = self.at_rest(y)[self.frame.n :]
        s[: len(y)] = y + self.frame.x_eq - self.model.frame.x_eq
        return self.showing(s)

    def advance(self, state: Array, v: Array) -> Array:
        v = self.pivot + self.gain * (v - self.pivot) + self.frame.u_eq - self.model.frame.u_eq
        return self.showing(self.model.advance(state[..., self.frame.n :], v))

    def showing(self, s: Array) -> Array:
        y = s[..., : self.frame.n] + self.model.frame.x_eq - self.frame.x_eq
        return np.concatenate([y, s], axis=-1)


def plausible_plants(model: Model, gains: Sequence[float], pivot: Array) -> list[Plausible]:
    """The model, then the model with each of these gains, and then its posterior samples."""
    frame, settable = model.frame, np.arange(model.frame.p) < model.frame.settable
    plants = [Plausible("on the model", frame, model)]
    for gain in gains:
        name = f"with {abs(gain - 1):.0%} {'more' if gain > 1 else 'less'} gain"
        plants.append(Plausible(name, frame, model, np.where(settable, gain, 1), pivot))
    for k, sample in enumerate(model.posterior_samples):
        name = f"on a {'further' if k else 'second'} fit of the data"
        plants.append(Plausible(name, frame, sample))
    return plants
