"""Posteriors at scattered points."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.rows import distinct, extended
from ..linalg import memory
from ..linalg.decompose import cholesky, randn
from ..linalg.factors.base import Factor
from ..linalg.factors.tabulated import DENSE_UP_TO, TabulatedFactor
from ..linalg.kron import Kron, outer
from .problem import Prior
from .targets import OnGrid, Target


class AtPoints(Target):
    """Points whose coordinates span too large a grid. `work[i]` holds every point's place on axis i."""

    def __init__(self, prior: Prior, points: Sequence[Tensor]) -> None:
        self.prior, self.work = prior, points
        self.size = len(points[0])
        self.footprint = max(self.size, math.prod(map(len, prior.axes)))

    def _lines(self, number: int, chunk: slice | Tensor) -> list[Tensor]:
        """Each axis's cross-covariance of some points, for one term, unscaled."""
        axes = zip(self.prior.covariance.products[number].axes, self.work, self.prior.axes, strict=True)
        return [kernel.cross(new[chunk], old).dense.detach() for kernel, new, old in axes]

    def _chunks(self, columns: int) -> list[slice]:
        shape = [len(axis) for axis in self.prior.axes]
        return memory.chunks(self.size, columns * math.prod(shape) // max(shape) + 8 * sum(shape), 2**23)

    def project(self, weights: Tensor, leaf: int | None = None) -> Tensor:
        result = weights.new_zeros(len(weights), self.size)
        for number in self._chosen(leaf):
            for chunk in self._chunks(len(weights)):
                result[:, chunk] += self.prior.terms[number].scale * contract(self._lines(number, chunk), weights)
        return result

    def places(self, index: Tensor) -> list[Tensor]:
        return [index] * len(self.work)

    def rows(self, index: Tensor) -> Tensor:
        rows = [term.scale * outer(self._lines(number, index)) for number, term in enumerate(self.prior.terms)]
        return torch.stack(rows).sum(0).view(-1, *self.prior.terms[0].shape)

    @cached_property
    def prior_variance(self) -> Tensor:
        return self.prior.covariance.variance(self.work, scattered=True)[None]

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
                rank = max(1, int((values > 1e-13 * values[0]).sum()))
                spread = values[:rank].clamp_min(1e-300).sqrt()
                line = product.axes[axis].cross(self.work[axis], self.prior.axes[axis]).dense.detach()
                roots.append(vectors[:, :rank] * spread)
                loadings.append(line @ vectors[:, :rank] / spread)
            roots[0], loadings[0] = (first * term.scale.sqrt() for first in (roots[0], loadings[0]))
            result.append((roots, loadings))
        return result

    @cached_property
    def _unexplained(self) -> Tensor:
        """The points' variances given the white noise behind the roots."""
        left = self.prior_variance[0]
        for product, (_, loadings) in zip(self.prior.covariance.products, self._roots, strict=True):
            known = [line.square().sum(1) for line in loadings]
            if self._long is not None:
                known.append(product.axes[self._long].diagonal(self.work[self._long]))
            left = left - torch.stack(known).prod(0)
        return left.clamp_min(0)

    @cached_property
    def _unexplained_root(self) -> Tensor:
        memory.require(40 * self.size**2, self.work[0].device, f"Joint samples at {self.size:,} scattered points")
        total = self.work[0].new_zeros(self.size, self.size)
        for product, (_, loadings) in zip(self.prior.covariance.products, self._roots, strict=True):
            matrices = [kernel.factor(x).dense for kernel, x in zip(product.axes, self.work, strict=True)]
            known = [line @ line.mT for line in loadings] + ([] if self._long is None else [matrices[self._long]])
            total += product.scale * math.prod(matrices) - math.prod(known)
        total.diagonal().copy_(self._unexplained)
        return cholesky(total, 1e3 * self.prior_variance[0])

    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        here = randn((count, self.size), self.work[0], source)
        here = here @ self._unexplained_root.mT if joint else here * self._unexplained.sqrt()
        train = here.new_zeros(count, *self.prior.terms[0].shape)
        for number, (roots, loadings) in enumerate(self._roots):
            if self._long is not None:
                self._add_on_union(number, train, here, source)
                continue
            white = randn((count, *(line.shape[1] for line in loadings)), here, source)
            train += Kron(roots)(white)
            for chunk in self._chunks(count):
                here[:, chunk] += contract([line[chunk] for line in loadings], white)
        return train, here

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
    """Σ over the grid of x[c, i, j, ...] lines[0][p, i] lines[1][p, j] ..., as ``(c, p)``."""
    first, *others = sorted(range(len(lines)), key=lambda axis: -lines[axis].shape[1])
    x = x.permute(first + 1, *(axis + 1 for axis in others), 0)
    result = lines[first] @ x.reshape(len(x), -1)
    for axis in others:
        result = (lines[axis][:, None] @ result.view(len(result), lines[axis].shape[1], -1))[:, 0]
    return result.mT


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
