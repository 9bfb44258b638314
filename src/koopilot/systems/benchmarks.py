"""The paper's plants. Each is the right-hand side f(x, u); its protocol is in conf/system/."""

import numpy as np

from koopilot.checks import Array


def duffing(x: Array, u: Array) -> list[Array]:
    z, v = x
    return [v, -0.5 * v + z - 4 * z * z * z + u[0]]


def pendulum(x: Array, u: Array) -> list[Array]:
    z, v = x
    return [v, -np.sin(z) + u[0]]


def rtac(x: Array, u: Array, epsilon: float = 0.2, as_printed: bool = False) -> list[Array]:
    """The rotational/translational actuator of Bupp, Bernstein and Coppola.

    The paper prints the last equation without the factor ε cos z₃: `as_printed` selects that.
    """
    z1, z2, z3, z4, torque = x[0], x[1], x[2], x[3], u[0]
    e = epsilon * np.cos(z3)
    pull = epsilon * z4 * z4 * np.sin(z3) - z1
    reaction = pull if as_printed else e * pull
    mass = 1 - e * e
    return [z2, (pull - e * torque) / mass, z4, (torque - reaction) / mass]


def sine_map(x: Array, u: Array) -> list[Array]:
    """Example 1, in discrete time."""
    return [np.sin(x[0]) + u[0]]


def cosine_map(x: Array, u: Array, a: float, b: float) -> list[Array]:
    """Example 2, in discrete time. Its Jacobian at the origin is normal if a = b."""
    x1, x2 = x
    return [0.5 * x1 + a * x2 + np.cos(x1) - 1 + u[0] / 2, b * x1 + 0.2 * x2 + np.cos(x2) - 1]
