"""Levenberg-Marquardt for problems that bring their own normal equations.

SciPy's least_squares wants the whole Jacobian and factorises it at every step. Both stages have
structure that gives J'J far more cheaply.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dposv

from koopilot.checks import Array


class Linearisation(NamedTuple):
    hessian: Array
    gradient: Array
    metric: Array  # the diagonal that damping adds
    move: Callable[[Array, float], "Point"]  # (step, damping) -> the point it leads to


class Point(Protocol):
    @property
    def loss(self) -> float: ...

    def linearise(self) -> Linearisation: ...


P = TypeVar("P", bound=Point)


def descend(point: P, iterations: int, damping: float = 1e-3) -> Iterator[P]:
    """Yield each better point, until progress stalls."""
    stalled = 0
    for _ in range(iterations):
        hessian, gradient, metric, move = point.linearise()
        if not len(gradient):  # a linear model that is tied to its projection has no weights
            return
        for refused in range(12):  # noqa: B007
            _, step, failed = dposv(hessian + np.diag(damping * metric), -gradient)
            sound = not failed and np.isfinite(step).all()
            if sound and (trial := move(step, damping)).loss < point.loss:
                break
            damping *= 4
        else:
            return
        stalled = stalled + 1 if trial.loss > 0.995 * point.loss else 0
        point, damping = trial, damping / (2 if refused else 5)  # type: ignore[assignment]
        yield point
        if stalled == 4:
            return
