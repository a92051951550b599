"""Decompositions of one axis's covariance matrix."""

import torch
from torch import Tensor

from . import lapack
from .errors import ConvergenceError
from .members import padded

_SKETCH_FROM = 384
_LEAST_JITTER, _JITTERS = 1e-14, 4  # each a hundred times the last


class Repeating(torch.Generator):
    """Gives each of `members` the same draws: those that it would get alone."""

    members = 1


def generator(device: torch.device, seed: int = 0, members: int = 1) -> torch.Generator:
    source = Repeating(device)
    source.members = members
    source.manual_seed(seed)
    return source


def randn(shape: tuple[int, ...], like: Tensor, source: torch.Generator | None) -> Tensor:
    """Standard normal values. Drawing them in float32 is four times faster and as normal."""
    device = like.device if source is None else source.device
    members = source.members if isinstance(source, Repeating) else 1
    if members > 1:
        drawn = torch.randn((shape[0] // members, 1, *shape[1:]), generator=source, device=device, dtype=torch.float32)
        return drawn.to(like).expand(-1, members, *shape[1:]).flatten(0, 1).contiguous()
    return torch.randn(shape, generator=source, device=device, dtype=torch.float32).to(like)


def first(bad: Tensor) -> int:
    """The flat position of the first true entry."""
    return int(bad.flatten().int().argmax())


def factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors, and which of them failed. CUDA's own flag can report success on NaN."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return root, (failed != 0) | ~root.diagonal(dim1=-2, dim2=-1).sum(-1).isfinite()


def cholesky(matrix: Tensor, scale: Tensor | None = None) -> Tensor:
    """A root of a positive *semi*definite matrix, with the least relative jitter that admits one."""
    diagonal = (matrix.detach().diagonal(dim1=-2, dim2=-1).abs() if scale is None else scale).expand(matrix.shape[:-1])
    shift = torch.diag_embed(diagonal.maximum(1e-12 * diagonal.amax(-1, keepdim=True) + 1e-300))
    jitter = shift.new_full(matrix.shape[:-2], _LEAST_JITTER)
    for _ in range(_JITTERS):
        root, failed = factorise(matrix + padded(jitter, 2) * shift)
        if not failed.any():
            return root
        jitter = torch.where(failed, 100 * jitter, jitter)
    message = "A kernel matrix is not positive semidefinite. Check the kernel and its parameters."
    raise ConvergenceError(message).at(first(failed))


def strict_cholesky(matrix: Tensor) -> Tensor:
    """L with L Lᵀ = matrix, ``(..., n, n)``, without jitter."""
    root, failed = factorise(matrix)
    if failed.any():
        raise not_definite().at(first(failed))
    return root


def not_definite() -> ConvergenceError:
    return ConvergenceError(
        "The covariance is not positive definite in float64. Raise the noise variance or lower the output scale."
    )


def spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues ``(*batch, r)``, falling, and their vectors. Those at rounding level may be left out."""
    if (bad := ~matrix.sum((-2, -1)).isfinite()).any():
        raise ConvergenceError("A kernel matrix holds NaN or inf. Check the kernel's parameters.").at(first(bad))
    values, vectors = _sketched(matrix) or lapack.eigh(matrix)
    if (bad := values[..., 0] < -1e-5 * values[..., -1].abs()).any():
        least = float(values[..., 0].flatten()[first(bad)])
        raise ConvergenceError(f"A kernel matrix is not positive semidefinite: eigenvalue {least:.3g}.").at(first(bad))
    return values.flip(-1).clamp_min(0), vectors.flip(-1)


def _sketched(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """Decompose a numerically low-rank matrix in O(n² r) from the span of a few random products."""
    size, width = matrix.shape[-1], 96
    source = generator(matrix.device) if size >= _SKETCH_FROM else None
    while size >= _SKETCH_FROM and 4 * width <= size:
        basis = torch.linalg.qr(matrix @ randn((size, width), matrix, source)).Q
        values, vectors = lapack.eigh(basis.mT @ matrix @ basis)
        oversampled, middle = ((values[..., position] / values[..., -1]).max() for position in (16, width // 2))
        if oversampled < 1e-15:
            return values[..., 16:], basis @ vectors[..., 16:]
        if oversampled > 0.3 * middle or (oversampled > 1e-9 and oversampled > 0.03 * middle):
            return None  # falling too slowly to reach rounding level
        width *= 2
    return None
