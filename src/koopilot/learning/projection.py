"""Oblique EDMD (the paper's Problem 1), through which every lifted model is fitted."""

from typing import Any, TypeVar

import numpy as np

Matrix = TypeVar("Matrix", bound=Any)  # a NumPy array or a torch tensor


def project(
    regressors: Matrix, targets: Matrix, tests: Matrix, ridge: Any = 0.0, balance: bool = True
) -> Matrix:
    """K such that the residual `targets - regressors @ K.T` is orthogonal to the test functions.

    Rows are samples. With the regressors as their own test functions this is least squares.
    """
    count = len(tests)
    return solve(regressors.T @ tests / count, targets.T @ tests / count, ridge, balance)


def solve(gram: Matrix, cross: Matrix, ridge: Any = 0.0, balance: bool = True) -> Matrix:
    """K = <y, φ> (<ψ, φ> + ridge)⁺, from the two matrices of inner products.

    Balancing first gives the diagonal unit size, so that rank is not decided by units. It needs
    as many test functions as regressors.
    """
    if isinstance(gram, np.ndarray):
        pinv = np.linalg.pinv
    else:
        import torch

        pinv = torch.linalg.pinv
    gram = gram + ridge
    if not balance:
        return cross @ pinv(gram, rtol=1e-14)
    size = abs(gram.diagonal())
    size = (size + (size == 0)) ** 0.5
    return (cross / size) @ pinv(gram / size / size[:, None], rtol=1e-14) / size
