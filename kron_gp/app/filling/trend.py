"""Each site's level, cycles and slope, drawn towards its neighbours' where its own record is short."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy
import torch
from gpytorch.kernels import IndexKernel
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from ...library import GridGP
from ...linalg import lapack, memory
from .draws import normal

_SETTLED = 0.03  # of the coefficients' standard errors
Season = tuple[float, int]  # a period in time steps, and its number of harmonics


def harmonics(times: Tensor, seasons: Sequence[Season]) -> Tensor:
    """``(times, q)``: a constant, then a cosine and a sine for each harmonic."""
    columns = [torch.ones_like(times)]
    for period, count in seasons:
        for k in range(1, count + 1):
            phase = 2 * math.pi * k * times / period
            columns += [phase.cos()] if abs(period - 2 * k) < 1e-6 else [phase.cos(), phase.sin()]
    return torch.stack(columns, 1)


@dataclass(frozen=True)
class Ramp:
    """A line from -1 to 1 over the record. `doubt` is the variance with which its slope may change outside that."""

    middle: float
    half: float
    doubt: float = 0.0

    def at(self, times: Tensor) -> Tensor:
        return (times - self.middle) / self.half


def columns(times: Tensor, seasons: Sequence[Season], ramp: Ramp | None) -> Tensor:
    basis = harmonics(times, seasons)
    return basis if ramp is None else torch.cat([basis, ramp.at(times)[:, None]], 1)


def _products(basis: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each row's outer product with itself, flat, for a stretch of times at once."""
    for steps in memory.chunks(len(basis), basis.shape[1] ** 2, memory.working_set(basis.device, 2**21)):
        yield steps, (basis[steps, :, None] * basis[steps, None, :]).flatten(1)


def normal_matrices(seen: Tensor, basis: Tensor) -> Tensor:
    """Bᵀ B over each site's observed times, ``(*space, q, q)``."""
    if seen[..., 0].numel() < basis.shape[1]:
        return torch.stack([(basis * row[:, None]).mT @ basis for row in seen.flatten(0, -2)]).unflatten(
            0, seen.shape[:-1]
        )
    total = functools.reduce(torch.add, (seen[..., steps].to(basis.dtype) @ x for steps, x in _products(basis)))
    return total.unflatten(-1, (basis.shape[1], -1))


def _variances(covariances: Tensor, basis: Tensor) -> Tensor:
    """Of the trend at each site and time, given its coefficients' `covariances` ``(*space, q, q)``."""
    if covariances[..., 0, 0].numel() < basis.shape[1]:
        rows = [((basis @ matrix) * basis).sum(1) for matrix in covariances.flatten(0, -3)]
        return torch.stack(rows).unflatten(0, covariances.shape[:-2])
    return torch.cat([covariances.flatten(-2) @ x.mT for _, x in _products(basis)], -1)


class SiteRegression:
    """Each site's own coefficients on `basis`, shrunk a little towards the cycle that all share."""

    def __init__(self, seen: Tensor, basis: Tensor) -> None:
        self._basis, self._identity = basis, torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
        self._ridge = self._identity * torch.cat([basis.new_full((1,), 1e-3), basis.new_ones(basis.shape[1] - 1)])
        normal = normal_matrices(seen, basis)
        self._pooled = normal.view(-1, *self._identity.shape).sum(0) + self._identity
        self._root = torch.linalg.cholesky(normal + self._ridge)

    def coefficients(self, y: Tensor) -> Tensor:
        """``(*space, q)``."""
        level = y.nanmean(-1, keepdim=True).nan_to_num(float(y.nanmean()))
        moment = (y - level).nan_to_num(0) @ self._basis
        shared = torch.linalg.solve(self._pooled, moment.view(-1, len(self._pooled)).sum(0))
        own = lapack.cholesky_solve((moment + self._ridge @ shared)[..., None], self._root)[..., 0]
        return own + level * self._identity[0]

    def fitted(self, y: Tensor) -> Tensor:
        return self.coefficients(y) @ self._basis.mT


