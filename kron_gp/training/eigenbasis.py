"""The average information of a complete grid, in the eigenvectors Q of its covariance, where it takes no solve."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..linalg import memory
from ..linalg.engines.direct.eigen import Eigen
from ..linalg.factors.base import DenseFactor
from ..linalg.kron import outer
from ..linalg.system import System, apply_along


def _gram(columns: list[Tensor], weights: Tensor) -> Tensor:
    """Their products, plain and weighted: ``(2, p, p)``."""
    total = weights.new_zeros(2, len(columns), len(columns))
    for chunk in memory.chunks(len(weights), len(columns), memory.working_set(weights.device)):
        part = torch.stack([column[chunk] for column in columns]).double()
        total += torch.stack([part, part * weights[chunk]]) @ part.mT
    return total


def _prior_change(engine: Eigen, moved: System, modes: Tensor) -> Tensor:
    """Qᵀ dK Q modes, to first order. Every axis that has not changed is diagonal."""
    old, new, values = engine.term, moved.terms[0], [own for own, _ in engine.spectra]
    change = modes * outer([(new.scale - old.scale)[None], *values]).view(modes.shape)
    for axis, (before, after) in enumerate(zip(old.factors, new.factors, strict=True)):
        if type(before) is not type(after) or not all(map(torch.equal, before.values, after.values)):
            vectors = engine.spectra[axis][1]
            turned = DenseFactor(vectors.mT @ (after.multiply(vectors) - before.multiply(vectors)))
            others = outer([old.scale[None], *values[:axis], torch.ones_like(values[axis]), *values[axis + 1 :]])
            change.addcmul_(apply_along(turned, modes, axis), others.view(modes.shape))
    return change


@torch.no_grad()
def products(engine: Eigen, weights: Tensor, moves: Iterable[tuple[System, Tensor, float]]) -> tuple[Tensor, Tensor]:
    """The products of the columns dC α / √2 + d mean, under C⁻¹ and plain, for α = `weights`.

    Each move gives the system and the change of the mean after a step in one parameter, and that step's size.
    """
    cobasis = engine.basis.transposed()
    modes, inside, outside = cobasis(weights), list[Tensor](), dict[int, Tensor]()
    for number, (moved, shift, size) in enumerate(moves):
        column, noise = _prior_change(engine, moved, modes).mul_(0.5**0.5), moved.noise - engine.noise
        # Only the noise and the mean reach the modes that the basis leaves out.
        if noise != 0 or shift.any():
            plain = torch.addcmul(shift, weights, noise, value=0.5**0.5)
            column += (kept := cobasis(plain))
            if engine.dropped:
                outside[number] = plain.sub_(engine.basis(kept)).div_(size).float().flatten()
        inside.append(column.div_(size).float().flatten())
    total = _gram(inside, (engine.eigenvalues + engine.noise).reciprocal_().flatten())
    if outside:
        index = torch.tensor(list(outside), device=total.device)
        total[:, index[:, None], index] += _gram(list(outside.values()), (1 / engine.noise).expand(weights.numel()))
    return total[1], total[0]
