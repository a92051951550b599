"""Facts about axes and masks, and small constants: found once, since on a GPU each finding makes the host wait."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..internals import version_of

Function = TypeVar("Function", bound=Callable[..., Any])

# By the storage of a call's first argument, then by the call: the tensors' states, and the result.
_FACTS: weakref.WeakKeyDictionary[Any, dict[Hashable, tuple[list[Any], Any]]] = weakref.WeakKeyDictionary()


def _described(argument: Any) -> Hashable:
    if not isinstance(argument, Tensor):
        return argument
    return argument.storage_offset(), argument.shape, argument.stride(), argument.dtype


def recalled(function: Function) -> Function:
    """Keep each result of `function` for as long as its first argument, a tensor, lives and no argument changes.

    It is for tensors that the library owns, since a write through NumPy or `.data` goes unseen. Other arguments must be
    hashable. A result must not be written to, and must not be a view of an argument, which would then never be freed.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
        versions = [version_of(tensor) for tensor in tensors]
        if None in versions or any(tensor.requires_grad for tensor in tensors):
            return function(*arguments)
        storages = [tensor.untyped_storage() for tensor in tensors]
        known, key = _FACTS.setdefault(storages[0], {}), (function, *map(_described, arguments))
        state = [*versions, *map(weakref.ref, storages)]
        entry = known.get(key)
        if entry is None or entry[0] != state:
            with torch.inference_mode(False):  # or a later backward pass could not use it
                entry = known[key] = state, function(*arguments)
        return entry[1]

    return cast(Function, wrapper)


@functools.cache
def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """`values`, a tuple of numbers or of such tuples, with the device and dtype of `like`. Do not write to it."""
    return _constant(values, like.dtype, like.device)


@recalled
def sorting(values: Tensor) -> Tensor:
    """The stable order of `values` ``(n,)``, rising."""
    return torch.argsort(values, stable=True)


@recalled
def distinct_steps(times: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct lags between neighbours among `times` ``(n,)``, zero first; and which leads into each, in order."""
    ordered = times[sorting(times)]
    return torch.unique(ordered.diff(prepend=ordered[:1]), return_inverse=True)
