"""A Kronecker preconditioner for sums of terms."""

from functools import reduce

import torch
from torch import Tensor

from ... import lapack
from ...kron import Kron, outer
from ...members import padded
from ...memory import Precisions, Scratch
from ...system import System
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .ignore_gaps import Preconditioner, preconditioned_method
from .modes import marginal_scales, stretched


def _of_unit_trace(matrix: Tensor) -> Tensor:
    return matrix / padded(matrix.diagonal(dim1=-2, dim2=-1).sum(-1), 2).clamp_min(1e-300)


class JointBasis(Preconditioner):
    """For a complete grid: every term's diagonal in one Kronecker basis that nearly diagonalises them all."""

    def __init__(self, system: System) -> None:
        precision, self._each = system.precision(), system.each
        scales = [
            precision.new_ones(size) if scale is None else scale
            for scale, size in zip(marginal_scales(precision, system), system.shape, strict=True)
        ]
        scaled = [
            [stretched(factor.dense.detach(), scale) for factor, scale in zip(term.factors, scales, strict=True)]
            for term in system.terms
        ]
        bases = [lapack.eigh(reduce(torch.add, map(_of_unit_trace, along)))[1] for along in zip(*scaled, strict=True)]
        stretch = outer(scales).square()
        diagonal = (precision.view(*system.batch, -1) / stretch).mean(-1, keepdim=True).reciprocal()
        for term, matrices in zip(system.terms, scaled, strict=True):
            rayleigh = [((matrix @ q) * q).sum(-2).clamp_min(0) for matrix, q in zip(matrices, bases, strict=True)]
            diagonal = diagonal + padded(term.scale.detach(), 1) * outer(rayleigh)
        self.logdet = diagonal.log().sum(-1) - stretch.log().sum(-1)
        self._inverse = Precisions(diagonal.reciprocal().view(*system.batch, *system.shape))
        self._basis = Kron([scale[..., None] * q for scale, q in zip(scales, bases, strict=True)])
        self._cobasis = self._basis.transposed()

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        """B D⁻¹ Bᵀ r, with B the basis and D the diagonal of Bᵀ C B."""
        modes = self._cobasis(r, scratch.take("modes", r.shape, r), scratch)
        self._each(modes).mul_(self._inverse.like(r))
        return self._basis(modes, out, scratch)


_OVERLAP_POWER = 0.3  # the condition number, as a power of the weaker terms' signal-to-noise ratio
_UNEVEN_NOISE = 8  # its factor where the noise varies


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise("kronecker")
    traits.require('preconditioner="kronecker"', complete=True)
    return preconditioned_method(
        traits,
        "kronecker",
        JointBasis,
        "on a complete grid one basis nearly diagonalises every term",
        condition=(2 + sum(traits.strengths[1:]) ** _OVERLAP_POWER) * (1 if traits.system.uniform else _UNEVEN_NOISE),
        step=traits.product + 2 * traits.dense_product,
        setup=traits.decomposition,
        memory=2 * traits.dense_bytes,
    )


def _applies(traits: Traits) -> bool:
    return traits.positive and traits.decomposable and not traits.gaps and traits.terms > 1


CANDIDATE = Candidate("kronecker", _method, _applies)
