"""The size of a long step in each parameter, which gives the trust region its shape."""

import torch
from gpytorch.kernels import CosineKernel, IndexKernel, PeriodicKernel, SpectralMixtureKernel
from torch import Tensor

from ..kernels.rotated import RotatedKernel
from .objective import Objective, diagonal


def _angle_limits(kernel: RotatedKernel) -> Tensor:
    bases = [base for base in kernel.modules() if getattr(base, "has_lengthscale", False) and base.ard_num_dims]
    if not bases:
        return torch.ones_like(kernel.angles)
    logs = bases[0].lengthscale.log()[..., 0, :]
    ratios = torch.stack([torch.exp(-(logs[..., i] - logs[..., j]).abs()) for i, j in kernel.planes], -1)
    return ratios.expand_as(kernel.angles)


def _phase_limits(objective: Objective) -> list[Tensor]:
    """For each parameter one, or less for a log frequency: its likelihood has many peaks, narrow for a lasting cycle.

    An angle matters the sooner, the more the two lengthscales that it mixes differ.
    """
    limits = {}
    for factor, points in objective.factors:
        for kernel in factor.modules():
            if isinstance(kernel, SpectralMixtureKernel):
                widths = kernel.mixture_scales + _resolution(points)
                limits[id(kernel.raw_mixture_means)] = widths / kernel.mixture_means
            elif isinstance(kernel, PeriodicKernel | CosineKernel):
                limits[id(kernel.raw_period_length)] = _resolution(points) * kernel.period_length
            elif isinstance(kernel, RotatedKernel):
                limits[id(kernel.angles)] = _angle_limits(kernel)
    return [
        limits[id(tensor)] if id(tensor) in limits else tensor.new_ones(*objective.parameters.batch, size)
        for tensor, size in zip(objective.parameters.tensors, objective.parameters.sizes, strict=True)
    ]


def _resolution(points: Tensor) -> Tensor:
    """A change of frequency that moves the phase at the far end of `points` by a quarter of a cycle."""
    return 0.25 / (points.amax(0) - points.amin(0)).max().clamp_min(1e-300)


def _own_size(model: torch.nn.Module, name: str, values: Tensor) -> Tensor:
    """For an `IndexKernel`'s loadings, each output's deviation; for any other parameter, its root mean square.

    `values` are the parameter's part of a vector.
    """
    owner = model.get_submodule(name.rpartition(".")[0])
    if isinstance(owner, IndexKernel) and name.endswith("covar_factor"):
        loadings = values.reshape(owner.covar_factor.shape)
        return (
            (loadings.square().sum(-1) + owner.var.detach().cpu())
            .sqrt()[..., None]
            .expand_as(loadings)
            .reshape(values.shape)
        )
    size = values.square().mean(-1, keepdim=True).sqrt()
    return torch.where(size > 0, size, 1).expand_as(values)


def units_of(objective: Objective, vector: Tensor, curvature: Tensor) -> Tensor:
    """How far is far: one on the log scale, else the parameter's own size or, for a mean, many standard errors."""
    parameters = objective.parameters
    named = zip(parameters.names, vector.split(parameters.sizes, -1), strict=True)
    sizes = torch.cat([_own_size(objective.model, name, values) for name, values in named], -1)
    linear = parameters.spread(["mean" in name.split(".")[0] for name in parameters.names]).bool()
    bounded = parameters.spread([constraint is not None for constraint in parameters.constraints]).bool()
    bounded |= parameters.spread([name.endswith(".angles") for name in parameters.names]).bool()
    errors = diagonal(curvature).clamp_min(1e-300).rsqrt()
    limits = parameters.joined(_phase_limits(objective)).clamp_max(1)
    return torch.where(bounded, limits, torch.where(linear & (errors < 1e100), 30 * errors, sizes))
