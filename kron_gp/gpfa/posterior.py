"""Reconstructions and principal components of a fitted factor analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..kernels.rows import grid_rows
from ..linalg import memory
from ..models.locations import Locations
from ..models.posterior import Posterior
from .side import Moments, product_variance


def site_rows(axes: Sequence[Tensor]) -> Tensor:
    return axes[0] if len(axes) == 1 else grid_rows(axes)


@dataclass(frozen=True)
class PrincipalComponents:
    """Loadings are ``(components, *space)`` in the units of y; factors are ``(components, times)``, of unit power."""

    loadings: Tensor
    loadings_std: Tensor
    factors: Tensor
    factors_std: Tensor
    explained: Tensor  # each one's share of the modelled variance, noise included


def principal_components(model: Any, loadings: Moments, factors: Moments, rotate: bool) -> PrincipalComponents:
    """Whiten the factors by E[x xᵀ] = R Rᵀ, then turn to the eigenvectors of Rᵀ E[w wᵀ] R if `rotate`."""
    kept = torch.eye(len(model.active), dtype=torch.float64, device=model.y.device)[:, model.active]
    weights = (1 / model.likelihood.weights.double()).nan_to_num(0, 0).expand(model.y.shape).flatten(0, -2).mean(1)
    weights = weights / weights.sum()
    power = kept.mT @ factors.second().mean(0) @ kept
    spread = kept.mT @ torch.tensordot(weights, loadings.second(), 1) @ kept
    root = torch.linalg.cholesky(power) if rotate else torch.diag(power.diagonal().sqrt())
    whitened = root.mT @ spread @ root
    variances, directions = torch.linalg.eigh(whitened if rotate else torch.diag(whitened.diagonal()))
    rotation = root @ directions.flip(1)
    # Signs are fixed so that each pattern's largest loading is positive.
    patterns = loadings.mean @ kept @ rotation
    rotation = rotation * torch.where(patterns.gather(0, patterns.abs().argmax(0)[None]) < 0, -1, 1)
    across, along = loadings.rotated(kept @ rotation), factors.rotated(kept @ torch.linalg.inv(rotation).mT)
    noise = (model.likelihood.noise * model.likelihood.weights).expand(model.y.shape)[~model.y.isnan()].mean()
    maps = [x.mT.reshape(-1, *model.y.shape[:-1]) for x in (across.mean, across.variance.sqrt())]
    results = (*maps, along.mean.mT, along.variance.sqrt().mT, variances.flip(0) / (variances.sum() + noise))
    return PrincipalComponents(*(result.to(model.y.dtype) for result in results))


class FactorPosterior(Posterior):
    """mean + wᵀx, plus the independent posterior `rest` of a short-scale GP."""

    def __init__(self, model: Any, where: Locations, rest: Posterior | None) -> None:
        super().__init__(where, model.y, model.likelihood)
        self._model, self._rest = model, rest
        sites = torch.cat(list(where.axes[:-1]), 1) if where.scattered else site_rows(where.axes[:-1])
        self._sides = list(
            zip((model.space, model.time), model.sites_and_times(), (sites, where.axes[-1]), strict=True)
        )

    @cached_property
    @torch.no_grad()
    def _moments(self) -> list[Moments]:
        return [side.moments(points, self._model.active, at)[0] for side, points, at in self._sides]

    def _combine(self, loadings: Tensor, factors: Tensor) -> Tensor:
        product = (loadings * factors).sum(-1) if self._where.scattered else loadings @ factors.mT
        return product.view(*loadings.shape[:-2], *self.shape) + self._model.mean.constant

    @cached_property
    def mean(self) -> Tensor:
        mean = self._combine(*(moments.mean for moments in self._moments))
        return (mean if self._rest is None else mean + self._rest.mean).to(self._y.dtype)

    @cached_property
    def variance(self) -> Tensor:
        if self._where.scattered:
            chunks = memory.chunks(self.shape[0], 1, 256)
            pieces = [[Moments(m.mean[chunk], m.covariance[chunk]) for m in self._moments] for chunk in chunks]
            variance = torch.cat([product_variance(*piece).diagonal() for piece in pieces])
        else:
            variance = product_variance(*self._moments).view(self.shape)
        return (variance if self._rest is None else variance + self._rest.variance).to(self._y.dtype)

    @property
    def variance_error(self) -> Tensor:
        return super().variance_error if self._rest is None else self._rest.variance_error.to(self._y.dtype)

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        sides = zip(self._sides, self._moments, strict=True)
        draws = [
            m.mean + side.deviations(points, self._model.active, at, n, generator) for (side, points, at), m in sides
        ]
        return self._combine(*draws) + (0 if self._rest is None else self._rest.sample(n, generator))
