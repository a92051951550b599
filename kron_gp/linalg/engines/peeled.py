"""Terms of low rank on the grid, such as a season, taken exactly around a direct engine for the other terms.

Such a term is Φ Φᵀ, with Φ the Kronecker product of its factors' roots. With B the rest and Z = (I + Φᵀ B⁻¹ Φ)⁻¹,
Woodbury's identity gives C⁻¹ = B⁻¹ - B⁻¹ Φ Z Φᵀ B⁻¹ and C⁻¹ Φ = B⁻¹ Φ Z. A solve is cheaper than a product with Z.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .. import lapack, memory
from ..decompose import strict_cholesky
from ..factors.base import Factor
from ..interface import Engine, Gradients, Limits, LogDet
from ..kron import Kron, outer, unravel
from ..system import System, Term, accumulate, apply_terms
from . import cost
from .cost import Method
from .spectra import sampled_eigenvalues
from .traits import Traits

_ROUNDING = 1e-14  # of a factor's largest eigenvalue
_FEW = 1 / 3  # of its eigenvalues, that a factor of low rank has above that
_LARGEST_RANK = 6000
_SETUP_CALLS, _PASSES = 100, 12


def _modes(factor: Factor) -> tuple[Tensor, Tensor]:
    """The eigenvalues above rounding, and their vectors."""
    values, vectors = factor.spectrum
    rank = int(memory.count(values > _ROUNDING * values[0]))
    return values[:rank], vectors[:, :rank]


class Peeled(Engine):
    """`base` is the engine for all but the term of that `number`. It takes one member."""

    def __init__(self, system: System, base: Engine, number: int) -> None:
        super().__init__(system)
        self._base, self._number, self._term = base, number, system.terms[number]
        self.name, self.preconditioner, self.rough = base.name, base.preconditioner, base.rough
        self.time_axis = base.time_axis

    def on(self, system: System, axis: int) -> Engine:
        return Peeled(system, self._base.on(without(system, self._number), axis), self._number)

    @cached_property
    def _spectra(self) -> list[tuple[Tensor, Tensor]]:
        return list(map(_modes, self._term.factors))

    @cached_property
    def _roots(self) -> list[Tensor]:
        first, *others = (vectors * values.sqrt() for values, vectors in self._spectra)
        return [first * self._term.scale.detach().sqrt(), *others]

    @cached_property
    def _root(self) -> Kron:
        return Kron(self._roots)

    @cached_property
    def _coroot(self) -> Kron:
        return self._root.transposed()

    def _solved(self, coefficients: Tensor) -> Tensor:
        """B⁻¹ Φ c for each row c."""
        return self._base.solve(self.system.restrict(self._root(coefficients)))

    def _runs(self) -> Iterator[tuple[slice, Tensor]]:
        """Some of the modes, and the identity's rows for them."""
        rank = math.prod(self._coroot.shape)
        for run in memory.chunks(rank, self.system.cells, memory.working_set(self.system.device)):
            rows = self._roots[0].new_zeros(run.stop - run.start, rank)
            rows[:, run].diagonal().fill_(1)
            yield run, rows

    @cached_property
    def _columns(self) -> list[Tensor]:
        """B⁻¹ Φ, in runs."""
        return [self._solved(rows) for _, rows in self._runs()]

    @cached_property
    def _inner(self) -> Tensor:
        """The Cholesky factor of I + Φᵀ B⁻¹ Φ."""
        inner = torch.cat([self._coroot(columns).flatten(1) for columns in self._columns])
        inner.diagonal().add_(1)
        return strict_cholesky(inner.mT)

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        plain = self._base.solve(rhs)
        return plain - self._solved(lapack.cholesky_solve(self._coroot(plain).flatten(1).mT, self._inner).mT)

    def _add_slopes(self, slopes: list[Tensor], run: slice, solved: Tensor) -> None:
        """Add the gradient of Σ Φ · C⁻¹ Φ over a `run` of modes in each root, where C⁻¹ Φ is held at `solved`."""
        places = unravel(torch.arange(run.start, run.stop, device=solved.device), self._coroot.shape)
        vectors = [root.mT[at] for root, at in zip(self._roots, places, strict=True)]
        for axis, (slope, at) in enumerate(zip(slopes, places, strict=True)):
            lines = solved.reshape(len(solved), slope.shape[0], -1)  # the earlier axes have been summed out
            later = outer(vectors[axis + 1 :] or [lines.new_ones(len(lines), 1)])
            slope.index_add_(1, at, (later[:, None] @ lines.mT)[:, 0].mT)
            solved = vectors[axis][:, None] @ lines

    def _by_term(self, slopes: list[Tensor]) -> Gradients:
        """tr(C⁻¹ dK) in the term's scale and factors, from half its `slopes` in the roots.

        That gives a factor's slope G along its eigenvectors U alone. A factor of low rank has no first-order change
        within the other directions, so G U Uᵀ + U Uᵀ G - U Uᵀ G U Uᵀ will do.
        """
        scale = self._term.scale.detach()
        gradients: Gradients = [(slopes[0] * self._roots[0]).sum() / scale]
        for axis, (slope, (values, vectors)) in enumerate(zip(slopes, self._spectra, strict=True)):
            along = slope / values.sqrt() * (scale.sqrt() if axis == 0 else 1)
            half = (along - vectors @ (vectors.mT @ along) / 2) @ vectors.mT
            gradients.append(half + half.mT)
        return gradients

    def logdet(self) -> LogDet:
        """log|B| - log|Z|. The second has the slope -C⁻¹ Φ Φᵀ B⁻¹ in B."""
        base, rest = self._base.logdet(), self._base.system

        def gradient(upstream: Tensor) -> Gradients:
            inverse, total = lapack.cholesky_inverse(self._inner).mT, None
            slopes = list(map(torch.zeros_like, self._roots))
            for (run, _), columns in zip(self._runs(), self._columns, strict=True):
                solved = self._solved(inverse[run])
                self._add_slopes(slopes, run, solved)
                total = accumulate(total, rest.adjoint(solved, columns))
            by_term = self._by_term(slopes)
            signed = [*((-1, slope) for slope in total or []), *((1, slope) for slope in by_term)]
            return [*base.gradient(upstream), *(None if g is None else sign * upstream * g for sign, g in signed)]

        own = [self._term.scale, *(factor.dense for factor in self._term.factors)]
        value = base.value + 2 * self._inner.diagonal().log().sum()
        return LogDet(value, base.error, [*base.inputs, *rest.inputs, *own], gradient)

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """The rest's own, plus Φ* Φ*ᵀ less (Φ* - K* B⁻¹ Φ) Z (...)ᵀ, where Φ* carries the modes to the new grid."""
        own, others = cross[self._number], [term for number, term in enumerate(cross) if number != self._number]
        pairs = zip(own.factors, self._spectra, strict=True)
        first, *rest = (factor.multiply(vectors / values.sqrt()) for factor, (values, vectors) in pairs)
        there = Kron([first * own.scale.detach() / self._term.scale.detach().sqrt(), *rest])
        half = lapack.triangular_inverse(self._inner)
        total = self._base.explained(others) + there.squared()(torch.ones_like(half[:1]))[0]
        for run, _ in self._runs():
            total -= there(half[run]).sub_(apply_terms(others, self._solved(half[run]))).square_().sum(0)
        return total


