"""A user's own PyTorch module as the basis of a lifting. Its weights are the lifting's tables."""

import copy
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot.checks import Array
from koopilot.model.lifting import Lifting


@dataclass(frozen=True)
class InNumpy:
    module: Any

    def __call__(self, *arrays: Array) -> Array:
        import torch

        with torch.no_grad():
            return self.module(*map(torch.tensor, arrays)).numpy()


def is_module(value: object) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def in_double(module: Any) -> Any:
    """A copy. Finite differences in single precision would be mostly rounding."""
    return copy.deepcopy(module).cpu().double().eval()


def lifting(module: Any, width: int) -> Lifting:
    tables = tuple(one.detach().numpy().copy() for one in module.state_dict().values())
    return Lifting.plain("module", np.eye(width), np.zeros(width), tables, InNumpy(module))


def restored(factory: Callable[..., Any], width: int, tables: tuple[np.ndarray, ...]) -> InNumpy:
    import torch

    module = factory(width).double().eval()
    module.load_state_dict(dict(zip(module.state_dict(), map(torch.tensor, tables), strict=True)))
    return InNumpy(module)


def weights(module: Any) -> tuple[np.ndarray, ...]:
    """Every tensor that it or its parts hold."""
    return tuple(one.detach().numpy().copy() for one in _tensors(module))


def with_weights(module: Any, tables: tuple[np.ndarray, ...]) -> Any:
    import torch

    for tensor, table in zip(_tensors(module), tables, strict=True):
        tensor.data = torch.tensor(table)
    return module


def own_class(module: Any) -> type | None:
    """The first of its parts' classes that is not PyTorch's."""
    return next((type(one) for one in module.modules() if not _is_layer(type(one))), None)


def structure(module: Any) -> dict[str, Any] | None:
    """As JSON can hold it. None if it holds more than modules, tensors and plain values."""
    import torch

    usual, tensors = vars(torch.nn.Module()), list(_own_tensors(module))
    values = {key: x for key, x in vars(module).items() if key not in (*usual, *tensors)}
    values |= {key: None for key, x in (module._parameters | module._buffers).items() if x is None}
    parts = {name: structure(part) for name, part in module._modules.items() if part is not None}
    if None in parts.values() or not all(map(_is_plain, values.values())):
        return None
    kind = {"class": type(module).__name__, "own": not _is_layer(type(module))}
    return kind | {"values": values, "tensors": tensors, "parts": parts}


def assembled(structure: dict[str, Any], tables: Iterator[np.ndarray], given: Any) -> Any:
    """Only PyTorch's layers are made, and the classes in the file of the class that is `given`."""
    import torch

    name, known = structure["class"], vars(torch.nn)
    if structure["own"]:
        beside = getattr(getattr(given, "forward", None), "__globals__", {})
        known = beside | {getattr(given, "__name__", ""): given}
    if not (isinstance(kind := known.get(name), type) and issubclass(kind, torch.nn.Module)):
        raise LookupError(name)
    module = kind.__new__(kind)
    torch.nn.Module.__init__(module)
    vars(module).update(
        {key: x for key, x in structure["values"].items() if key not in vars(module)}
    )
    for key in structure["tensors"]:
        module.register_buffer(key, torch.tensor(next(tables)))
    for key, part in structure["parts"].items():
        module.add_module(key, assembled(part, tables, given))
    return module.eval()


def _tensors(module: Any) -> Iterator[Any]:
    yield from _own_tensors(module).values()
    for part in filter(is_module, module._modules.values()):
        yield from _tensors(part)


def _own_tensors(module: Any) -> dict[str, Any]:
    import torch

    held = module._parameters | module._buffers | vars(module)
    return {name: held[name] for name in sorted(held) if torch.is_tensor(held[name])}


def _is_layer(kind: type) -> bool:
    return getattr(sys.modules["torch"].nn, kind.__name__, None) is kind


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)
