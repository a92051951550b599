"""The complete grid, where one term plus constant noise is diagonal in the factors' eigenvectors."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ... import memory
from ...decompose import not_definite
from ...interface import Engine, Gradients, LogDet
from ...kron import Kron, outer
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
    largest = signal_to_noise * math.prod(values[0] for values, _ in spectra)
    floor = (NEGLIGIBLE / largest).clamp_min(1e-16)
    kept = []
    for values, vectors in spectra:
        rank = max(1, int((values > floor * values[0]).sum()))
        rank = rank if rank < 0.8 * len(vectors) else len(values)
        kept.append((values[:rank], vectors[:, :rank]))
    return kept


class Eigen(Engine):
    """Set-up costs Σ n_i³ and a solve two Kronecker products. It ignores the system's mask."""

    name = "Eigen"

    def __init__(self, system: System, truncate: bool = True) -> None:
        super().__init__(system if system.mask is None else System(system.terms, system.noise, None))
        self.term, self.noise = system.terms[0], system.noise.detach()
        self.scale, self._truncate = self.term.scale.detach(), truncate

    @cached_property
    def spectra(self) -> list[Spectrum]:
        spectra = [factor.spectrum for factor in self.term.factors]
        return truncated(spectra, self.scale / self.noise) if self._truncate and self.noise > 0 else spectra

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
        return (self.scale * outer([values for values, _ in self.spectra])).view(self._cobasis.shape)

    @property
    def dropped(self) -> int:
        """How many modes, all with the noise as their eigenvalue, the basis leaves out."""
        return self.system.cells - self.eigenvalues.numel()

    def response(self, power: float) -> Precisions:
        """Weights w for which C^power = Q diag(w) Qᵀ, plus noise^power I if modes were dropped."""
        weights = (self.eigenvalues + self.noise).pow_(power)
        return Precisions(weights.sub_(self.noise**power) if self.dropped else weights)

    @cached_property
    def inverse_response(self) -> Precisions:
        if not (self.noise > 0 or (not self.dropped and self.eigenvalues.min() > 0)):
            raise not_definite()
        return self.response(-1)

    def filter(
        self, x: Tensor, weights: Precisions, out: Tensor | None = None, scratch: Scratch | None = None
    ) -> Tensor:
        """Q diag(weights) Qᵀ x."""
        scratch = scratch or Scratch()
        modes = self._cobasis(x, scratch.take("modes", (len(x), *self._cobasis.shape), x), scratch)
        return self.basis(modes.mul_(weights.like(x)), out, scratch)

    def inverse(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """C⁻¹ x = Q (Λ + noise)⁻¹ Qᵀ x, on ``(columns, *grid)``."""
        result = self.filter(x, self.inverse_response, out, scratch)
        return result.addcdiv_(x, self.noise) if self.dropped else result

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        x = self.inverse(rhs)
        if self.dropped and self.eigenvalues.max() > 1e6 * self.noise:
            # Subtracting the kept modes from rhs / noise cancels digits; one refinement restores them.
            residual = self.system.apply(x)
            x += self.inverse(torch.sub(rhs, residual, out=residual))
        return x

    def logdet(self) -> LogDet:
        """Σ log(λ + noise). Factor i's gradient is Q_i diag(w) Q_iᵀ; w sums λ / λ_i / (λ + noise) over other axes."""

        def gradient() -> Gradients:
            inverse = (self.eigenvalues + self.noise).reciprocal_()
            values = [values for values, _ in self.spectra]
            by_factor = []
            for axis, (_, vectors) in enumerate(self.spectra):
                others = self.scale * outer([self.noise.new_ones(1), *values[:axis], *values[axis + 1 :]])
                weights = inverse.movedim(axis, 0).flatten(1) @ others if len(values) > 1 else inverse * others
                if vectors.shape[1] == len(vectors):
                    by_factor.append((vectors * weights) @ vectors.mT)
                else:
                    outside = others.sum() / self.noise
                    by_factor.append((vectors * (weights - outside)) @ vectors.mT)
                    by_factor[-1].diagonal().add_(outside)
            by_noise = inverse.sum() + (self.dropped / self.noise if self.dropped else 0)
            return [by_noise, inverse.flatten() @ outer(values), *by_factor]

        self.inverse_response  # noqa: B018  (raises if singular)
        value = (self.eigenvalues + self.noise).log_().sum()
        value = value + self.dropped * self.noise.log() if self.dropped else value
        inputs = [self.system.noise, self.term.scale, *(factor.dense for factor in self.term.factors)]
        return LogDet(value, torch.zeros_like(value), inputs, gradient)

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """(K* Q)² (Λ + noise)⁻¹, squared elementwise, which keeps it a Kronecker product."""
        # A dropped mode of eigenvalue λ could explain λ / noise of the variance at a new point, which is negligible.
        pairs = zip(cross[0].factors, self.spectra, strict=True)
        loadings = Kron([factor.apply(vectors[None].contiguous())[0].square_() for factor, (_, vectors) in pairs])
        weights = memory.copy(self.eigenvalues).add_(self.noise).reciprocal_().mul_(self.scale.square())
        return loadings(weights[None])[0]


_VECTORS = 10  # grid-sized tensors held for a value and its gradient
_SOLVE_PASSES = 4


def eigen_method(traits: Traits) -> Method:
    column = 2 * traits.dense_product + _SOLVE_PASSES * cost.PASS * traits.cells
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
