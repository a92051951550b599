"""Reconstructions and principal components of a fitted factor analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..kernels.rows import grid_rows
from ..linalg import lapack, memory
from ..models.locations import Locations
from ..models.posterior import Posterior
from .coupling import Coupling, field_errors
from .side import Moments, product_variance


def site_rows(axes: Sequence[Tensor]) -> Tensor:
    return axes[0] if len(axes) == 1 else grid_rows(axes)


@dataclass(frozen=True)
class PrincipalComponents:
    """The components of a `GPFA`.

    Attributes:
        loadings: `(components, *space)`, in the units of y.
        loadings_std: their posterior deviations.
        factors: `(components, times)`, each with a mean square of one.
        factors_std: their posterior deviations.
        explained: each one's share of the modelled variance, noise included.
    """

    loadings: Tensor
    loadings_std: Tensor
    factors: Tensor
    factors_std: Tensor
    explained: Tensor


def principal_components(model: Any, loadings: Moments, factors: Moments, rotate: bool) -> PrincipalComponents:
    """Whiten the factors by E[x xᵀ] = R Rᵀ, then turn to the eigenvectors of Rᵀ E[w wᵀ] R if `rotate`."""
    kept = torch.eye(len(model.active), dtype=torch.float64, device=model.y.device)[:, model.active]
    weights = (1 / model.likelihood.weights.double()).nan_to_num(0, 0).expand(model.y.shape).flatten(0, -2).mean(1)
    weights = weights / weights.sum()
    power = kept.mT @ factors.second().mean(0) @ kept
    spread = kept.mT @ torch.tensordot(weights, loadings.second(), 1) @ kept
    root = torch.linalg.cholesky(power) if rotate else torch.diag(power.diagonal().sqrt())
    whitened = root.mT @ spread @ root
    variances, directions = lapack.eigh(whitened if rotate else torch.diag(whitened.diagonal()))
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
        sides = zip((model.space, model.time), model.sites_and_times(), (sites, where.axes[-1]), strict=True)
        self._sides = [(side, points, points if torch.equal(points, at) else at) for side, points, at in sides]

    @cached_property
    @torch.no_grad()
    def _moments(self) -> list[Moments]:
        return [side.moments(points, self._model.active, at)[0] for side, points, at in self._sides]

    def _product(self, loadings: Tensor, factors: Tensor) -> Tensor:
        product = (loadings * factors).sum(-1) if self._where.scattered else loadings @ factors.mT
        return product.view(*loadings.shape[:-2], *self.shape)

    def _combine(self, loadings: Tensor, factors: Tensor) -> Tensor:
        return self._product(loadings, factors) + self._model.mean.constant

    @cached_property
    def mean(self) -> Tensor:
        mean = self._combine(*(moments.mean for moments in self._moments))
        return (mean if self._rest is None else mean + self._rest.mean).to(self._y.dtype)

    def _product_variance(self, moments: Sequence[Moments]) -> Tensor:
        if not self._where.scattered:
            return product_variance(*moments)
        chunks = memory.chunks(self.shape[0], 1, math.isqrt(memory.working_set(self._y.device, 2**16)))
        pieces = ([Moments(m.mean[chunk], m.covariance[chunk]) for m in moments] for chunk in chunks)
        return torch.cat([product_variance(*piece).diagonal() for piece in pieces])

    @cached_property
    def _coupling(self) -> Coupling | None:
        model = self._model
        if not model.active.any():
            return None
        on_training_grid = all(at is points for _, points, at in self._sides)
        return Coupling(
            model, [moments.mean for moments in (self._moments if on_training_grid else model.moments()[:2])]
        )

    @cached_property
    @torch.no_grad()
    @memory.full_precision()
    def _variance(self) -> tuple[Tensor, Tensor]:
        """The factors' share, and its Monte Carlo error."""
        if (coupling := self._coupling) is None:
            variance = self._product_variance(self._moments).view(self.shape)
            return variance, torch.zeros_like(variance)
        # Scattered points mostly repeat their sites and their times.
        distinct = [
            at.unique(dim=0, return_inverse=True) if self._where.scattered else (at, slice(None))
            for *_, at in self._sides
        ]
        carried = [coupling.carried(side, coupling.directions[side], at) for side, (at, _) in enumerate(distinct)]
        means, count = [moments.mean for moments in self._moments], len(coupling.directions[0])
        linear = means[0].new_zeros(self.shape.numel())
        for chunk in memory.chunks(
            count,
            self.shape.numel() * (means[0].shape[1] if self._where.scattered else 1),
            memory.working_set(self._y.device, 2**22),
        ):
            errors = [moved[chunk][:, place] for (moved, _), (_, place) in zip(carried, distinct, strict=True)]
            linear += field_errors(errors, means, self._where.scattered).square_().sum(0).flatten()
        left = [rest[place] for (_, rest), (_, place) in zip(carried, distinct, strict=True)]
        unseen = self._product(left[0], means[1].square()) + self._product(means[0].square(), left[1])
        # The product of the two errors is of second order, and keeps its variational size.
        second = self._product_variance([Moments(0 * moments.mean, moments.covariance) for moments in self._moments])
        linear = linear.view(self.shape)
        return linear + unseen + second.view(self.shape), linear * (0 if coupling.exact else (2 / count) ** 0.5)

    @cached_property
    def variance(self) -> Tensor:
        return (self._variance[0] + (0 if self._rest is None else self._rest.variance)).to(self._y.dtype)

    @property
    def variance_error(self) -> Tensor:
        error = self._variance[1].to(self._y.dtype)
        return error if self._rest is None else error.hypot(self._rest.variance_error.to(error))

    @memory.full_precision()
    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        means = [moments.mean for moments in self._moments]
        apart = errors = [
            side.deviations(points, self._model.active, at, n, generator) for side, points, at in self._sides
        ]
        if (coupling := self._coupling) is not None:
            drawn = enumerate(coupling.draws(n, generator))
            errors = [coupling.carried(side, x, self._sides[side][2], generator, drawn=True)[0] for side, x in drawn]
        moves = field_errors(errors, means, self._where.scattered).view(n, *self.shape) + self._product(*apart)
        return self._combine(*means) + moves + (0 if self._rest is None else self._rest.sample(n, generator))
