"""Linear recurrences in a logarithmic number of batched steps."""

from collections.abc import Callable

import torch
from torch import Tensor

Action = Callable[[Tensor, Tensor], Tensor]


def congruence(a: Tensor, x: Tensor) -> Tensor:
    return a @ x @ a.mT


def scan(maps: Tensor, inputs: Tensor, act: Action = torch.matmul) -> Tensor:
    """Every x_t = act(maps_t, x_(t-1)) + inputs_t along dimension -3, from zero.

    Neighbours are joined in pairs, so the work is about three times the plain loop's (Blelloch 1990).
    """
    length = inputs.shape[-3]
    if length < 2:
        return inputs
    pairs = length // 2 * 2
    later, scalar = maps[..., 1::2, :, :], maps.shape[-1] == 1
    compose = torch.mul if scalar else torch.matmul

    def step(a: Tensor, x: Tensor, added: Tensor) -> Tensor:
        return torch.addcmul(added, a, x) if scalar and act is torch.matmul else act(a, x) + added

    joined = step(later, inputs[..., :pairs:2, :, :], inputs[..., 1::2, :, :])
    odd = scan(compose(later, maps[..., :pairs:2, :, :]) if length > 3 else later, joined, act)
    result = odd.new_empty(*odd.shape[:-3], length, *odd.shape[-2:])
    result[..., :1, :, :], result[..., 1::2, :, :] = inputs[..., :1, :, :], odd
    result[..., 2::2, :, :] = step(maps[..., 2::2, :, :], odd[..., : (length - 1) // 2, :, :], inputs[..., 2::2, :, :])
    return result


def before(maps: Tensor, inputs: Tensor, act: Action = torch.matmul) -> Tensor:
    """The state that enters each step."""
    return torch.nn.functional.pad(scan(maps[..., :-1, :, :], inputs[..., :-1, :, :], act), (0, 0, 0, 0, 1, 0))


def after(maps: Tensor, inputs: Tensor, act: Action = torch.matmul) -> Tensor:
    """The state that enters each step of the recurrence run backwards, through the transposed maps."""
    return before(maps.mT.flip(-3), inputs.flip(-3), act).flip(-3)
