"""What stays exact where linear_operator would turn to Lanczos or a loose CG: roots, and dense matrices."""

import warnings
from typing import Any

import torch
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator, ZeroLinearOperator
from torch import Tensor

from ..linalg import lapack, memory
from ..linalg.decompose import cholesky, factorise
from ..linalg.errors import ApproximationWarning

SMALL = 800  # rows up to which a dense matrix is not worth a word


def announce_dense(rows: int, cause: str) -> None:
    if rows > SMALL:
        warnings.warn(f"A dense {rows:,} x {rows:,} matrix is used, {cause}", ApproximationWarning, stacklevel=3)


def dense_root(matrix: Tensor) -> Tensor:
    """The Cholesky factor in float64; for a singular matrix, with the least jitter that admits one."""
    memory.require(
        32 * matrix.numel(), matrix.device, f"The Cholesky factor of a matrix of shape {tuple(matrix.shape)}"
    )
    wide = matrix.double()
    root, failed = factorise(wide)
    if not failed.any():
        return root
    rounding = torch.finfo(matrix.dtype).eps / torch.finfo(torch.float64).eps
    return cholesky(
        wide, 100 * min(rounding, 1e4) * wide.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1, keepdim=True)
    )


class ExactRoots(LinearOperator):
    """Roots by Cholesky at any size and under any setting."""

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        announce_dense(min(self.matrix_shape), "since an elementwise product has no structure.")
        return Dense(self.to_dense() * other.to_dense())


class Dense(ExactRoots, DenseLinearOperator):
    _factor: Tensor | None = None

    def _root(self) -> Tensor:
        if self._factor is None or self.tensor.requires_grad:
            self._factor = dense_root(self.tensor)
        return self._factor

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        root = self._root().to(self.dtype)
        return TriangularLinearOperator(root.mT if upper else root, upper=upper)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        rhs, root = (right_tensor[:, None] if right_tensor.dim() == 1 else right_tensor), self._root()
        solved = lapack.cholesky_solve(rhs.double(), root).to(rhs.dtype)
        solved = solved if left_tensor is None else left_tensor @ solved
        return solved[..., 0] if right_tensor.dim() == 1 else solved

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        root, forms = self._root(), None
        if inv_quad_rhs is not None:
            rhs = inv_quad_rhs[:, None] if inv_quad_rhs.dim() == 1 else inv_quad_rhs
            forms = lapack.solve_triangular(root, rhs.double(), upper=False).square().sum(-2)
            forms = (forms.sum(-1) if reduce_inv_quad else forms).to(self.dtype)
        return forms, (2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)).to(self.dtype) if logdet else None

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Any:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        values = torch.atleast_1d(diag)
        return Dense(self.tensor + torch.diag_embed(values.expand(*values.shape[:-1], self.shape[-1])))

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, LinearOperator | None]:
        return super().diagonalization("symeig")

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _mul_constant(self, other: Any) -> LinearOperator:
        return Dense(self.tensor * torch.as_tensor(other, device=self.device)[..., None, None])

    def __add__(self, other: Any) -> Any:
        if isinstance(other, ZeroLinearOperator):
            return self
        return Dense(self.tensor + (to_dense(other) if isinstance(other, LinearOperator) else other))
