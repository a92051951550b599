"""Running a module with other parameter values than it holds, such as float64 ones."""

import copy
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..linalg.memory import full_precision

T = TypeVar("T")
Module = TypeVar("Module", bound=torch.nn.Module)


class _Caller(torch.nn.Module):
    def __init__(self, inner: torch.nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, work: Callable[[], T]) -> T:
        return work()


def in_float64(module: torch.nn.Module, work: Callable[[], T]) -> T:
    """Run `work` while the module's parameters read as float64; gradients reach the real ones."""
    wider = {name: value.double() for name, value in module.named_parameters() if value.dtype != torch.float64}
    with full_precision():
        return substituted(module, wider, work)


def substituted(module: torch.nn.Module, values: dict[str, Tensor], work: Callable[[], T]) -> T:
    """Run `work` while the named parameters read as `values`."""
    if not values:
        return work()
    return torch.func.functional_call(
        _Caller(module), {f"inner.{name}": value for name, value in values.items()}, (work,)
    )


def frozen_copy(module: Module, *shared: object) -> Module:
    """A copy with constant float64 parameters, which holds the `shared` objects themselves."""
    other = copy.deepcopy(module, {id(item): item for item in shared}).requires_grad_(False)
    for parameter in other.parameters():
        parameter.data = parameter.data.double()
    return other
