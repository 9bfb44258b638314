"""Small PyTorch helpers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


def _swish_derivative(a: Tensor) -> Tensor:
    sigmoid = torch.sigmoid(a)
    return sigmoid * (1 + a * (1 - sigmoid))


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.sin,
    "tanh": torch.tanh,
    "swish": torch.nn.functional.silu,
}
DERIVATIVES: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.cos,
    "tanh": lambda a: 1 - torch.tanh(a) ** 2,
    "swish": _swish_derivative,
}


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def in_float64(gradients: bool = False) -> Iterator[None]:
    """On one thread, whatever type and mode the caller has set for PyTorch."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with one_thread(), torch.inference_mode(False), torch.set_grad_enabled(gradients):
            yield
    finally:
        torch.set_default_dtype(before)


def tensors(*arrays: np.ndarray) -> list[Tensor]:
    return [torch.tensor(array, dtype=torch.float64) for array in arrays]


def random_layer(inputs: int, neurons: int, std: float, rng: np.random.Generator) -> Tensor:
    """Weights with the bias as their last column."""
    weights = rng.normal(size=(neurons, inputs)) / np.sqrt(inputs)
    return torch.tensor(std * np.c_[weights, rng.normal(size=neurons)])


def affine(layer: Tensor, s: Tensor) -> Tensor:
    return torch.nn.functional.linear(s, layer[:, :-1], layer[:, -1])
