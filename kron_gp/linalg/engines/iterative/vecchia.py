"""Ignore-gaps preconditioned by the sparse inverse Cholesky factor U, with U Uᵀ ≈ C⁻¹.

It needs only entries of C, so it takes any terms, noise and gaps, and a wide gap is no harder than a narrow one.
A = Uᵀ C U is near the identity and has a unit diagonal, which leaves little for probes to estimate.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ... import memory
from ...blocks import LayeredBlocks
from ...cg import Stalled
from ...decompose import generator, randn
from ...errors import ConvergenceError
from ...geometry import LONGEST_DENSE, Geometry, has_entries
from ...interface import Engine, Gradients, Limits, LogDet
from ...inverse_cholesky import InverseCholesky
from ...lanczos import inverse_root
from ...memory import Scratch
from ...system import System, accumulate
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from . import base
from .ignore_gaps import IgnoreGaps, Preconditioner

LABEL = "vecchia"
_TINY = 128  # cells
_ACCURACY = 1e-3  # of the probes, which carry only a correction
# Float32 makes U from so many entries of blocks, where the prior variance is at most so many times the noise.
_SINGLE_FROM, _SINGLE_UP_TO = 2**24, 300


def probe_count(cells: int) -> int:
    """A quarter of the usual number, since the control variate leaves each probe little variance.

    On a tiny grid a few pairs of cells can hold all of that, and few signs would agree on them too often.
    """
    return base.probe_count(cells) if cells <= _TINY else max(4, base.probe_count(cells) // 4)


_FEW_DIMENSIONS, _EACH_DIMENSION = 4, 8.0  # of space; and the factor on the condition number for each further one


class SparseInverse(Preconditioner):
    def __init__(self, system: System, geometry: Geometry) -> None:
        sets = geometry.conditioning[0]
        large = sets.numel() * sets.shape[1] > _SINGLE_FROM
        single = large and sum(term.mean_variance for term in system.terms) < _SINGLE_UP_TO * system.noise.min()
        dtype = torch.float32 if single else torch.float64
        self.blocks = LayeredBlocks(system, geometry.sweep, 1 + geometry.depth, -geometry.group, dtype)
        self.factor = InverseCholesky(sets, geometry.group, self.blocks, system.noise, dtype)
        self.logdet = self.factor.logdet

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return self.factor.precision(r.flatten(1), out.flatten(1))


class Vecchia(IgnoreGaps):
    """`geometry` may be that of another system with the same gaps, such as the last Newton step's."""

    def __init__(self, system: System, limits: Limits, geometry: Geometry) -> None:
        super().__init__(system, limits, LABEL, partial(SparseInverse, geometry=geometry))
        self.geometry = geometry

    @cached_property
    def _factor(self) -> InverseCholesky:
        assert isinstance(self._inverse, SparseInverse)
        return self._inverse.factor

    def _weights(self, z: Tensor) -> Tensor:
        """U z, grid-shaped."""
        return self._factor.unwhiten(z).view(-1, *self.system.shape)

    def _whitened(self, z: Tensor) -> Tensor:
        """A z, for ``(columns, cells)``."""
        return self._factor.whiten(self.system.apply(self._weights(z)).flatten(1))

    def _white(self, count: int, source: torch.Generator) -> Tensor:
        return self.system.restrict(randn((count, *self.system.shape), self.system.noise, source)).flatten(1)

    def data_draws(self, count: int, source: torch.Generator, rtol: float) -> tuple[Tensor, Tensor]:
        """α = U A^(-1/2) w ~ N(0, C⁻¹) and C α ~ N(0, C), grid-shaped, with every variance right to about `rtol`."""
        white = self._white(count, source)
        for dtype in (torch.float32, torch.float64)[not self._single :]:
            try:
                draws, steps = inverse_root(self._whitened, white.to(dtype), rtol, self.limits.max_iter)
            except ConvergenceError:
                if dtype == torch.float64:
                    raise
            else:
                self.steps += steps
                weights = self._weights(draws.double())
                data = self.system.apply(weights)
                # αᵀ C α equals wᵀ w, unless float32 was too coarse.
                drift = (weights * data).flatten(1).sum(1) / white.square().sum(1) - 1
                if dtype == torch.float64 or drift.abs().max() < rtol / 10:
                    break
            self._single = False
        return weights, data

    def logdet(self) -> LogDet:
        """log|C| = log|(U Uᵀ)⁻¹| + tr log A, from sign probes w, with the known tr A = N as a control variate.

        The gradient is tr(Uᵀ dC U), which is exact, plus the mean of (U (A⁻¹ - I) w)ᵀ dC U w.
        """
        system, source, count = self.system, generator(self.system.device), probe_count(self.system.cells)
        wanted = any(tensor.requires_grad for tensor in system.inputs)
        assert isinstance(self._inverse, SparseInverse)
        moments, stored, blocks = [], [], self._inverse.blocks
        for chunk in memory.chunks(count, system.cells):
            signs = self._white(chunk.stop - chunk.start, source).sign_()
            krylov = self._krylov(lambda z, out: out.copy_(self._whitened(z)), None)
            try:
                with self._counting(krylov):
                    run = krylov.probe(signs, _ACCURACY)
            except Stalled as error:
                raise self._failure(error) from None
            nodes, weights = run.quadrature()
            logs, excess = nodes.log(), nodes - 1
            moments.append(
                (weights * torch.stack([logs, excess, logs * excess, excess.square(), logs.square()])).sum(2)
            )
            if wanted:
                stored.append((run.x.sub_(signs).float(), signs.to(torch.int8)))

        def gradient(upstream: Tensor) -> Gradients:
            total = None
            for correction, probe in stored:
                u, v = self._weights(correction.double()).div_(count), self._weights(probe.double())
                total = accumulate(total, system.adjoint(u, v))
            slopes = [*blocks.adjoint(self._factor.logdet_slopes()), *(total or [])]
            return [None if slope is None else upstream * slope for slope in slopes]

        logs, excess, covariance, variance, squares = torch.cat(moments, 1)
        slope = covariance.sum() / variance.sum().clamp_min(1e-300)
        estimates = self._factor.logdet + system.observed * (logs - slope * excess)
        # Signs can agree by chance, and then scatter too little. The known trace shows that, and so does the theory:
        # their variance is twice the sum of squares of what the control variate leaves of log A.
        understated = (excess.square().mean() / excess.var().clamp_min(1e-30)).clamp_min(1).sqrt()
        left = (squares - 2 * slope * covariance + slope**2 * variance - (logs - slope * excess).square()).mean()
        spread = (base.standard_error(estimates) * understated).maximum(
            (2 * system.observed * left.clamp_min(0) / count).sqrt()
        )
        return LogDet(estimates.mean(), spread, [*blocks.inputs, *system.inputs], gradient)


