"""Levenberg-Marquardt for problems that bring their own normal equations.

SciPy's least_squares wants the whole Jacobian and factorises it at every step. Both stages have
structure that gives J'J far more cheaply.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

PATIENCE = 3  # steps in a row that gain next to nothing


class Linearisation(NamedTuple):
    """Half the loss, to second order."""

    hessian: Tensor
    gradient: Tensor
    metric: Tensor  # what damping adds to the Hessian
    move: Callable[[Tensor, float], "Point"]  # (step, damping) -> the point it leads to


class Point(Protocol):
    @property
    def loss(self) -> float:
        """On a logarithmic scale, so that a difference is a share of the squared error."""

    def linearise(self) -> Linearisation: ...


P = TypeVar("P", bound=Point)


def descend(point: P, iterations: int, tolerance: float, damping: float = 1e-3) -> Iterator[P]:
    """Yield each better point, until steps gain less than the tolerance."""
    stalled = 0
    for _ in range(iterations):
        hessian, gradient, metric, move = point.linearise()
        if not len(gradient):  # a linear model that is tied to its projection has no weights
            return
        for refusals in range(1, 9):
            factor, failed = torch.linalg.cholesky_ex(hessian + damping * metric)
            step = -torch.cholesky_solve(gradient[:, None], factor)[:, 0]
            sound = not failed and step.isfinite().all()
            if sound and (trial := move(step, damping)).loss < point.loss:
                break
            damping *= 2**refusals * 2
        else:
            return
        # The nearer the gain comes to the one foreseen, the less damping (Nielsen 1999).
        gain, foreseen = point.loss - trial.loss, -(2 * gradient + hessian @ step) @ step
        damping *= max(1 - (2 * min(gain / (foreseen.item() + 1e-300), 1) - 1) ** 3, 1 / 5)
        point, stalled = trial, stalled + 1 if gain < tolerance else 0  # type: ignore[assignment]
        yield point
        if stalled == PATIENCE:
            return


def gram(rows: Tensor) -> Tensor:
    """rows' rows. NumPy's BLAS makes use of the symmetry, and takes half of PyTorch's time."""
    array = rows.numpy()
    return torch.from_numpy(array.T @ array)
