"""Copies of a module, several times as fast as its constructor or `copy.deepcopy`."""

import io
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor
from torch.nn import Module, Parameter

M = TypeVar("M", bound=Module)


def _clone(tensor: Tensor) -> Tensor:
    data = tensor.detach().clone()
    return Parameter(data, tensor.requires_grad) if type(tensor) is Parameter else data


class _Writer(pickle.Pickler):
    tensors: dict[int, Tensor]

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor):
            return None
        self.tensors[id(value)] = value
        return id(value)


class _Reader(pickle.Unpickler):
    tensors: dict[int, Tensor]

    def persistent_load(self, key: int) -> Tensor:
        return self.tensors[key]


def copier(module: M) -> Callable[[], M]:
    """Makes copies of `module` as it is now, which share nothing with it or each other.

    The structure goes through `pickle`, but not the tensors, which it is slow on.
    """
    writer = _Writer(file := io.BytesIO())
    writer.tensors = {}
    writer.dump(module)
    structure = file.getvalue()
    tensors = {key: _clone(tensor) for key, tensor in writer.tensors.items()}

    def copy() -> M:
        reader = _Reader(io.BytesIO(structure))
        reader.tensors = {key: _clone(tensor) for key, tensor in tensors.items()}
        return reader.load()

    return copy