_TREE, _SEARCH = 6000, 1500  # for each observed cell: at each level of the tree; for each neighbour
_ENTRY, _SMALL_MATRIX = 200, 16  # looking up one entry of one factor; how far small factorisations fall below the rate
_COEFFICIENT, _COEFFICIENT_READ = 20, 40  # of U: for each column; for each step
_SETUP_CALLS, _STEP_CALLS = 2000, 10
_ROUGH_CONDITION, _SEPARABLE = 3, 6  # of an exponential kernel; its factor where space is a product
_NOISE_POWER, _LEAKAGE_POWER, _PERSISTENCE_POWER = 0.5, 6, 0.5
_CELL_BYTES = 100  # for the tree
_WORTHWHILE = 1500  # observed cells; fewer are factored or solved quickly in other ways
_MANY_SITES = 1000
_TYPICAL_SETUP = 1e6  # for each observed cell


def _condition(traits: Traits, geometry: Geometry) -> float:
    """An empirical fit. Noise, smoothness and long memory all let far cells tell what near ones do not."""
    screening = geometry.resolved**-_NOISE_POWER * geometry.leakage**_LEAKAGE_POWER
    separable = _SEPARABLE if len(geometry.space) > 1 else 1
    condition = _ROUGH_CONDITION * screening * separable * geometry.persistence**_PERSISTENCE_POWER
    # In many dimensions a few dozen neighbours do not surround a point, which no small patch can show.
    factors = [traits.system.terms[0].factors[axis] for axis in geometry.space]
    dimensions = sum(
        min(f.positions().shape[1], 1 if f.coordinates is None else f.coordinates.shape[1]) for f in factors
    )
    condition *= _EACH_DIMENSION ** max(dimensions - _FEW_DIMENSIONS, 0)
    return min(max(condition, 1), 1 + sum(traits.strengths))


