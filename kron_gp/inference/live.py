"""The covariance between new points and the training grid, with gradients to the kernel and to both sets of points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.rows import extended, flat_index
from ..linalg import autodiff, memory
from ..linalg.decompose import cholesky, randn
from ..linalg.interface import Engine, Gradients, LogDet
from ..linalg.kron import outer
from ..linalg.members import as_columns, as_rows, by_member, padded, times
from ..linalg.system import System, Term
from .points import contract
from .problem import Prior
from .targets import Target

_JITTER = 1e4  # times the least, so that the gradient of a smooth kernel's root stays clear of rounding


class Borrowed(Engine):
    """The solves of `engine`, for a `system` that has the same values and carries gradients."""

    def __init__(self, system: System, engine: Engine) -> None:
        super().__init__(system)
        self._engine, self.name = engine, engine.name

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        return self._engine.solve(rhs, start, rtol)

    def logdet(self) -> LogDet:
        raise NotImplementedError("A borrowed engine serves only posteriors.")


def _root(matrix: Tensor, variances: Tensor | None = None) -> Tensor:
    scale = matrix.diagonal(dim1=-2, dim2=-1) if variances is None else variances
    return cholesky(matrix, _JITTER * scale.detach())


class LiveTarget(ABC):
    """`prior` is the live one. `plain` gives the values, at the points or on the grid of `axes`."""

    inputs: Sequence[Tensor]  # which K* is made of
    prior_variance: Tensor

    def __init__(self, prior: Prior, plain: Target) -> None:
        self.prior, self.plain = prior, plain

    @abstractmethod
    def adjoint(self, upstream: Tensor, weights: Tensor, index: Tensor | slice) -> Gradients:
        """The gradient in `inputs` of Σ upstream · K* weights, over the points `index`."""

    @abstractmethod
    def deviations(self, engine: Engine, count: int, source: torch.Generator | None) -> Tensor:
        """Differentiable draws from the posterior less its mean, ``(count, size)``; members take turns."""

    def project(self, weights: Tensor) -> Tensor:
        """K* weights."""
        constant = weights.detach()

        def adjoint(upstream: Tensor) -> Gradients:
            return [self.plain.products(upstream.contiguous())[0], *self.adjoint(upstream, constant, slice(None))]

        with torch.no_grad():
            value = self.plain.project(constant)
        return autodiff.attach(value, [weights, *self.inputs], adjoint)


def _draws(term: Term, count: int, source: torch.Generator | None) -> Tensor:
    """By the Cholesky factor of each axis."""
    x = by_member(randn((count, *term.shape), term.scale, source), term.batch)
    for axis, factor in enumerate(term.factors, x.dim() - len(term.shape)):
        lines = x.movedim(axis, -1)
        x = (lines.flatten(1 + len(term.batch), -2) if len(term.shape) > 1 else lines[..., None, :]) @ _root(
            factor.dense
        ).mT
        x = x.view(lines.shape).movedim(-1, axis)
    return (x * padded(term.scale.sqrt(), len(term.shape))).reshape(count, *term.shape)


class _OnGrid(LiveTarget):
    """Through the terms on the union of both grids, which keep their structure. Axes that are `kept` add no point."""

    def __init__(self, prior: Prior, plain: Target, axes: Sequence[Tensor], kept: Sequence[bool]) -> None:
        super().__init__(prior, plain)
        union, places = [], []
        for old, new, same in zip(prior.axes, axes, kept, strict=True):
            numbers = torch.arange(len(new), device=new.device)
            if same:
                both = old, numbers
            elif old.requires_grad or new.requires_grad:  # equal points may then move apart
                both = torch.cat([old, new]), len(old) + numbers
            else:
                both = extended(old, new)
            union.append(both[0])
            places.append(both[1])
        self._shape, self._training = list(map(len, union)), (slice(None), *(slice(len(x)) for x in prior.axes))
        self._cells = flat_index(torch.meshgrid(*places, indexing="ij"), self._shape).flatten()
        self._terms = prior.covariance.reusing(prior.terms, prior.axes, union, cross=False)
        self.inputs = [tensor for term in self._terms for tensor in term.inputs]
        self.prior_variance = prior.covariance.variance(axes).reshape(-1, plain.size)

    def adjoint(self, upstream: Tensor, weights: Tensor, index: Tensor | slice) -> Gradients:
        gradients, left = [], weights.new_zeros(len(weights), math.prod(self._shape))
        left, right = left.index_add_(1, self._cells[index], upstream), weights.new_zeros(len(weights), *self._shape)
        right[self._training] = weights
        for term in self._terms:
            gradients += term.adjoint(left.view_as(right), right)
        return gradients

    def deviations(self, engine: Engine, count: int, source: torch.Generator | None) -> Tensor:
        """By Matheron's rule."""
        system = engine.system
        whole = torch.stack([_draws(term, count, source) for term in self._terms]).sum(0)
        noise = (system.each(randn((count, *system.shape), whole, source)) * system.noise.sqrt()).view(
            count, *system.shape
        )
        data = sum((_draws(term, count, source) for term in self.prior.noise_terms), whole[self._training] + noise)
        return whole.flatten(1)[:, self._cells] - self.project(
            autodiff.solve(engine, system.restrict(data.contiguous()))
        )


