"""Joining blocks of a record that were filtered side by side, each as if nothing came before it.

A block acts on what was known at its start, δ, as δ ↦ gained + Φ (I - δ J)⁻¹ δ Φᵀ, where Φ carries the state's mean
through it and J is what it tells of the state at its start. Such maps compose, so a scan gives every block its true
start (Särkkä and García-Fernández 2021). Tensors are ``(members, blocks, S, S)``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import lapack

_ROUNDING, _NOTHING = 1e-15, 1e-200  # what J may lack of being definite: relatively, for each state; and outright


def identity_like(like: Tensor) -> Tensor:
    """The identity of the size of the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def factored(matrix: Tensor, failures: list[Tensor]) -> Tensor:
    """The Cholesky factor of each `matrix`. Where that fails it holds NaN, or a flag is set in `failures`."""
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    root, failed = torch.linalg.cholesky_ex(matrix)
    failures.append(failed)
    return root


def spoil(matrices: Tensor, failures: list[Tensor]) -> Tensor:
    """Put NaN into the `matrices` that have a flag among `failures`, so that the host need not look at the flags."""
    if failures:
        matrices[..., 0, 0].masked_fill_(torch.stack(failures).any(0), torch.nan)
    return matrices


def under(root: Tensor, x: Tensor, transposed: bool = False) -> Tensor:
    """L⁻¹ x for the lower triangular `root` L, or L⁻ᵀ x if `transposed`."""
    if root.shape[-1] == 1:
        return x / root
    # From the right, since LAPACK then takes the rows of x as they lie.
    return lapack.solve_triangular(root if transposed else root.mT, x.mT, upper=not transposed, left=False).mT


def _told(information: Tensor, shift: Tensor) -> Tensor:
    """M = J (I - δ J)⁻¹, so that (I - δ J)⁻¹ = I + δ M.

    With J = R Rᵀ, M = R (I - Rᵀ δ R)⁻¹ Rᵀ, whose middle is positive definite. That spares an LU factorisation, for
    which a GPU's host would wait. J may be singular, so R is that of J + E, and E's effect is taken out to first order.
    """
    identity, failures = identity_like(shift), list[Tensor]()
    sizes = information.diagonal(dim1=-2, dim2=-1)
    sizes = sizes.add(sizes.amax(-1, keepdim=True), alpha=0.25)  # a small entry inherits the rounding of large ones
    jitter = sizes.mul_(_ROUNDING * shift.shape[-1]).add_(_NOTHING)[..., None]
    root = factored(torch.addcmul(information, identity, jitter), failures)
    half = under(factored(identity - root.mT @ shift @ root, failures), root.mT)
    told = half.mT @ half
    effect = (shift @ told).add_(identity).mul_(jitter.sqrt())
    return spoil(told.sub_(effect.mT @ effect), failures)


@dataclass
class Links:
    """How each block depends on its start: Φ and J."""

    carry: Tensor
    information: Tensor

    def __getitem__(self, blocks: slice) -> "Links":
        return Links(self.carry[:, blocks], self.information[:, blocks])

    def moved(self, shift: Tensor) -> "Links":
        """With `shift` more known at each start: both times (I - δ J)⁻¹."""
        information = _told(self.information, shift)
        return Links(self.carry + self.carry @ shift @ information, information)

    def _ends(self, gained: Tensor) -> Tensor:
        """What is known at the end of each block, if it adds `gained` to what the blocks before it pass on.

        Neighbours are joined in pairs, as in `scan.scan`, so the work is linear in the blocks.
        """
        count = gained.shape[1]
        if count < 2:
            return gained
        firsts, seconds = slice(0, count // 2 * 2, 2), slice(1, None, 2)
        first, second, known = self[firsts], self[seconds], gained[:, firsts]
        later = second.moved(known)
        if count < 4:  # a lone pair is joined to no other
            pairs = later
        else:
            told = first.carry.mT @ later.information @ first.carry
            pairs = Links(later.carry @ first.carry, first.information + (told + told.mT) / 2)
        ends = gained.clone()
        ends[:, seconds] = pairs._ends(gained[:, seconds] + later.carry @ known @ second.carry.mT)
        if count > 2:
            third, known = self[2::2], ends[:, 1:-1:2]
            ends[:, 2::2].add_(third.moved(known).carry @ known @ third.carry.mT)
        return ends

    def shifts(self, seams: Tensor) -> Tensor:
        """What to add to each block's start, given how far each block's end exceeds the next one's start."""
        ends = self[:-1]._ends(seams[:, :-1])
        return torch.nn.functional.pad((ends + ends.mT) / 2, (0, 0, 0, 0, 1, 0))
