"""What a model knows of its plant besides the dynamics: origin, delays and the data's extent."""

from dataclasses import dataclass, replace

import numpy as np

from koopilot.checks import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates of a model, in the plant's units.

    Inside Koopilot, s is the delay state and v the input, both measured from the equilibrium.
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

    @property
    def n(self) -> int:
        return len(self.x_eq)

    @property
    def p(self) -> int:
        return len(self.u_eq)

    @property
    def m(self) -> int:
        """The length of s."""
        return self.n + self.delays * (self.n + self.p)

    @property
    def s_scale(self) -> Array:
        return self.stack(self.x_scale, self.u_scale)

    def stack(self, x: Array, u: Array) -> Array:
        """The delay state of a plant that has been at x under u all along."""
        u = np.broadcast_to(u, (*x.shape[:-1], self.p))
        return np.concatenate([x] * (self.delays + 1) + [u] * self.delays, axis=-1)

    def shift(self, s: Array, x: Array, v: Array) -> Array:
        """The delay state after s, given the input applied and the output that followed."""
        if not self.delays:
            return x
        outputs, inputs = self.n * self.delays, self.n * (self.delays + 1)
        return np.concatenate([x, s[..., :outputs], v, s[..., inputs : self.m - self.p]], axis=-1)

    def shift_matrix(self) -> Array:
        """[A B] on [s, v] of the plant x+ = x: the rows that delays add to every model."""
        s, v = np.hsplit(np.eye(self.m + self.p), [self.m])
        return self.shift(s, s[:, : self.n], v).T.copy()

    def unitless(self) -> "Frame":
        """Centred on the equilibrium, and in units of the data's spread."""
        return replace(
            self,
            x_eq=np.zeros(self.n),
            u_eq=np.zeros(self.p),
            x_scale=np.ones(self.n),
            u_scale=np.ones(self.p),
            x_range=(self.x_range - self.x_eq) / self.x_scale,
            u_range=(self.u_range - self.u_eq) / self.u_scale,
            starts=self.starts / self.s_scale,
        )

    def moved(self, dx: Array, du: Array) -> "Frame":
        starts = self.starts - self.stack(dx, du)
        return replace(self, x_eq=self.x_eq + dx, u_eq=self.u_eq + du, starts=starts)
