"""Where a posterior is wanted: on a grid, or at scattered points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.rows import distinct, extended, flat_index
from ..linalg import memory
from ..linalg.decompose import cholesky, randn
from ..linalg.engines.kalman.recursions import Kalman
from ..linalg.interface import Engine
from ..linalg.kron import Kron, outer, unravel
from ..linalg.system import System, Term, apply_terms
from .problem import Prior


class Target(ABC):
    """Results are ``(columns, size)``."""

    prior: Prior
    size: int
    footprint: int  # elements that one column takes while it is worked on

    @abstractmethod
    def project(self, weights: Tensor, leaf: int | None = None) -> Tensor:
        """K* weights, ``(columns, *grid) -> (columns, size)``, for all terms or for one of the user's."""

    @abstractmethod
    def rows(self, chunk: slice) -> Tensor:
        """Rows of K*, grid-shaped."""

    @property
    @abstractmethod
    def prior_variance(self) -> Tensor: ...

    @abstractmethod
    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        """Prior draws on the training grid and here. Unless `joint`, points here need only be right one by one."""

    def _chosen(self, leaf: int | None) -> list[int]:
        return [n for n, product in enumerate(self.prior.covariance.products) if leaf in (None, product.leaf)]


class OnGrid(Target):
    """A grid, or with `places` (one index per axis) some of its cells.

    Along an axis that brings no new coordinate, the work is done on the training axis and then picked from.
    """

    def __init__(self, prior: Prior, axes: Sequence[Tensor] | None, places: Sequence[Tensor] | None = None) -> None:
        self.prior = prior
        self.work, self.union = list(prior.axes), list(prior.axes)
        self._in_union: list[Tensor | None] = [None] * len(prior.axes)
        self._cells: Tensor | None = None
        if axes is not None:
            picks = []
            for number, (old, new) in enumerate(zip(prior.axes, axes, strict=True)):
                self.union[number], place = extended(old, new)
                if self.union[number] is not old:
                    self.work[number], self._in_union[number] = new, place
                    place = torch.arange(len(new), device=new.device)
                picks.append(place)
            shape = [len(axis) for axis in self.work]
            if places is not None:
                self._cells = flat_index([pick[at] for pick, at in zip(picks, places, strict=True)], shape)
            elif any(not torch.equal(new, used) for new, used in zip(axes, self.work, strict=True)):
                self._cells = flat_index(torch.meshgrid(*picks, indexing="ij"), shape).flatten()
        self.work_cells = math.prod(map(len, self.work))
        self.size = self.work_cells if self._cells is None else len(self._cells)
        self.footprint = math.prod(max(len(a), len(b)) for a, b in zip(self.work, prior.axes, strict=True))

    @property
    def is_training_grid(self) -> bool:
        return self._cells is None and all(new is old for new, old in zip(self.work, self.prior.axes, strict=True))

    @cached_property
    def cross(self) -> list[Term]:
        memory.require(24 * self.footprint, self.work[0].device, "Prediction on this grid", "Predict it in parts.")
        return self.prior.covariance.reusing(self.prior.terms, self.prior.axes, self.work, cross=True)

    def _finish(self, x: Tensor) -> Tensor:
        return x.flatten(1) if self._cells is None else x.flatten(1)[:, self._cells]

    def project(self, weights: Tensor, leaf: int | None = None) -> Tensor:
        return self._finish(apply_terms([self.cross[number] for number in self._chosen(leaf)], weights))

    def rows(self, chunk: slice) -> Tensor:
        cells = (
            torch.arange(chunk.start, chunk.stop, device=self.work[0].device)
            if self._cells is None
            else self._cells[chunk]
        )
        return torch.stack([term.rows(unravel(cells, term.shape)) for term in self.cross]).sum(0)

    @cached_property
    def prior_variance(self) -> Tensor:
        return self._finish(self.prior.covariance.variance(self.work)[None])

    def _from_union(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        for axis in axes:
            if (place := self._in_union[axis]) is not None:
                x = x.index_select(axis + 1, place)
        return x

    def explained(self, engine: Engine) -> Tensor:
        """The variance that the data remove, from a direct engine."""
        if not isinstance(engine, Kalman) or self._in_union[engine.axis] is None:
            return self._finish(engine.explained(self.cross)[None])
        # New times join the filter as empty steps.
        prior, system, time = self.prior, engine.system, engine.axis
        axes = [self.union[time] if axis == time else points for axis, points in enumerate(prior.axes)]
        terms = prior.covariance.reusing(prior.terms, prior.axes, axes, cross=False)
        padding = (0, 0) * (len(axes) - 1 - time) + (0, len(axes[time]) - system.shape[time])
        mask = torch.ones(system.shape, dtype=torch.bool, device=system.device) if system.mask is None else system.mask
        noise = system.noise if system.uniform else torch.nn.functional.pad(system.noise, padding, value=1)
        longer = System(terms, noise, torch.nn.functional.pad(mask, padding))
        wanted = [axes[time] if axis == time else points for axis, points in enumerate(self.work)]
        cross = prior.covariance.reusing(terms, axes, wanted, cross=True)
        explained = type(engine)(longer, time, engine.budget, whole=True).explained(cross)
        return self._finish(self._from_union(explained[None], [time]))

    @cached_property
    def _joint_terms(self) -> list[Term]:
        return self.prior.covariance.reusing(self.prior.terms, self.prior.axes, self.union, cross=False)

    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        # A Kronecker product's conditional is not one, so the draw is made on the union of the two grids.
        size = math.prod(map(len, self.union))
        memory.require(32 * count * size, self.work[0].device, "Sampling on the union of both grids")
        whole = System(self._joint_terms, self.work[0].new_zeros(()), None).sample_prior(count, source)
        train = whole[(slice(None), *(slice(len(axis)) for axis in self.prior.axes))].clone()
        here = self._from_union(whole, range(len(self.work)))
        if (remainder := self.prior.covariance.remainder(self.work)) is not None:
            here = here + remainder.sqrt() * randn(tuple(here.shape), here, source)
        return train, self._finish(here)


class AtPoints(Target):
    """Points whose coordinates span too large a grid. `points[i]` holds every point's place on axis i."""

    def __init__(self, prior: Prior, points: Sequence[Tensor]) -> None:
        self.prior, self.points = prior, points
        self.size = len(points[0])
        self.footprint = max(self.size, math.prod(map(len, prior.axes)))

    def _lines(self, number: int, chunk: slice) -> list[Tensor]:
        """Each axis's cross-covariance of some points, for one term, unscaled."""
        axes = zip(self.prior.covariance.products[number].axes, self.points, self.prior.axes, strict=True)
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

    def rows(self, chunk: slice) -> Tensor:
        rows = [term.scale * outer(self._lines(number, chunk)) for number, term in enumerate(self.prior.terms)]
        return torch.stack(rows).sum(0).view(-1, *self.prior.terms[0].shape)

    @cached_property
    def prior_variance(self) -> Tensor:
        return self.prior.covariance.variance(self.points, scattered=True)[None]

    @cached_property
    def _roots(self) -> list[tuple[Kron, list[Tensor]]]:
        """For each term, a root on the training grid, and the points' loadings on the same white noise."""
        entries = self.size * sum(map(len, self.prior.axes)) * len(self.prior.terms)
        memory.require(8 * entries, self.points[0].device, f"Sampling at {self.size:,} scattered points")
        result = []
        for number, term in enumerate(self.prior.terms):
            roots, loadings = [], []
            for factor, line in zip(term.factors, self._lines(number, slice(None)), strict=True):
                values, vectors = factor.spectrum
                rank = max(1, int((values > 1e-13 * values[0]).sum()))
                spread = values[:rank].clamp_min(1e-300).sqrt()
                roots.append(vectors[:, :rank] * spread)
                loadings.append(line @ vectors[:, :rank] / spread)
            roots[0], loadings[0] = (first * term.scale.sqrt() for first in (roots[0], loadings[0]))
            result.append((Kron(roots), loadings))
        return result

    @cached_property
    def _unexplained(self) -> Tensor:
        """The points' variances given the noise-free training grid."""
        known = [torch.stack([line.square().sum(1) for line in loadings]).prod(0) for _, loadings in self._roots]
        return (self.prior_variance[0] - torch.stack(known).sum(0)).clamp_min(0)

    @cached_property
    def _unexplained_root(self) -> Tensor:
        memory.require(40 * self.size**2, self.points[0].device, f"Joint samples at {self.size:,} scattered points")
        total = self.points[0].new_zeros(self.size, self.size)
        for product, (_, loadings) in zip(self.prior.covariance.products, self._roots, strict=True):
            correlation = math.prod(axis.factor(x).dense for axis, x in zip(product.axes, self.points, strict=True))
            total += product.scale * correlation - math.prod(line @ line.mT for line in loadings)
        total.diagonal().copy_(self._unexplained)
        return cholesky(total, 1e3 * self.prior_variance[0])

    def draw(self, count: int, source: torch.Generator | None, joint: bool) -> tuple[Tensor, Tensor]:
        here = randn((count, self.size), self.points[0], source)
        here = here @ self._unexplained_root.mT if joint else here * self._unexplained.sqrt()
        train = here.new_zeros(count, *self.prior.terms[0].shape)
        for root, loadings in self._roots:
            white = randn((count, *(line.shape[1] for line in loadings)), here, source)
            train += root(white)
            for chunk in self._chunks(count):
                here[:, chunk] += contract([line[chunk] for line in loadings], white)
        return train, here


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
    return (
        on_grid if compact and max(map(len, axes)) <= 4 * max(1024, *map(len, prior.axes)) else AtPoints(prior, points)
    )