class _AtPoints(LiveTarget):
    """Through each axis's dense covariance between the points and the training axis."""

    def __init__(self, prior: Prior, plain: Target, points: Sequence[Tensor]) -> None:
        super().__init__(prior, plain)
        entries = plain.size * sum(map(len, prior.axes)) * len(prior.terms)
        memory.require(64 * entries, points[0].device, f"A differentiable posterior at {plain.size:,} points")
        self._points, self._lines = points, lines_between(prior, points, prior.axes)
        self.inputs = [line for lines in self._lines for line in lines]
        self.prior_variance = prior.covariance.variance(points, scattered=True).reshape(-1, plain.size)

    def adjoint(self, upstream: Tensor, weights: Tensor, index: Tensor | slice) -> Gradients:
        gradients: Gradients = []
        for lines in self._lines:
            leaves = [line.detach().requires_grad_() for line in lines]
            with torch.enable_grad():
                gradients += torch.autograd.grad(
                    contract([x[..., index, :] for x in leaves], weights), leaves, upstream
                )
        return gradients

    @cached_property
    def _among(self) -> Tensor:
        return prior_among(self.prior, self._points)

    def deviations(self, engine: Engine, count: int, source: torch.Generator | None) -> Tensor:
        root = posterior_root(engine, self._lines, self._among)
        return times(randn((count, self.plain.size), root, source), root.mT)


def lines_between(prior: Prior, new: Sequence[Tensor], old: Sequence[Tensor]) -> list[list[Tensor]]:
    """For each term, each axis's covariance between the `new` and the `old` coordinates; the first has the scale."""
    terms = []
    for product in prior.covariance.products:
        first, *rest = (kernel.lines(a, b) for kernel, a, b in zip(product.axes, new, old, strict=True))
        terms.append([first * padded(product.scale, 2), *rest])
    return terms


def prior_among(prior: Prior, points: Sequence[Tensor]) -> Tensor:
    """K**, ``(*batch, points, points)``."""
    return torch.stack([math.prod(lines[1:], start=lines[0]) for lines in lines_between(prior, points, points)]).sum(0)


def solved_rows(engine: Engine, lines: Sequence[Sequence[Tensor]]) -> tuple[Tensor, Tensor]:
    """K*ᵀ and C⁻¹ K*ᵀ, ``(*batch, cells, points)``, from the points' `lines` with the training axes."""
    system = engine.system
    rows = as_rows(torch.stack(list(map(outer, lines))).sum(0).expand(*system.batch, -1, -1).mT)
    rows = system.restrict(rows.reshape(-1, *system.shape).clone(memory_format=torch.contiguous_format))
    return as_columns(rows.flatten(1), system.batch), as_columns(autodiff.solve(engine, rows).flatten(1), system.batch)


def posterior_root(engine: Engine, lines: Sequence[Sequence[Tensor]], among: Tensor) -> Tensor:
    """The Cholesky factor of the posterior covariance at points whose prior covariance is `among`."""
    system, size = engine.system, among.shape[-1]
    memory.require(64 * size * (size + system.cells) * system.members, system.device, "Differentiable samples")
    rows, solved = solved_rows(engine, lines)
    return _root(among - rows.mT @ solved, among.diagonal(dim1=-2, dim2=-1))


def live_target(prior: Prior, plain: Target, axes: Sequence[Tensor], kept: Sequence[bool] | None) -> LiveTarget:
    """For scattered points if `kept` is None; otherwise it says which of a grid's `axes` are the training ones."""
    if prior.covariance.approximations:
        raise ValueError("differentiable=True needs the exact kernel, without StateSpace's order or inducing_points.")
    return _AtPoints(prior, plain, axes) if kept is None else _OnGrid(prior, plain, axes, kept)
