"""Posteriors at scattered points."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.covariance import Covariance
from ..kernels.rows import distinct, extended
from ..linalg import memory
from ..linalg.decompose import cholesky, randn
from ..linalg.factors.base import Factor
from ..linalg.factors.tabulated import DENSE_UP_TO, TabulatedFactor
from ..linalg.kron import Kron, outer
from ..linalg.members import as_columns, as_rows, by_member, padded, times
from .problem import Prior
from .targets import OnGrid, Target


class AtPoints(Target):
    """Points whose coordinates span too large a grid. `work[i]` holds every point's place on axis i."""

    def __init__(self, prior: Prior, points: Sequence[Tensor]) -> None:
        self.prior, self.work = prior, points
        self.size, self._batch = len(points[0]), prior.terms[0].batch
        self.footprint = max(self.size, math.prod(map(len, prior.axes)))

    def _lines(self, number: int, chunk: slice | Tensor) -> list[Tensor]:
        """Each axis's cross-covariance of some points, for one term, the first with its scale."""
        axes = zip(self.prior.covariance.products[number].axes, self.work, self.prior.axes, strict=True)
        first, *others = (kernel.cross(new[chunk], old).dense.detach() for kernel, new, old in axes)
        return [first * padded(self.prior.terms[number].scale, 2), *others]

    def _chunks(self, columns: int) -> list[slice]:
        shape = [len(axis) for axis in self.prior.axes]
        lines = 8 * sum(shape) * math.prod(self._batch)
        budget = memory.working_set(self.work[0].device, 2**23)
        return memory.chunks(self.size, columns * math.prod(shape) // max(shape) + lines, budget)

    def project(self, weights: Tensor) -> Tensor:
        result = weights.new_zeros(len(weights), self.size)
        for number in range(len(self.prior.terms)):
            for chunk in self._chunks(len(weights)):
                result[:, chunk] += contract(self._lines(number, chunk), weights)
        return result

    def products(self, values: Tensor) -> tuple[Tensor, Tensor]:
        columns = as_columns(values, self._batch)  # (*batch, points, columns)
        train, here = values.new_zeros(len(values), *self.prior.terms[0].shape), torch.zeros_like(columns)
        for number, product in enumerate(self.prior.covariance.products):
            for chunk in memory.chunks(
                self.size, len(values) * math.prod(train.shape[2:]) + self.size * math.prod(self._batch)
            ):
                first, *others = self._lines(number, chunk)
                spread = outer([columns[..., chunk, :], *others])
                train += as_rows((first.mT @ spread).unflatten(-1, (columns.shape[-1], -1)).mT.flatten(-3, -2)).view_as(
                    train
                )
                among = (kernel.lines(x[chunk], x) for kernel, x in zip(product.axes, self.work, strict=True))
                here[..., chunk, :] += padded(product.scale, 2) * math.prod(among) @ columns
        if (exact := self.prior.covariance.exact) is not None:
            here += (
                exact.variance(self.work, True) - Covariance(self.prior.covariance.products).variance(self.work, True)
            )[..., None] * columns
        return train, as_rows(here)

    def places(self, index: Tensor) -> list[Tensor]:
        return [index] * len(self.work)

    def rows(self, index: Tensor) -> Tensor:
        rows = [outer(self._lines(number, index)) for number in range(len(self.prior.terms))]
        return torch.stack(rows).sum(0).movedim(-2, 0).reshape(-1, *self.prior.terms[0].shape)

    @cached_property
    def prior_variance(self) -> Tensor:
        return self.prior.covariance.variance(self.work, scattered=True).view(-1, self.size)

    @cached_property
    def _long(self) -> int | None:
        """A lattice too long to decompose. Along it, draws are made on the union of its points and these."""
        return next((axis for axis in range(len(self.work)) if _is_long_lattice(self.prior, axis)), None)

    @cached_property
    def _short(self) -> list[int]:
        return [axis for axis in range(len(self.work)) if axis != self._long]

    @cached_property
    def _union_roots(self) -> tuple[list[Factor], Tensor]:
        """Each term's root on that union, and the points' places in it."""
        axis = self._long
        assert axis is not None
        union, places = extended(self.prior.axes[axis], self.work[axis])
        pairs = zip(self.prior.covariance.products, self.prior.terms, strict=True)
        factors = [
            term.factors[axis]
            if union is self.prior.axes[axis]
            else product.axes[axis].extension(term.factors[axis], union)
            for product, term in pairs
        ]
        return [factor.root for factor in factors], places

    @cached_property
    def _roots(self) -> list[tuple[list[Tensor], list[Tensor]]]:
        """For each term and short axis: a root ``(n_i, r)``, and the points' loadings ``(p, r)`` on its white noise."""
        entries = self.size * sum(len(self.prior.axes[axis]) for axis in self._short) * len(self.prior.terms)
        memory.require(8 * entries, self.work[0].device, f"Sampling at {self.size:,} scattered points")
        result = []
        for product, term in zip(self.prior.covariance.products, self.prior.terms, strict=True):
            roots, loadings = [], []
            for axis in self._short:
                values, vectors = term.factors[axis].spectrum
                strong = values > 1e-13 * values[..., :1]
                rank = max(1, int(strong.sum(-1).max()))
                spread = values[..., None, :rank].clamp_min(1e-300).sqrt()
                vectors = (vectors * strong[..., None, :])[..., :rank]
                line = product.axes[axis].cross(self.work[axis], self.prior.axes[axis]).dense.detach()
                roots.append(vectors * spread)
                loadings.append(line @ vectors / spread)
            roots[0], loadings[0] = (first * padded(term.scale.sqrt(), 2) for first in (roots[0], loadings[0]))
            result.append((roots, loadings))
        return result

    @cached_property
    def _unexplained(self) -> Tensor:
        """The points' variances given the white noise behind the roots."""
        left = self.prior_variance.view(*self._batch, -1)
        for product, (_, loadings) in zip(self.prior.covariance.products, self._roots, strict=True):
            known = [line.square().sum(-1) for line in loadings]
            if self._long is not None:
                known.append(product.axes[self._long].diagonal(self.work[self._long]))
            left = left - math.prod(known)
        return left.clamp_min(0)

    @cached_property
    def _unexplained_root(self) -> Tensor:
        memory.require(
            40 * self.size**2 * math.prod(self._batch),
            self.work[0].device,
            f"Joint samples at {self.size:,} scattered points",
        )
        total = self.work[0].new_zeros(*self._batch, self.size, self.size)
        for product, (_, loadings) in zip(self.prior.covariance.products, self._roots, strict=True):
            matrices = [kernel.factor(x).dense for kernel, x in zip(product.axes, self.work, strict=True)]
            known = [line @ line.mT for line in loadings] + ([] if self._long is None else [matrices[self._long]])
            total += padded(product.scale, 2) * math.prod(matrices) - math.prod(known)
        total.diagonal(dim1=-2, dim2=-1).copy_(self._unexplained)
        return cholesky(total, 1e3 * self.prior_variance.view(*self._batch, -1))

    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        here = randn((count, self.size), self.work[0], source)
        if joint:
            here = times(here, self._unexplained_root.mT)
        else:
            by_member(here, self._batch).mul_(self._unexplained.sqrt())
        train = here.new_zeros(count, *self.prior.terms[0].shape)
        for number, (roots, loadings) in enumerate(self._roots):
            if self._long is not None:
                self._add_on_union(number, train, here, source)
                continue
            white = randn((count, *(line.shape[-1] for line in loadings)), here, source)
            train += Kron(roots)(white)
            for chunk in self._chunks(count):
                here[:, chunk] += contract([line[..., chunk, :] for line in loadings], white)
        return self.with_other_terms(train, source), here

    def _add_on_union(self, number: int, train: Tensor, here: Tensor, source: torch.Generator | None) -> None:
        """Add one term's draws: a field on the long axis's union for each of the short axes' modes."""
        assert self._long is not None
        (roots, loadings), root, places = self._roots[number], self._union_roots[0][number], self._union_roots[1]
        ranks, size = [line.shape[1] for line in loadings], len(self.prior.axes[self._long])
        fields = root.apply(randn((len(here), root.shape[1], math.prod(ranks)), here, source))
        on_grid = Kron(roots)(fields[:, :size].reshape(-1, *ranks))
        train += on_grid.unflatten(0, (len(here), size)).movedim(1, self._long + 1)
        for chunk in self._chunks(len(here)):
            here[:, chunk] += (fields[:, places[chunk]] * outer([line[chunk] for line in loadings])).sum(2)


def contract(lines: Sequence[Tensor], x: Tensor) -> Tensor:
    """Σ over the grid of x[c, i, j, ...] lines[0][p, i] lines[1][p, j] ..., as ``(c, p)``. Lines may have a batch."""
    batch = max(tuple(line.shape[:-2]) for line in lines)
    first, *others = sorted(range(len(lines)), key=lambda axis: -lines[axis].shape[-1])
    x = as_columns(x.permute(0, first + 1, *(axis + 1 for axis in others)), batch)
    result = lines[first] @ x.flatten(len(batch) + 1)
    for axis in others:
        result = (lines[axis][..., None, :] @ result.unflatten(-1, (lines[axis].shape[-1], -1)))[..., 0, :]
    return as_rows(result)


def at_points(prior: Prior, points: Sequence[Tensor]) -> Target:
    axes, places = zip(*map(distinct, points), strict=True)
    on_grid = OnGrid(prior, axes, places)
    union, cells = math.prod(map(len, on_grid.union)), math.prod(map(len, prior.axes))
    compact = union <= max(4 * cells, 20 * on_grid.size, 2**14)
    longest = 4 * max(1024, *map(len, prior.axes))
    short = all(len(x) <= longest or _is_long_lattice(prior, axis) for axis, x in enumerate(axes))
    alone = len(axes) == 1 and _is_long_lattice(prior, 0)
    return on_grid if alone or (compact and short) else AtPoints(prior, points)


def _is_long_lattice(prior: Prior, axis: int) -> bool:
    tabulated = any(isinstance(term.factors[axis], TabulatedFactor) for term in prior.terms)
    return tabulated and len(prior.axes[axis]) > DENSE_UP_TO
