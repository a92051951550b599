"""A posterior at scattered points that can be differentiated in them."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checks import check_count
from ..inference.field import Field
from ..inference.points import contract
from ..linalg import autodiff, memory
from ..linalg.decompose import cholesky, randn
from ..linalg.deferred import deferred, refusing
from ..linalg.kron import outer
from ..linalg.members import as_columns, padded
from .locations import Locations
from .posterior import FieldPosterior, Posterior, blended

_JOINT_UP_TO = 4096


class Differentiable(Posterior):
    """The values are those of `plain`. Derivatives take the points' rows of K*, and a solve for each."""

    def __init__(self, plain: FieldPosterior, points: Tensor) -> None:
        super().__init__(plain.where, plain.model.y, plain.model.likelihood)
        self._plain, self._points = plain, points

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def _columns(self, chunk: slice = slice(None)) -> list[Tensor]:
        """By the model's axes."""
        rows = self._points.to(self._y.device, torch.float64).reshape(self.shape[-1], -1)[chunk]
        return list(rows.split([axis.shape[1] for axis in self._where.training], 1))

    def _by_factor(self, chunk: slice) -> list[Tensor]:
        return self._plain.model.factor_spans().points(self._columns(chunk))

    def _lines(self, field: Field, chunk: slice, others: list[Tensor] | None = None) -> Iterator[list[Tensor]]:
        """For each term, each axis's covariance of these points with the training axis, or with `others`."""
        for product in field.prior.covariance.products:
            axes = zip(product.axes, self._by_factor(chunk), others or field.prior.axes, strict=True)
            first, *rest = (kernel.lines(new, old) for kernel, new, old in axes)
            yield [first * padded(product.scale, 2), *rest]

    def _solved(self, field: Field, chunk: slice) -> tuple[Tensor, Tensor]:
        """K*ᵀ and C⁻¹ K*ᵀ, ``(*batch, cells, points)``."""
        system = field.system
        rows = torch.stack([outer(lines) for lines in self._lines(field, chunk)]).sum(0).expand(*system.batch, -1, -1)
        rows = system.restrict(
            rows.movedim(-2, 0).reshape(-1, *system.shape).clone(memory_format=torch.contiguous_format)
        )
        solved = autodiff.solve(field.planned.solver, rows)
        return as_columns(rows.flatten(1), system.batch), as_columns(solved.flatten(1), system.batch)

    def _pieces(self, upstream: Tensor) -> Iterator[tuple[Field, slice, Tensor]]:
        for field in self._plain.fields:
            own = upstream.double().reshape(-1, self.shape[-1])[field.members.start : field.members.stop]
            for chunk in memory.chunks(self.shape[-1], 8 * field.system.cells * len(own)):
                yield field, chunk, own[:, chunk]

    @cached_property
    def mean(self) -> Tensor:
        def terms(upstream: Tensor, again: bool) -> Iterator[Tensor]:
            moving = Locations(self._where.training, self._columns(), True, self._where.covariates)
            yield (moving.prior_mean(self._plain.model.mean) * upstream).sum()
            for field, chunk, weights in self._pieces(upstream):
                for lines in self._lines(field, chunk):
                    yield (contract(lines, field.weights) * weights).sum()

        return deferred(self._plain.mean, [self._points], terms)

    @property
    def variance(self) -> Tensor:
        def terms(upstream: Tensor, again: bool) -> Iterator[Tensor]:
            for field, chunk, weights in self._pieces(upstream):
                rows, solved = self._solved(field, chunk)
                explained = (rows * (solved if again else 2 * solved.detach())).sum(-2)
                yield (
                    (field.prior.covariance.variance(self._by_factor(chunk), scattered=True) - explained) * weights
                ).sum()

        return deferred(self._plain.variance, [self._points], terms)

    @property
    def variance_error(self) -> Tensor:
        return self._plain.variance_error

    def marginals(self) -> tuple[Tensor, Tensor]:
        if self._plain.refinement is None:
            return super().marginals()
        wide, refined = self._plain.refinement
        return blended(self, wide, Differentiable(refined, self._points))

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._plain.sample(n, generator)

    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        size, everything = self.shape[-1], slice(None)
        if size > _JOINT_UP_TO or not torch.is_grad_enabled():
            message = f"Joint samples at over {_JOINT_UP_TO:,} points cannot be differentiated."
            return refusing(super().sample(n, generator), [self._points], message)
        check_count("n", n)
        draws = []
        for field in self._plain.fields:
            memory.require(
                64 * size * field.system.cells * field.system.members, self._y.device, "Differentiable samples"
            )
            rows, solved = self._solved(field, everything)
            prior = torch.stack(
                [
                    math.prod(lines[1:], start=lines[0])
                    for lines in self._lines(field, everything, self._by_factor(everything))
                ]
            ).sum(0)
            root = cholesky(prior - rows.mT @ solved, 1e4 * prior.detach().diagonal(dim1=-2, dim2=-1))
            draws.append((root @ randn((n, len(field.members), size, 1), root, generator))[..., 0])
        return torch.cat(draws, 1).view(n, *self.shape).to(self._y.dtype) + self.mean
