"""Products with a matrix's inverse square root."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import lapack, memory
from .errors import ConvergenceError

_HOPELESS = 200  # steps, by which a tenfold gain is due
_KEPT = 2**28  # elements of Lanczos vectors; later ones are computed a second time


@memory.full_precision()
def inverse_root(apply: Callable[[Tensor], Tensor], b: Tensor, rtol: float, max_iter: int) -> tuple[Tensor, int]:
    """A^(-1/2) b ≈ |b| V T^(-1/2) e_1 for ``(columns, n)``, and the steps taken.

    It stops when CG on the same Krylov space would reach `rtol`, which bounds the error of A^(1/2) times the result.
    """
    size = b.norm(dim=1, keepdim=True)
    previous, vector = torch.zeros_like(b), b / size.clamp_min(torch.finfo(b.dtype).tiny)
    basis, coefficients, before = [], memory.Ledger(), torch.zeros_like(size)
    pivot, residual, check = torch.ones_like(size), torch.ones_like(size), 2
    for step in range(1, max_iter + 1):
        if step <= 2 or step * b.numel() <= _KEPT:
            basis.append(vector)
        following = apply(vector).addcmul_(previous, before, value=-1)
        alpha = (following * vector).sum(1, keepdim=True)
        beta = following.addcmul_(vector, alpha, value=-1).norm(dim=1, keepdim=True)
        beta = torch.where(beta > 10 * torch.finfo(b.dtype).eps * alpha.abs(), beta, 0)  # the space is exhausted
        alpha = torch.where(alpha == 0, 1, alpha)
        pivot = alpha - before.square() / pivot
        residual = torch.where(pivot > 0, residual * beta / pivot, torch.nan)
        coefficients.add(alpha, before)
        before = beta
        previous, vector = vector, following.mul_(torch.where(beta > 0, 1 / beta, 0))
        if step >= min(check, max_iter):
            worst, check = float(residual.max()), step + 1 + step // 4
            if not worst > rtol or (step > _HOPELESS and worst > 0.1):
                break
    if not worst <= rtol:
        raise ConvergenceError(f"A square root stopped after {step} Lanczos steps at a relative error of {worst:.2g}.")

    alphas, betas = coefficients.read()  # each β is the one that leads into its step
    diagonal, below = alphas[:, 0].double(), betas[:, 0, 1:].double()
    nodes, vectors = lapack.eigh(torch.diag_embed(diagonal) + torch.diag_embed(below, -1))
    weights = (vectors @ (vectors[:, 0] * nodes.rsqrt())[..., None]).to(b.dtype) * size[..., None]
    result = memory.empty(b.shape, b).zero_()
    for number in range(step):
        if number < len(basis):
            previous, vector = vector, basis[number]
        else:
            following = apply(vector).addcmul_(previous, betas[..., number - 1], value=-1)
            following.addcmul_(vector, alphas[..., number - 1], value=-1)
            beta = betas[..., number]
            previous, vector = vector, following.mul_(torch.where(beta > 0, 1 / beta, 0))
        result.addcmul_(vector, weights[:, number])
    return result, step
