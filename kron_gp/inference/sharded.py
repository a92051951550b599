"""What a model on a sharded grid does differently: agree on its parameters, and add up their gradients."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from ..internals import priors_of, with_tensors
from ..likelihoods.gaussian import ScaledNoise
from ..linalg.ranks import Ranks
from ..linalg.sharding import Sharding

T = TypeVar("T", bound=torch.nn.Module)


def share(model: Any, axes: Sequence[Tensor], axis: int, group: Any) -> Sharding:
    """Check that the ranks' models are blocks of one. A noise learned along `axis` stays each rank's own."""
    ranks, along = Ranks(group, axes[0].device), axis - len(axes)
    shapes = [tuple(points.shape[number == axis :]) for number, points in enumerate(axes)]
    alike = ranks.gathered((axis, shapes)).count((axis, shapes)) == ranks.ranks
    others = torch.cat([axes[0].new_zeros(1), *(x.flatten() for number, x in enumerate(axes) if number != axis)])
    if not alike or not torch.equal(ranks.agreed(others), others):
        raise ValueError(
            f"Every rank must pass the same shard=, and the same axes in the same order but for axes[{axis}]."
        )
    sharding = Sharding(axis, axes[axis], group)
    noise = model.likelihood.raw_noise if isinstance(model.likelihood, ScaledNoise) else None
    width = noise.shape[along] if noise is not None and noise.dim() >= -along else 0
    widths = ranks.gathered(width)
    if max(widths) > 1 and widths == sharding.sizes:
        sharding.own = {"likelihood.raw_noise": along}
        if priors_of(model.likelihood):
            raise ValueError("A noise that is learned along the sharded axis takes no prior.")
    shared = [
        (name, tuple(p.shape), p.requires_grad) for name, p in model.named_parameters() if name not in sharding.own
    ]
    for rank, theirs in enumerate(ranks.gathered(shared)):
        if theirs != shared:
            name = next(iter(set(theirs) ^ set(shared)))[0]
            raise ValueError(f"Every rank's model must have the same parameters, but {name} differs on rank {rank}.")
    return sharding


class _Summed(torch.autograd.Function):
    """The identity, whose gradient is summed over the ranks in one exchange."""

    @staticmethod
    def forward(ctx: Any, sharding: Sharding, *parameters: Tensor) -> tuple[Tensor, ...]:
        ctx.sharding = sharding
        return tuple(parameter.clone() for parameter in parameters)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        total = ctx.sharding.total(torch.cat([gradient.flatten() for gradient in gradients]))
        pairs = zip(total.split([gradient.numel() for gradient in gradients]), gradients, strict=True)
        return None, *(summed.view_as(local) for summed, local in pairs)


def with_summed_gradients(module: T, sharding: Sharding) -> T:
    """A copy of `module` whose gradients reach the real parameters after they are summed over the ranks."""
    free = [p for name, p in module.named_parameters() if p.requires_grad and name not in sharding.own]
    if not free or not torch.is_grad_enabled():
        return module
    return with_tensors(module, dict(zip(map(id, free), _Summed.apply(sharding, *free), strict=True)))


@torch.no_grad()
def agree(module: torch.nn.Module, sharding: Sharding, observed: Tensor) -> None:
    """Give every rank the shared parameters and the bounds of the rank with the most `observed` cells."""
    counts = observed.new_zeros(sharding.ranks)
    counts[sharding.rank] = observed
    leader = int(sharding.total(counts).argmax())
    bounds = [bound for child in module.modules() if isinstance(child, Interval) for bound in child.buffers()]
    for tensor in (*(p for name, p in module.named_parameters() if name not in sharding.own), *bounds):
        tensor.data.copy_(sharding.agreed(tensor.data, leader))
