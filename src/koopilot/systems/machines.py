"""Nonlinear machines that follow a path, in SI units, and their references, as functions of time.

Their sensors, limits and training runs are set in conf/system/.
"""

import numpy as np

from koopilot.checks import Array

G = 9.81


def quadrotor(x: Array, u: Array, mass: float = 0.6, drag: float = 0.1) -> list[Array]:
    """In a vertical plane, under the thrusts of its left and its right rotor."""
    _, _, tilt, across, up, spin = x
    thrust, arm, inertia = u[0] + u[1], 0.15, 0.009
    return [
        across,
        up,
        spin,
        (-thrust * np.sin(tilt) - drag * across) / mass,
        (thrust * np.cos(tilt) - drag * up) / mass - G,
        arm * (u[1] - u[0]) / inertia,
    ]


def car(x: Array, u: Array, wheelbase: float = 0.3) -> list[Array]:
    """The kinematic bicycle, at its rear axle, under an acceleration and a steering angle."""
    _, _, heading, speed = x
    turning = speed * np.tan(u[1]) / wheelbase
    return [speed * np.cos(heading), speed * np.sin(heading), turning, u[0] - 0.1 * speed]


def arm(x: Array, u: Array, payload: float = 0.6) -> list[Array]:
    """Two links with a mass at the end of each, under two torques. At zero they hang down."""
    shoulder, elbow, shoulder_speed, elbow_speed = x
    first, second, at_elbow, friction = 0.45, 0.4, 1.0, 0.08
    inner, outer = (at_elbow + payload) * first**2, payload * second**2
    coupling = payload * first * second
    near, cross = inner + outer + 2 * coupling * np.cos(elbow), outer + coupling * np.cos(elbow)
    whirl, sag = coupling * np.sin(elbow), payload * G * second * np.sin(shoulder + elbow)
    weight = (at_elbow + payload) * G * first * np.sin(shoulder) + sag
    on_shoulder = u[0] - friction * shoulder_speed - weight
    on_shoulder += whirl * elbow_speed * (2 * shoulder_speed + elbow_speed)
    on_elbow = u[1] - friction * elbow_speed - sag - whirl * shoulder_speed**2
    determinant = near * outer - cross**2
    return [
        shoulder_speed,
        elbow_speed,
        (outer * on_shoulder - cross * on_elbow) / determinant,
        (near * on_elbow - cross * on_shoulder) / determinant,
    ]


def cart_pole(x: Array, u: Array, cart: float = 0.7, bob: float = 0.3) -> list[Array]:
    """A mass on a light pole, which hangs at an angle of zero, under a force on the cart."""
    _, speed, angle, spin = x
    length, sin, cos = 0.4, np.sin(angle), np.cos(angle)
    force = u[0] - 0.1 * speed + bob * sin * (length * spin**2 + G * cos)
    acceleration = force / (cart + bob * sin**2)
    return [speed, acceleration, spin, -(acceleration * cos + G * sin) / length]


def figure_of_eight(t: float) -> list[float]:
    """Once round in 8 s, from rest to rest."""
    phase = 2 * np.pi * t / 8 - np.sin(2 * np.pi * t / 8)
    return [1.8 * np.sin(phase), 0.6 * np.sin(2 * phase)]


def oval(t: float) -> list[float]:
    """A lap in 10 s, to the left."""
    phase = 2 * np.pi * t / 10
    return [2.5 * np.sin(phase), -1.5 * np.cos(phase)]


def waving(t: float) -> list[float]:
    """The shoulder swings once in 3 s, and the elbow twice."""
    phase = 2 * np.pi * t / 3
    return [1 - np.cos(phase), 1.2 * np.sin(phase) ** 2]