def _is_of_low_rank(factor: Factor) -> bool:
    """For a line without a state-space form. A sample is asked first, since it is far cheaper."""
    if factor.times is None or factor.timeline is not None or factor.shape[0] > cost.LONGEST_EIGEN:
        return False
    values = sampled_eigenvalues(factor)
    hopeful = memory.count(values > _ROUNDING * values[-1]) < len(values)
    return bool(hopeful) and len(_modes(factor)[0]) <= _FEW * factor.shape[0]


def peelable(traits: Traits) -> tuple[int, int] | None:
    """The number of the term with the lowest rank and that rank, if it is low."""
    system, found = traits.system, []
    if traits.terms == 1 or system.batch or system.sharding or not traits.positive:
        return None
    for number, term in enumerate(system.terms):
        if all(factor.timeline or factor.times is None for factor in term.factors):
            continue
        low = list(map(_is_of_low_rank, term.factors))
        sizes = [len(_modes(f)[0]) if is_low else f.shape[0] for f, is_low in zip(term.factors, low, strict=True)]
        found += [(math.prod(sizes), number)] if any(low) and term.scale > 0 else []
    rank, number = min(found, default=(math.inf, 0))
    return (number, int(rank)) if rank <= _LARGEST_RANK else None


def without(system: System, number: int) -> System:
    return System([term for other, term in enumerate(system.terms) if other != number], system.noise, system.mask)


def around(method: Method, traits: Traits, number: int, rank: int) -> Method:
    """The direct `method`, which is for the other terms, extended to the term of that `number` and `rank`."""
    runs = len(memory.chunks(rank, traits.cells, memory.working_set(traits.system.device)))
    columns = runs * method.fixed + rank * (method.column + _PASSES * traits.rates.sweep * traits.cells)

    def build(system: System, limits: Limits) -> Engine:
        return Peeled(system, method.build(without(system, number), replace(limits, steering=False)), number)

    return replace(
        method,
        build=build,
        reason=f"{method.reason}; a term of rank {rank:,} is added exactly",
        setup=method.setup
        + traits.decomposition
        + columns
        + cost.factorisation(rank)
        + _SETUP_CALLS * traits.rates.call,
        column=2 * method.column + 4 * rank**2,
        fixed=2 * method.fixed,
        memory=method.memory
        + cost.DOUBLE * rank * (traits.cells + 3 * rank)
        + 2 * traits.chunk_memory(rank)
        + traits.dense_bytes,
        logdet=method.logdet + columns + 2 * cost.factorisation(rank) + rank * traits.product,
        variance=method.variance + columns + rank * traits.product,
        variance_share=1,
        batched=False,
        family="peeled",
    ).calibrated()
