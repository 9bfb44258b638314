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
    gram = gram + ridge
    if not balance:
        return cross @ pseudo_inverse(gram, 1e-14)
    size = abs(gram.diagonal())
    size = (size + (size == 0)) ** 0.5
    return (cross / size) @ pseudo_inverse(gram / size / size[:, None], 1e-14) / size


def pseudo_inverse(matrix: Matrix, rtol: float) -> Matrix:
    """NaN if the matrix has overflowed, so that the model it belongs to loses, and no fit stops."""
    if not bool((abs(matrix) < np.inf).all()):
        return matrix.T * np.nan
    if isinstance(matrix, np.ndarray):
        return np.linalg.pinv(matrix, rtol=rtol)  # type: ignore[return-value]
    import torch

    return torch.linalg.pinv(matrix, rtol=rtol)
