"""Small PyTorch helpers, for the learners that train by automatic differentiation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from koopilot.learning.two_stage import network

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.sin,
    "tanh": torch.tanh,
    "swish": torch.nn.functional.silu,
}


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def tensors(*arrays: np.ndarray) -> list[Tensor]:
    return [torch.tensor(array, dtype=torch.float64) for array in arrays]


def random_layer(inputs: int, neurons: int, spread: float, rng: np.random.Generator) -> Tensor:
    return torch.tensor(network.random_layer(inputs, neurons, spread, rng))


def affine(layer: Tensor, s: Tensor) -> Tensor:
    return torch.nn.functional.linear(s, layer[:, :-1], layer[:, -1])
