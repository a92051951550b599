"""The complete grid, where one term plus constant noise is diagonal in the factors' eigenvectors."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ... import memory
from ...decompose import first, not_definite
from ...interface import Engine, Gradients, LogDet
from ...kron import Kron, outer
from ...members import padded
from ...memory import Precisions, Scratch
from ...system import System, Term
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits

Spectrum = tuple[Tensor, Tensor]
NEGLIGIBLE = 1e-10  # a mode this far below the noise changes no result


def truncated(spectra: Sequence[Spectrum], signal_to_noise: Tensor) -> list[Spectrum]:
    """Drop each axis's eigenpairs that stay negligible even times the other axes' largest, if that saves work."""
    largest = signal_to_noise * math.prod(values[..., 0] for values, _ in spectra)
    floor = (NEGLIGIBLE / largest).clamp_min(1e-16)
    kept = []
    for values, vectors in spectra:
        rank = max(1, int((values > floor[..., None] * values[..., :1]).sum(-1).max()))
        rank = rank if rank < 0.8 * vectors.shape[-2] else values.shape[-1]
        kept.append((values[..., :rank], vectors[..., :rank]))
    return kept


class Eigen(Engine):
    """Set-up costs Σ n_i³ and a solve two Kronecker products. It ignores the system's mask."""

    name = "Eigen"

    def __init__(self, system: System, truncate: bool = True) -> None:
        super().__init__(system if system.mask is None else System(system.terms, system.noise, None))
        self.term, self.noise = system.terms[0], system.noise.detach()
        self.batch, self._truncate, self._noisy = system.batch, truncate, system.positive
        self.scale = self.term.scale.detach().expand(self.batch)

    @cached_property
    def spectra(self) -> list[Spectrum]:
        spectra = [factor.spectrum for factor in self.term.factors]
        return (
            truncated(spectra, self.scale / self.noise.view(self.batch)) if self._truncate and self._noisy else spectra
        )

    @cached_property
    def basis(self) -> Kron:
        """Q = Q_1 ⊗ ... ⊗ Q_k, with K = Q Λ Qᵀ."""
        return Kron([vectors for _, vectors in self.spectra])

    @cached_property
    def _cobasis(self) -> Kron:
        return self.basis.transposed()

    @cached_property
    def eigenvalues(self) -> Tensor:
        """Those of K, grid-shaped."""
        return (padded(self.scale, 1) * outer([values for values, _ in self.spectra])).view(
            *self.batch, *self._cobasis.shape
        )

    @property
    def dropped(self) -> int:
        """How many modes, all with the noise as their eigenvalue, the basis leaves out."""
        return self.system.cells - math.prod(self._cobasis.shape)

    def response(self, power: float) -> Precisions:
        """Weights w for which C^power = Q diag(w) Qᵀ, plus noise^power I if modes were dropped."""
        weights = (self.eigenvalues + self.noise).pow_(power)
        return Precisions(weights.sub_(self.noise**power) if self.dropped else weights)

    @cached_property
    def inverse_response(self) -> Precisions:
        if not self._noisy:
            least = self.noise if self.dropped else self.eigenvalues + self.noise
            if (singular := ~(least.reshape(*self.batch, -1) > 0).all(-1)).any():
                raise not_definite().at(first(singular))
        return self.response(-1)

    def filter(
        self, x: Tensor, weights: Precisions, out: Tensor | None = None, scratch: Scratch | None = None
    ) -> Tensor:
        """Q diag(weights) Qᵀ x."""
        scratch = scratch or Scratch()
        modes = self._cobasis(x, scratch.take("modes", (len(x), *self._cobasis.shape), x), scratch)
        self.system.each(modes).mul_(weights.like(x))
        return self.basis(modes, out, scratch)

    def inverse(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """C⁻¹ x = Q (Λ + noise)⁻¹ Qᵀ x, on ``(columns, *grid)``."""
        result = self.filter(x, self.inverse_response, out, scratch)
        if self.dropped:
            self.system.each(result).addcdiv_(self.system.each(x), self.noise)
        return result

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        x = self.inverse(rhs)
        if self.dropped and self.eigenvalues.max() > 1e6 * self.noise.min():
            # Subtracting the kept modes from rhs / noise cancels digits; one refinement restores them.
            residual = self.system.apply(x)
            x += self.inverse(torch.sub(rhs, residual, out=residual))
        return x

    def logdet(self) -> LogDet:
        """Σ log(λ + noise). Factor i's gradient is Q_i diag(w) Q_iᵀ; w sums λ / λ_i / (λ + noise) over other axes."""
        batch, noise = self.batch, self.noise.view(self.batch)

        def gradient(upstream: Tensor) -> Gradients:
            inverse = (self.eigenvalues + self.noise).reciprocal_().mul_(padded(upstream, len(self.spectra)))
            values = [values for values, _ in self.spectra]
            by_factor = []
            for axis, (own, vectors) in enumerate(self.spectra):
                others = outer([self.scale[..., None], *values[:axis], *values[axis + 1 :]])
                lines = inverse.movedim(len(batch) + axis, len(batch)).reshape(*batch, own.shape[-1], -1)
                weights = (lines @ others[..., None])[..., 0].sum_to_size(own.shape)
                if vectors.shape[-1] == vectors.shape[-2]:
                    by_factor.append((vectors * weights[..., None, :]) @ vectors.mT)
                else:
                    outside = (others.sum(-1) * upstream / noise).sum_to_size(own.shape[:-1])[..., None]
                    by_factor.append((vectors * (weights - outside)[..., None, :]) @ vectors.mT)
                    by_factor[-1].diagonal(dim1=-2, dim2=-1).add_(outside)
            by_noise = self.system.cell_sum(inverse) + (self.dropped * upstream / noise if self.dropped else 0)
            by_scale = inverse.view(*batch, -1).mul_(outer(values)).sum(-1)
            return [by_noise.view_as(self.noise), by_scale.sum_to_size(self.term.batch), *by_factor]

        self.inverse_response  # noqa: B018  (raises if singular)
        value = self.system.cell_sum((self.eigenvalues + self.noise).log_())
        value = value + self.dropped * noise.log() if self.dropped else value
        inputs = [self.system.noise, self.term.scale, *(factor.dense for factor in self.term.factors)]
        return LogDet(value, torch.zeros_like(value), inputs, gradient)

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """(K* Q)² (Λ + noise)⁻¹, squared elementwise, which keeps it a Kronecker product."""
        # A dropped mode of eigenvalue λ could explain λ / noise of the variance at a new point, which is negligible.
        pairs = zip(cross[0].factors, self.spectra, strict=True)
        loadings = Kron([factor.multiply(vectors).square_() for factor, (_, vectors) in pairs])
        weights = memory.copy(self.eigenvalues).add_(self.noise).reciprocal_()
        weights *= padded(self.scale.square(), len(self.spectra))
        return loadings(weights.view(-1, *self._cobasis.shape)).view(*self.batch, *loadings.shape)


_VECTORS = 10  # grid-sized tensors held for a value and its gradient
_SOLVE_PASSES = 4


def eigen_method(traits: Traits) -> Method:
    column = 2 * traits.dense_product + _SOLVE_PASSES * traits.rates.sweep * traits.cells
    return Method(
        name="Eigen",
        preconditioner="none",
        build=lambda system, _: Eigen(system),
        reason="one term with constant noise on a complete grid is diagonal in the factors' eigenvectors",
        setup=traits.decomposition,
        column=column,
        memory=_VECTORS * cost.DOUBLE * traits.cells + 2 * traits.dense_bytes,
        logdet=2 * column,
        variance=column,
    )


def diagonalisable(traits: Traits) -> bool:
    return traits.simple and traits.decomposable and not traits.gaps


def _method(traits: Traits, request: Request) -> Method:
    traits.require("Eigen", complete=True, simple=True)
    return eigen_method(traits)


CANDIDATE = Candidate("Eigen", _method, diagonalisable)
