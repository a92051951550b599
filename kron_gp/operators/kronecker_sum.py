"""A sum of Kronecker products plus a diagonal."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import LinearOperator, to_dense
from torch import Tensor

from ..linalg.decompose import cholesky
from ..linalg.factors.base import DenseFactor
from ..linalg.kron import kron, outer, unravel
from ..linalg.members import BatchMember
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import check_options, choose, joint_options
from ..linalg.planning.solvers import Solver
from ..linalg.system import System, Term
from .base import as_diagonal, deviations, expand, own_batch, own_part
from .composed import keep_compositions_exact
from .systems import AllCells, Rows, SystemOperator


class KroneckerSumPlusDiagLinearOperator(SystemOperator):
    """Σ_d scales[d] · (K_d1 ⊗ ... ⊗ K_dk) + diag(diag): a sum of Kronecker products, and not the "Kronecker sum".

    Rows count through the grid in C order.

    Args:
        terms: for each term, its factors `(*batch, n_i, n_i)`. Without a `diag` they may be rectangular.
        diag: a number, `(*batch, 1)` or `(*batch, cells)`.
        scales: one for each term; by default ones.
        solver: as for `GridGP`.
        logdet: as for `GridGP`.

    Examples:
        >>> import torch, kron_gp as kg
        >>> factors = [torch.eye(3) + 0.5, torch.eye(4) + 0.2]
        >>> kg.operators.KroneckerSumPlusDiagLinearOperator([factors], diag=0.1).solve(torch.ones(12, 1)).shape
        torch.Size([12, 1])
    """

    def __init__(
        self,
        *terms: Any,
        diag: Tensor | float | None = None,
        scales: Tensor | None = None,
        solver: Solver | None = None,
        logdet: str = "auto",
    ) -> None:
        if terms and torch.is_tensor(terms[0]) and len(terms) > 2:  # rebuilt by linear_operator from its arguments
            scales, diag, *factors = terms
        else:
            keep_compositions_exact()
            check_options(solver, logdet)
            factors = _checked_factors(*terms)
            scales = (
                torch.ones(len(terms[0]), dtype=factors[0].dtype, device=factors[0].device)
                if scales is None
                else scales
            )
            if scales.shape[-1:] != (len(terms[0]),):
                raise ValueError(f"scales must end in one value for each of the {len(terms[0])} terms.")
        assert scales is not None
        self.axes = len(factors) // scales.shape[-1]
        self.row_shape, self.col_shape = (tuple(f.shape[side] for f in factors[: self.axes]) for side in (-2, -1))
        diag = as_diagonal(diag, math.prod(self.col_shape), scales)
        batch = torch.broadcast_shapes(scales.shape[:-1], diag.shape[:-1], *(f.shape[:-2] for f in factors))
        self.scales, self.diag_values = expand(scales, batch, 1), expand(diag, batch, 1)
        self.factors = [expand(factor, batch, 2) for factor in factors]
        self.options: dict[str, Any] = {"solver": solver, "logdet": logdet}
        super().__init__(self.scales, self.diag_values, *self.factors, **self.options)

    @property
    def terms(self) -> list[list[Any]]:
        return [self.factors[start : start + self.axes] for start in range(0, len(self.factors), self.axes)]

    def _rebuilt(self, scales: Tensor, diag: Tensor, factors: Sequence[Tensor], **options: Any) -> Any:
        return type(self)(scales, diag, *factors, **(self.options | options))

    def symmetrised(self) -> "KroneckerSumPlusDiagLinearOperator":
        """The same matrix with a symmetric gradient in each factor, as linear_operator's is."""
        return self._rebuilt(self.scales, self.diag_values, [(f + f.mT) / 2 for f in self.factors])

    def _size(self) -> torch.Size:
        return torch.Size([*self.scales.shape[:-1], math.prod(self.row_shape), math.prod(self.col_shape)])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._rebuilt(self.scales, self.diag_values, [factor.mT for factor in self.factors])

    def _expand_batch(self, batch_shape: Sequence[int]) -> LinearOperator:
        return self._rebuilt(expand(self.scales, batch_shape, 1), self.diag_values, self.factors)

    def _matmul(self, rhs: Tensor) -> Tensor:
        x = rhs[:, None] if rhs.dim() == 1 else rhs
        total = self.diag_values[..., None] * x if self.row_shape == self.col_shape else 0
        for scale, factors in zip(self.scales.unbind(-1), self.terms, strict=True):
            product = x
            for factor in factors:  # each product reads the first axis and writes it last
                lines = product.reshape(*product.shape[:-2], factor.shape[-1], -1)
                product = (lines.mT @ factor.mT.to(x.dtype)).contiguous()
            total = total + scale[..., None, None] * product.view(*product.shape[:-2], x.shape[-1], -1).mT
        assert torch.is_tensor(total)
        return total[..., 0] if rhs.dim() == 1 else total

    def _sum_terms(self, combine: Any) -> Tensor:
        pairs = zip(self.scales.unbind(-1), self.terms, strict=True)
        return torch.stack([combine(scale, factors) for scale, factors in pairs]).sum(0).to(self.dtype)

    def _diagonal(self) -> Tensor:
        if self.row_shape != self.col_shape:
            return super()._diagonal()
        diagonal = self._sum_terms(lambda s, fs: s[..., None] * outer([f.diagonal(dim1=-2, dim2=-1) for f in fs]))
        return diagonal + self.diag_values

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Any) -> Tensor:
        places = list(zip(unravel(row_index, self.row_shape), unravel(col_index, self.col_shape), strict=True))

        def entries(scale: Tensor, factors: list[Any]) -> Any:
            return scale[batch_indices] * math.prod(
                f[(*batch_indices, *at)] for f, at in zip(factors, places, strict=True)
            )

        diagonal = self.diag_values[(*batch_indices, row_index % self.diag_values.shape[-1])]
        return self._sum_terms(entries) + diagonal * (row_index == col_index)

    def to_dense(self) -> Tensor:
        self._check_dense()
        dense = self._sum_terms(lambda scale, factors: scale[..., None, None] * kron(factors))
        return dense + torch.diag_embed(self.diag_values.expand(self.shape[:-1])) if self.is_square else dense

    def _mul_constant(self, other: Any) -> LinearOperator:
        constant = torch.as_tensor(other, dtype=self.dtype, device=self.device)[..., None]
        return self._rebuilt(self.scales * constant, self.diag_values * constant, self.factors)

    def _with_diagonal(self, diag: Tensor) -> LinearOperator:
        return self._rebuilt(self.scales, self.diag_values + diag, self.factors)

    def same_grid(self, other: Any) -> bool:
        return isinstance(other, type(self)) and (self.row_shape, self.col_shape) == (other.row_shape, other.col_shape)

    def __add__(self, other: Any) -> Any:
        if not self.same_grid(other):
            return super().__add__(other)
        batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
        scales = torch.cat([expand(self.scales, batch, 1), expand(other.scales, batch, 1)], -1)
        options = joint_options([self.options, other.options])
        return self._rebuilt(scales, self.diag_values + other.diag_values, self.factors + other.factors, **options)

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _terms_of(self, member: BatchMember) -> list[Term]:
        def factor(matrix: Tensor) -> DenseFactor:
            values = own_part(member, matrix, 2).double()
            return DenseFactor((values + values.mT) / 2)  # makes the gradient symmetric, as linear_operator's is

        scales = member.each(self.scales, 1).double().unbind(-1)
        return [Term(scale, list(map(factor, term))) for scale, term in zip(scales, self.terms, strict=True)]

    def planned(
        self, member: BatchMember, mask: Tensor | None = None, extra_noise: Tensor | None = None
    ) -> PlannedSystem:
        """A run of members as a planned system, on the cells of the flat `mask`."""
        terms = self._terms_of(member)
        noise = member.each(self.diag_values, 1).double()
        noise = noise if extra_noise is None else noise + extra_noise
        if not noise.requires_grad and (noise == noise[..., :1]).all():
            noise = noise[..., :1]
        shape = self.col_shape if noise.shape[-1] > 1 else (1,) * (self.axes * len(member.batch))
        system = System(
            terms, noise.contiguous().view((*member.batch, *shape)), None if mask is None else mask.view(self.col_shape)
        )
        system.run = member
        return PlannedSystem(system, choose(system, self.options["solver"], self.options["logdet"]))

    def _planned(self, member: BatchMember) -> tuple[Rows, PlannedSystem]:
        return AllCells(), self.planned(member)

    @property
    def _grid_size(self) -> int | None:
        return self.shape[-1]

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """From each factor's own root, and so exact and differentiable at any size."""

        def white() -> Tensor:
            return torch.randn(*self.shape[:-1], num_samples, dtype=torch.float64, device=self.device)

        total = deviations(self.diag_values)[..., None] * white()
        for scale, factors in zip(self.scales.unbind(-1), self.terms, strict=True):
            roots = [cholesky(own_batch(factor, 2).double()) for factor in factors]
            total = total + type(self)([roots], scales=deviations(scale.double())[..., None])._matmul(white())
        return total.movedim(-1, 0).to(self.dtype).contiguous()


def _checked_factors(terms: Sequence[Sequence[Any]]) -> list[Any]:
    if not len(terms) or any(torch.is_tensor(term) or not len(term) for term in terms):
        raise ValueError("terms must be a list of terms, each a list of one matrix per axis: [[A1, B1], [A2, B2]].")
    dense = [[to_dense(f) for f in term] for term in terms]
    shapes = [[tuple(factor.shape[-2:]) for factor in term] for term in dense]
    for number, shape in enumerate(shapes):
        if shape != shapes[0] or any(len(size) != 2 for size in shape):
            raise ValueError(f"terms[{number}] has factors of shapes {shape}, but terms[0] has {shapes[0]}.")
    return [factor for term in dense for factor in term]
