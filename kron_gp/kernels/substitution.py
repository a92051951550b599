"""Running a module with other parameter values than it holds, such as float64 ones."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ..internals import tensor_slots
from ..linalg.memory import full_precision

T = TypeVar("T")
Module = TypeVar("Module", bound=torch.nn.Module)


@contextlib.contextmanager
def _swapped(module: torch.nn.Module, values: Mapping[int, Tensor]) -> Iterator[None]:
    """`values` go by the id of the tensor that they replace, so a module or a parameter may occur twice."""
    slots = [(slot, name, old) for slot in tensor_slots(module) for name, old in slot.items() if id(old) in values]
    try:
        for slot, name, old in slots:
            slot[name] = values[id(old)]
        yield
    finally:
        for slot, name, old in slots:
            slot[name] = old


def _narrow_buffers(module: torch.nn.Module) -> list[Tensor]:
    """Those of the user's own modules within kernels and means, such as a BatchNorm's statistics."""
    owners = [owner for owner in module.modules() if isinstance(owner, Kernel | Mean)]
    inner = {id(m): m for owner in owners for m in owner.modules() if not type(m).__module__.startswith("gpytorch.")}
    buffers = (buffer for m in inner.values() for buffer in m.buffers(recurse=False))
    return [buffer for buffer in buffers if buffer.is_floating_point() and buffer.dtype != torch.float64]


def in_float64(module: torch.nn.Module, work: Callable[[], T]) -> T:
    """Run `work` while the module's parameters read as float64; gradients reach the real ones."""
    narrow = [parameter for parameter in module.parameters() if parameter.dtype != torch.float64]
    buffers = _narrow_buffers(module) if narrow else []
    wider = {id(tensor): tensor.double() for tensor in narrow + buffers}
    with full_precision(), _swapped(module, wider) if wider else contextlib.nullcontext():
        result = work()
    for buffer in buffers if module.training else []:  # running statistics may have moved
        buffer.data.copy_(wider[id(buffer)])
    return result


def substituted(module: torch.nn.Module, values: dict[str, Tensor], work: Callable[[], T]) -> T:
    """Run `work` while the named parameters read as `values`."""
    with _swapped(module, {id(p): values[name] for name, p in module.named_parameters() if name in values}):
        return work()


def frozen_copy(module: Module, *shared: object) -> Module:
    """A copy with constant float64 parameters, which holds the `shared` objects themselves."""
    copies: dict[int, object] = {id(item): item for item in shared}
    for tensor in module.parameters():
        copies[id(tensor)] = torch.nn.Parameter(tensor.detach().to(torch.float64, copy=True), requires_grad=False)
    held = (value for child in module.modules() for value in (*vars(child).values(), *child.buffers(recurse=False)))
    computed = [value for value in held if torch.is_tensor(value) and not value.is_leaf and id(value) not in copies]
    copies |= {id(value): value.detach().clone() for value in computed}  # as by a network; deepcopy refuses them
    copies |= {id(buffer): buffer.double() for buffer in _narrow_buffers(module)}
    return copy.deepcopy(module, copies)
