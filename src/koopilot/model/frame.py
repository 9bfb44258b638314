"""What a model knows of its plant besides the dynamics: origin, structure and the data's extent."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopilot.checks import Array, Index
from koopilot.data import angles
from koopilot.data.angles import Turn


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates of a model, in the plant's units.

    Inside Koopilot, s is the state and v the input, both measured from the equilibrium. The state
    is [outputs, hidden states, earlier outputs, earlier inputs]. The first two parts are learned,
    and the others only shift along. A model has delays, or else hidden states and dead times.
    """

    dt: float
    delays: int
    feedthrough: bool
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    x_eq: Array
    u_eq: Array
    x_scale: Array  # standard deviations in the training data
    u_scale: Array
    x_range: Array  # rows: smallest and largest seen in training
    u_range: Array
    starts: Array  # a sample of the training states s
    hidden: int = 0  # such states have a standard deviation of about 1
    dead_times: tuple[int, ...] = ()  # in samples, for each input; or none at all
    feedthrough_found: bool = False  # by the learner, so the user does not expect it
    delays_found: bool = False  # likewise
    turns: tuple[Turn, ...] = ()  # the outputs that are angles
    unwrapped: tuple[int, ...] = ()  # those of them that count whole turns in the log
    disturbances: int = 0  # the last so many inputs are measured, but cannot be set

    @cached_property
    def n(self) -> int:
        return len(self.x_eq)

    @cached_property
    def p(self) -> int:
        return len(self.u_eq)

    @cached_property
    def settable(self) -> int:
        """The number of inputs that a controller can set."""
        return self.p - self.disturbances

    @cached_property
    def order(self) -> int:
        """The number of learned entries of s."""
        return self.n + self.hidden

    @cached_property
    def m(self) -> int:
        """The length of s."""
        return self.order + self.delays * self.n + len(self.stored_inputs)

    @cached_property
    def stored_inputs(self) -> Index:
        """(age, input) of each earlier input in s, the youngest first."""
        kept = self.dead_times or (self.delays,) * self.p
        pairs = [(age, i) for i, count in enumerate(kept) for age in range(1, count + 1)]
        return np.array(sorted(pairs), int).reshape(-1, 2)

    @cached_property
    def s_scale(self) -> Array:
        return self.stack(np.r_[self.x_scale, np.ones(self.hidden)], self.u_scale)

    def stack(self, x: Array, u: Array) -> Array:
        """The state of a plant that has been at x under u all along.

        x holds the outputs, and the hidden states if those are not zero.
        """
        hidden = np.zeros((*x.shape[:-1], self.order - x.shape[-1]))
        u = np.broadcast_to(u, (*x.shape[:-1], self.p))[..., self.stored_inputs[:, 1]]
        return np.concatenate([x, hidden, *[x] * self.delays, u], axis=-1)

    def shift(self, s: Array, x: Array, v: Array) -> Array:
        """The state after s, given the input applied and the learned entries x that followed."""
        if self.m == self.order:
            return x
        return np.concatenate([x, s, v], axis=-1).take(self._shifted, axis=-1)

    def shift_matrix(self) -> Array:
        """[A B] on [s, v] of the plant x+ = x: the rows that delays add to every model."""
        s, v = np.hsplit(np.eye(self.m + self.p), [self.m])
        return self.shift(s, s[:, : self.order], v).T.copy()

    def input_place(self, i: int, age: int) -> int:
        """Where in [s, v] input i of `age` samples ago is."""
        if not age:
            return self.m + i
        return self.m - len(self.stored_inputs) + self.stored_inputs.tolist().index([age, i])

    @cached_property
    def _shifted(self) -> Index:
        inputs = [self.input_place(i, age - 1) for age, i in self.stored_inputs.tolist()]
        kept = np.array([*range(self.n * self.delays), *inputs], int)
        return np.r_[: self.order, self.order + kept]

    def nearest_turn(self, x: Array, near: Array) -> Array:
        """The outputs x, with each angle moved by whole turns to lie nearest to `near`."""
        x = x.copy() if self.turns else x
        for i, _, period in self.turns:
            x[..., i] -= period * np.round((x[..., i] - near[..., i]) / period)
        return x

    def wrapped(self, x: Array) -> Array:
        """Outputs in the plant's units, with angles wrapped as the log had them."""
        turns = tuple(turn for turn in self.turns if turn[0] not in self.unwrapped)
        return angles.wrapped(x, turns) if turns else x

    def unitless(self) -> "Frame":
        """Centred on the equilibrium, and in units of the data's standard deviation."""
        origin, scale = self.x_eq.tolist(), self.x_scale.tolist()
        return replace(
            self,
            x_eq=np.zeros(self.n),
            u_eq=np.zeros(self.p),
            x_scale=np.ones(self.n),
            u_scale=np.ones(self.p),
            x_range=(self.x_range - self.x_eq) / self.x_scale,
            u_range=(self.u_range - self.u_eq) / self.u_scale,
            starts=self.starts / self.s_scale,
            turns=tuple((i, (a - origin[i]) / scale[i], b / scale[i]) for i, a, b in self.turns),
        )

    def moved(self, dx: Array, du: Array) -> "Frame":
        starts = self.starts - self.stack(dx, du)
        return replace(self, x_eq=self.x_eq + dx[: self.n], u_eq=self.u_eq + du, starts=starts)