def _one_by_one(traits: Traits) -> Method:
    """Members' neighbours differ, so this only tells the planner whether to part them, at a typical cost."""

    def refuse(system: System, _: Limits) -> Engine:
        raise NotImplementedError("Each batch member needs its own Vecchia engine.")

    setup = _TYPICAL_SETUP * traits.rates.traffic * traits.observed + _SETUP_CALLS * traits.rates.call
    condition, step = _ROUGH_CONDITION * _SEPARABLE, 2 * traits.product
    method = base.cg_method(traits, "IgnoreGaps", LABEL, refuse, "", condition=condition, step=step, setup=setup)
    return replace(method, batched=False)


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise(LABEL)
    if not has_entries(traits.system):
        raise ValueError(
            f'preconditioner="{LABEL}" looks up entries, so an axis of over {LONGEST_DENSE:,} points must be '
            "a lattice with a stationary kernel. Use solver=None."
        )
    if traits.members > 1:
        return _one_by_one(traits)
    system, geometry = traits.system, Geometry(traits.system)
    if request.kept is not None:
        # The same neighbours from one evaluation to the next save the search, and keep the estimate smooth.
        earlier = request.kept.get(LABEL)
        geometry = request.kept[LABEL] = earlier if earlier and earlier.resembles(geometry) else geometry
    coefficients = traits.observed * geometry.width
    entries = coefficients * geometry.width / geometry.group
    lookups = _ENTRY * entries * traits.terms * (len(geometry.space) + bool(geometry.depth)) / (1 + geometry.depth) ** 2
    factoring = _SMALL_MATRIX * entries * (geometry.width / 3 + geometry.group)
    search = traits.observed * (
        _TREE * math.log2(traits.cells / len(geometry.order) + 1) + _SEARCH * geometry.neighbours
    )
    tables = sum(f.shape[0] ** 2 for term in system.terms for f in term.factors if not f.tabulated)
    method = base.cg_method(
        traits,
        "IgnoreGaps",
        LABEL,
        partial(Vecchia, geometry=geometry),
        "each cell is nearly independent of the rest given a few near ones, whatever the gaps",
        condition=_condition(traits, geometry),
        step=traits.product + _COEFFICIENT * traits.rates.traffic * coefficients,
        setup=(search + lookups) * traits.rates.traffic + factoring + _SETUP_CALLS * traits.rates.call,
        shared=_COEFFICIENT_READ * traits.rates.traffic * coefficients + _STEP_CALLS * traits.rates.call,
        memory=InverseCholesky.bytes(coefficients) + _CELL_BYTES * traits.cells + cost.MATRIX * tables,
        probes=probe_count(traits.cells),
    )
    return replace(method, logdet=method.logdet + 2 * lookups)


def _applies(traits: Traits) -> bool:
    """Where eigenvectors are dear, or where wide gaps in a single image spoil them."""
    if not traits.positive or traits.observed < _WORTHWHILE or not has_entries(traits.system):
        return False
    factors = traits.system.terms[0].factors
    many_sites = any(factor.times is None and factor.shape[0] > _MANY_SITES for factor in factors)
    image = traits.axes == len(traits.line_axes) == 2
    return many_sites or (image and not traits.scattered)


CANDIDATE = Candidate(LABEL, _method, _applies)