def site_regression(y: Tensor, basis: Tensor) -> Tensor:
    """The coefficients of a `SiteRegression` of `y`."""
    return SiteRegression(~y.isnan(), basis).coefficients(y)


def _along_axes(matrices: Sequence[Tensor], x: Tensor) -> Tensor:
    """``(q, *space)`` times one matrix along each space axis."""
    for matrix in matrices:
        x = torch.tensordot(x, matrix, ([1], [1]))
    return x


@dataclass
class Trend:
    """Coefficient k of the sites has the prior N(centre_k, smooth_k K + nugget_k I), with K from `spatial`.

    `spatial` is a GP of the sites' standardised levels. Coefficients are ``(q, *space)``.
    """

    seasons: list[Season]
    spatial: GridGP
    centre: Tensor
    smooth: Tensor
    nugget: Tensor
    coefficients: Tensor
    spread: Tensor  # the coefficients' posterior covariance at each site, (*space, q, q)
    ramp: Ramp | None = None

    @staticmethod
    def around(spatial: GridGP, unpooled: Tensor, seasons: Sequence[Season], ramp: Ramp | None = None) -> "Trend":
        """From the sites' `unpooled` coefficients, NaN where a site has too few data."""
        flat = unpooled.flatten(1)
        centre = flat.nanmean(1)
        variance = (flat - centre[:, None]).square().nanmean(1).clamp_min(1e-6)
        # What neighbours do not share is a nugget. The level's was fitted; the others' is judged against it.
        standard = ((flat - centre[:, None]) / variance.sqrt()[:, None]).view_as(unpooled)
        axis = max(range(len(spatial.axes)), key=lambda number: len(spatial.axes[number]))
        points = spatial.axes[axis]
        nearest = torch.cdist(points, points).fill_diagonal_(math.inf).argmin(1)
        rough = (standard - standard.index_select(axis + 1, nearest)).square().flatten(1).nanmean(1).nan_to_num(2) / 2
        share = (spatial.likelihood.noise.detach() + (rough - rough[0]).clamp_min(0)).clamp(1e-4, 1)
        scale = spatial.kernel.outputscale.detach()
        # A generous prior costs little where there are data, while a tight one would flatten real differences.
        smooth, nugget = variance * scale * (1.05 - share), 2 * variance * share
        return Trend(list(seasons), spatial, centre, smooth, nugget, unpooled, unpooled, ramp)

    def _shaped(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * len(self.spatial.axes))

    def _prior_precision(self) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The product with (smooth_k K + nugget_k I)⁻¹ on ``(q, *space)``, and its diagonal."""
        values, vectors = zip(*map(lapack.eigh, self._matrices(self.spatial.axes)), strict=True)
        eigenvalues = math.prod(torch.meshgrid(*values, indexing="ij"), start=values[0].new_ones(())).clamp_min(0)
        precisions = 1 / (self._shaped(self.smooth) * eigenvalues + self._shaped(self.nugget))

        def product(x: Tensor) -> Tensor:
            return _along_axes(vectors, _along_axes([basis.mT for basis in vectors], x) * precisions)

        return product, _along_axes([basis.square() for basis in vectors], precisions)

    def _matrices(self, axes: Sequence[Tensor]) -> list[Tensor]:
        """K's factors, between `axes` and the sites."""
        factors = zip(self.spatial.kernel.base_kernel.factors, axes, self.spatial.axes, strict=True)
        return [
            factor.covar_matrix.to_dense()[new[:, 0].long()][:, old[:, 0].long()]
            if isinstance(factor, IndexKernel)  # whose own route is through sparse tensors, with a warning
            else factor(new, old).to_dense()
            for factor, new, old in factors
        ]

    def _unknown(self, axes: Sequence[Tensor] | None) -> Tensor:
        """Each coefficient's variance given only the other sites, ``(*space, q)``."""
        kriged = self.spatial.predict(axes).variance / self.spatial.kernel.outputscale
        return (self._shaped(self.smooth) * kriged + self._shaped(self.nugget) / 2).movedim(0, -1)

    @torch.no_grad()
    def estimate(self, y: Tensor, times: Tensor, whiten: Callable[[Tensor], Tensor], noise: float, steps: int) -> None:
        """A few CG steps towards generalised least squares, where `whiten` applies the anomalies' inverse covariance.

        Unlike site means, that is not misled by the weather of the years in which a station happened to run.
        `noise` is the anomalies' rough variance given their neighbours.
        """
        basis, seen, (precision, diagonal) = (
            columns(times, self.seasons, self.ramp),
            ~y.isnan(),
            self._prior_precision(),
        )
        gram, centre = normal_matrices(seen, basis) / noise, self._shaped(self.centre)
        # In these units each site's own equations are the identity, and a residual counts standard errors.
        units = torch.linalg.inv(torch.linalg.cholesky(gram + torch.diag_embed(diagonal.movedim(0, -1)))).mT
        start = torch.where(self.coefficients.isnan(), centre, self.coefficients)

        def coefficients(z: numpy.ndarray) -> Tensor:
            return (units @ torch.as_tensor(z).to(y).view(*units.shape[:-1], 1))[..., 0].movedim(-1, 0)

        def pull(field: Tensor, prior: Tensor) -> numpy.ndarray:
            slopes = whiten(field.masked_fill(~seen, 0)) @ basis + precision(prior).movedim(0, -1)
            return (units.mT @ slopes[..., None]).flatten().cpu().numpy()

        def product(z: numpy.ndarray) -> numpy.ndarray:
            return pull(coefficients(z).movedim(0, -1) @ basis.mT, coefficients(z))

        equations = LinearOperator((start.numel(),) * 2, product, dtype=float)
        left = pull(y - start.movedim(0, -1) @ basis.mT, centre - start)
        self.coefficients = start + coefficients(
            cg(equations, left, atol=_SETTLED * len(left) ** 0.5, maxiter=steps)[0]
        )
        self.spread = torch.linalg.inv(gram + torch.diag_embed(1 / self._unknown(None)))

    @torch.no_grad()
    def at(self, axes: Sequence[Tensor] | None, times: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance on the training sites, or on other space `axes`."""
        basis, coefficients, spread = columns(times, self.seasons, self.ramp), self.coefficients, self.spread
        if axes is not None:
            centre = self._shaped(self.centre)
            weights = self._prior_precision()[0](coefficients - centre)
            coefficients = centre + self._shaped(self.smooth) * _along_axes(self._matrices(axes), weights)
            spread = torch.diag_embed(self._unknown(axes))
        variance = _variances(spread, basis)
        if self.ramp is not None:
            variance = variance + self.ramp.doubt * (self.ramp.at(times).abs() - 1).clamp_min(0).square()
        return coefficients.movedim(0, -1) @ basis.mT, variance

    @torch.no_grad()
    def prior_covariance(self, cells: Tensor, times: Tensor) -> Tensor:
        """Between the few `cells`, which are rows of indices into the grid."""
        basis, places = columns(times, self.seasons, self.ramp)[cells[:, -1]], cells[:, :-1]
        matrices = zip(self._matrices(self.spatial.axes), places.mT, strict=True)
        between = torch.stack([matrix[at][:, at] for matrix, at in matrices]).prod(0)
        same = (places[:, None] == places).all(2)
        return between * ((basis * self.smooth) @ basis.mT) + same * ((basis * self.nugget) @ basis.mT)

    @torch.no_grad()
    def deviations(self, times: Tensor, count: int, source: torch.Generator) -> Tensor:
        """Draws of the trend's error on the training sites, ``(count, *space, times)``."""
        root = torch.linalg.cholesky((self.spread + self.spread.mT) / 2)
        draws = (root @ normal((count, *root.shape[:-1], 1), root, source))[..., 0]
        return draws @ columns(times, self.seasons, self.ramp).mT
