"""Copies of a module with other tensors than it holds, such as float64 ones. The module itself is left alone."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..internals import kind_of, own_tensors, with_tensors
from ..linalg.memory import full_precision

Module = TypeVar("Module", bound=torch.nn.Module)


def is_stock(module: torch.nn.Module) -> bool:
    """Whether its class is GPyTorch's or ours, and not the user's."""
    return kind_of(module).__module__.startswith(("gpytorch.", "kron_gp."))


class keeping_float64(TorchFunctionMode):
    """Within this, a cast to float32 is one to float64. A user's ``net(x.float())`` then suits the widened weights."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def wide(value: Any) -> Any:
            return torch.float64 if value is torch.float32 else value

        func = Tensor.double if func is Tensor.float else func
        return func(*map(wide, args), **{name: wide(value) for name, value in (kwargs or {}).items()})


def _narrow_buffers(module: torch.nn.Module) -> list[Tensor]:
    """Those of the user's own modules within kernels and means, such as a BatchNorm's statistics."""
    owners = [owner for owner in module.modules() if isinstance(owner, Kernel | Mean)]
    inner = {id(m): m for owner in owners for m in owner.modules() if not type(m).__module__.startswith("gpytorch.")}
    buffers = (buffer for m in inner.values() for buffer in m.buffers(recurse=False))
    return [buffer for buffer in buffers if buffer.is_floating_point() and buffer.dtype != torch.float64]


def tracked_tensors(module: torch.nn.Module) -> list[Tensor]:
    """All that it holds which require a gradient, parameters or not."""
    return [tensor for part in module.modules() for tensor in own_tensors(part) if tensor.requires_grad]


@contextlib.contextmanager
def in_float64(module: Module, snapshot: bool = False) -> Iterator[Module]:
    """Gives `module` with float64 parameters, whose gradients reach the real ones.

    snapshot: whether the copy keeps its values when the module's are changed in place.
    """
    changed = [parameter for parameter in module.parameters() if snapshot or parameter.dtype != torch.float64]
    buffers = _narrow_buffers(module) if changed else []
    wider = {id(tensor): tensor.to(torch.float64, copy=True) for tensor in changed + buffers}
    with full_precision():
        yield with_tensors(module, wider) if wider else module
    for buffer in buffers if module.training else []:  # running statistics may have moved
        buffer.data.copy_(wider[id(buffer)])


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
