"""Dense solves and eigendecompositions that keep clear of CUDA's faults. The linter allows torch's own only here."""

import math

import torch
from torch import Tensor

from . import memory

# Beyond this, CUDA's batched triangular solve is silently wrong (pytorch pull request 187717).
MOST_RIGHT_HAND_SIDES = 524_280
# cuSOLVER's batched eigensolver fails from about 32,000 matrices.
MOST_EIGEN_MEMBERS = 2**14
# CUDA decomposes matrices of over 32 rows one by one (pytorch issue 175585), with many launches for each. Up to a
# hundred rows or so, LAPACK needs less time than those take.
_HOST_EIGEN_SIZES = range(33, 129)


def solve_triangular(triangle: Tensor, rhs: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """T⁻¹ rhs, or rhs T⁻¹.

    triangle: T, ``(*batch, n, n)``.
    rhs: ``(*batch, n, k)``, or ``(*batch, k, n)`` unless `left`.
    upper: whether T is upper triangular.
    left: whether T⁻¹ multiplies from the left.
    """
    across = -1 if left else -2
    if rhs.shape[across] <= MOST_RIGHT_HAND_SIDES:
        return torch.linalg.solve_triangular(triangle, rhs, upper=upper, left=left)
    parts = rhs.split(MOST_RIGHT_HAND_SIDES, across)
    return torch.cat([solve_triangular(triangle, part, upper=upper, left=left) for part in parts], across)


def triangular_inverse(root: Tensor, identity: Tensor | None = None) -> Tensor:
    """L⁻¹ for the lower triangular `root` L. From the right, since MKL then takes half as long in float32."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device) if identity is None else identity
    return solve_triangular(root, identity, upper=False, left=False)


def cholesky_solve(rhs: Tensor, root: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ `rhs` for the lower triangular `root` L. Torch's own makes the host wait for a GPU."""
    return solve_triangular(root.mT, solve_triangular(root, rhs, upper=False), upper=True)


def cholesky_inverse(root: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ for the lower triangular `root` L. LAPACK's routine takes less arithmetic, but waits for a GPU."""
    if memory.on_cpu(root.device):
        return torch.cholesky_inverse(root)
    inverse = triangular_inverse(root)
    return inverse.mT @ inverse


def _goes_whole(matrix: Tensor) -> bool:
    """Whether one call on its own device suits `matrix`."""
    members = math.prod(matrix.shape[:-2])
    if memory.on_cpu(matrix.device) or members <= 1:
        return True
    return members <= MOST_EIGEN_MEMBERS and matrix.shape[-1] not in _HOST_EIGEN_SIZES


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues and the eigenvectors of a symmetric `matrix` ``(*batch, n, n)``, from its lower half.

    They carry no gradient, since that of eigenvectors is NaN where eigenvalues repeat.
    """
    matrix = matrix.detach()
    if _goes_whole(matrix):
        return torch.linalg.eigh(matrix)
    runs = (matrix.cpu() if matrix.shape[-1] in _HOST_EIGEN_SIZES else matrix).flatten(0, -3).split(MOST_EIGEN_MEMBERS)
    values, vectors = (torch.cat(parts).to(matrix.device) for parts in zip(*map(torch.linalg.eigh, runs), strict=True))
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def eigvalsh(matrix: Tensor) -> Tensor:
    """The eigenvalues alone. They have a gradient, qᵀ dA q, which stays finite where they repeat."""
    if _goes_whole(matrix):
        return torch.linalg.eigvalsh(matrix)
    values, vectors = eigh(matrix)
    return values + ((matrix - matrix.detach()) @ vectors * vectors).sum(-2) if matrix.requires_grad else values
