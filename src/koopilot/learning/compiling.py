"""Numba for the loops over time, whose overhead in Python would be most of a fit."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(loop: Callable[..., Any]) -> Any:
    """Compiled on first use, and kept on disk from then on wherever a folder can be written."""
    try:
        return njit(cache=True, error_model="numpy")(loop)
    except RuntimeError:  # Numba found no such folder
        return njit(error_model="numpy")(loop)
