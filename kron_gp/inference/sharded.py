"""What a model on a sharded grid does differently: agree on its parameters, and add up their gradients."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from gpytorch.constraints import Interval
from torch import Tensor

from ..kernels.substitution import substituted
from ..linalg.sharding import Sharding

T = TypeVar("T")


class _Summed(torch.autograd.Function):
    """The identity, whose gradient is summed over the ranks in one exchange."""

    @staticmethod
    def forward(ctx: Any, *parameters: Tensor) -> tuple[Tensor, ...]:
        return tuple(parameter.clone() for parameter in parameters)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        total = Sharding.total(torch.cat([gradient.flatten() for gradient in gradients]))
        return tuple(
            summed.view_as(local)
            for summed, local in zip(total.split([g.numel() for g in gradients]), gradients, strict=True)
        )


def with_summed_gradients(module: torch.nn.Module, work: Callable[[], T]) -> T:
    free = {name: value for name, value in module.named_parameters() if value.requires_grad}
    return substituted(module, dict(zip(free, _Summed.apply(*free.values()) if free else (), strict=True)), work)


@torch.no_grad()
def agree(module: torch.nn.Module, sharding: Sharding, observed: Tensor) -> None:
    """Give every rank the parameters and bounds of the rank with the most `observed` cells."""
    counts = observed.new_zeros(sharding.ranks)
    counts[sharding.rank] = observed
    leader = int(sharding.total(counts).argmax())
    bounds = [bound for child in module.modules() if isinstance(child, Interval) for bound in child.buffers()]
    for tensor in (*module.parameters(), *bounds):
        dist.broadcast(tensor.data, leader)
