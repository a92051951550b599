"""Decompositions of one axis's covariance matrix."""

import torch
from torch import Tensor

from .errors import ConvergenceError

_SKETCH_FROM = 384
_JITTERS = (1e-14, 1e-12, 1e-10, 1e-8)


def generator(device: torch.device, seed: int = 0) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def randn(shape: tuple[int, ...], like: Tensor, source: torch.Generator | None) -> Tensor:
    """Standard normal values. Drawing them in float32 is four times faster and as normal."""
    device = like.device if source is None else source.device
    return torch.randn(shape, generator=source, device=device, dtype=torch.float32).to(like)


def cholesky(matrix: Tensor, scale: Tensor | None = None) -> Tensor:
    """A root of a positive *semi*definite matrix, with the least relative jitter that admits one."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).abs() if scale is None else scale
    shift = torch.diag_embed(diagonal.clamp_min(1e-12 * diagonal.max() + 1e-300).expand(matrix.shape[:-1]))
    for jitter in _JITTERS:
        root, failed = torch.linalg.cholesky_ex(matrix + jitter * shift)
        if not failed.any():
            return root
    raise ConvergenceError("A kernel matrix is not positive semidefinite. Check the kernel and its parameters.")


def strict_cholesky(matrix: Tensor) -> Tensor:
    """L with L Lᵀ = matrix, ``(..., n, n)``, without jitter."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():
        raise not_definite()
    return root


def not_definite() -> ConvergenceError:
    return ConvergenceError(
        "The covariance is not positive definite in float64. Raise the noise variance or lower the output scale."
    )


def spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues ``(r,)``, falling, and eigenvectors ``(n, r)``. Those at rounding level may be left out."""
    if not torch.isfinite(matrix.sum()):
        raise ConvergenceError("A kernel matrix holds NaN or inf. Check the kernel's parameters.")
    values, vectors = _sketched(matrix) or torch.linalg.eigh(matrix)
    if values[0] < -1e-5 * values[-1].abs():
        raise ConvergenceError(f"A kernel matrix is not positive semidefinite: eigenvalue {float(values[0]):.3g}.")
    return values.flip(0).clamp_min(0), vectors.flip(1)


def _sketched(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """Decompose a numerically low-rank matrix in O(n² r) from the span of a few random products."""
    size, width = len(matrix), 96
    source = generator(matrix.device)
    while size >= _SKETCH_FROM and 4 * width <= size:
        basis = torch.linalg.qr(matrix @ randn((size, width), matrix, source)).Q
        values, vectors = torch.linalg.eigh(basis.mT @ matrix @ basis)
        oversampled, middle = (values[position] / values[-1] for position in (16, width // 2))
        if oversampled < 1e-15:
            return values[16:], basis @ vectors[:, 16:]
        if oversampled > 0.3 * middle or (oversampled > 1e-9 and oversampled > 0.03 * middle):
            return None  # falling too slowly to reach rounding level
        width *= 2
    return None
