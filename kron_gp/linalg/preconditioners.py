"""Approximations P of C with a cheap inverse and a known determinant."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from . import memory
from .decompose import strict_cholesky
from .engines.base import Engine
from .kron import Kron, outer, unravel
from .memory import Precisions, Scratch
from .modes import Modes, marginal_scales
from .system import System


class Preconditioner(ABC):
    logdet: Tensor
    single = True  # usable in float32

    @abstractmethod
    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        """out = P⁻¹ r, zero on the gaps."""


class Identity(Preconditioner):
    def __init__(self, system: System) -> None:
        self.logdet = system.noise.new_zeros(())

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return out.copy_(r)


class Diagonal(Preconditioner):
    def __init__(self, system: System) -> None:
        diagonal = system.noise.detach() + sum(term.diagonal() for term in system.terms)
        self.logdet = system.total(system.restrict(diagonal.log()).sum())
        self._inverse = Precisions(diagonal.reciprocal_())

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return torch.mul(r, self._inverse.like(r), out=out)


class TopModes(Preconditioner):
    """The noise plus the `rank` strongest eigenmodes of any term: (3.7) of Evans and Nair, by Woodbury."""

    single = False  # Woodbury cancels as many digits as the strongest mode has over the noise

    def __init__(self, system: System, rank: int) -> None:
        self._precision = system.precision()
        self._modes = Modes(system, self._precision)
        self._chosen = self._modes.strengths(self._precision).topk(min(rank, self._modes.size)).indices
        inner = self._modes.gram(self._chosen, self._precision)
        inner.diagonal().add_(1)
        self._root = strict_cholesky(inner)
        self.logdet = 2 * self._root.diagonal().log().sum() + system.noise_logdet()

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        c = scratch.take("coefficients", (len(r), self._modes.size), r)
        self._modes.project(torch.mul(r, self._precision, out=out), c, scratch)
        half = torch.linalg.solve_triangular(self._root, c[:, self._chosen].mT, upper=False)
        solved = torch.linalg.solve_triangular(self._root.mT, half, upper=True).mT
        self._modes.expand(c.zero_().index_copy_(1, self._chosen, solved), out, scratch)
        return torch.sub(r, out, out=out).mul_(self._precision)


class Slices(Preconditioner):
    """The exact solve within each slice across `axis`. It suits a short lengthscale along that axis."""

    def __init__(self, system: System, axis: int) -> None:
        self._axis, count = axis, system.shape[axis]
        mask = torch.ones(system.shape, dtype=torch.bool, device=system.device) if system.mask is None else system.mask
        mask = mask.movedim(axis, 0).reshape(count, -1)
        noise = system.noise.detach().expand(system.shape).movedim(axis, 0).reshape(count, -1)
        others = [other for other in range(len(system.shape)) if other != axis]
        sizes, order = mask.sum(1).sort()
        observed_first = torch.argsort(~mask, dim=1, stable=True)
        self._groups = []
        self.logdet = noise.new_zeros(())
        # Slices of like size are batched, so padding wastes little.
        for part in memory.chunks(count, max(int(sizes[-1]) ** 2, 1), 2**22):
            slices, width = order[part], max(int(sizes[part.stop - 1]), 1)
            cells = observed_first[slices, :width]
            real = mask[slices].gather(1, cells).to(noise.dtype)
            places = unravel(cells, [system.shape[other] for other in others])
            blocks = noise.new_zeros(len(slices), width, width)
            for term in system.terms:
                block = term.scale.detach() * term.factors[axis].diagonal()[slices, None, None]
                for other, place in zip(others, places, strict=True):
                    block = block * term.factors[other].dense.detach()[place[:, :, None], place[:, None, :]]
                blocks += block
            blocks *= real[:, :, None] * real[:, None, :]
            blocks.diagonal(dim1=1, dim2=2).add_(noise[slices].gather(1, cells) * real + (1 - real))
            root = strict_cholesky(blocks)
            self.logdet += 2 * root.diagonal(dim1=1, dim2=2).log().sum()
            flat = torch.zeros_like(cells) + slices[:, None] * math.prod(system.shape[axis + 1 :])
            for other, place in zip(others, places, strict=True):
                flat += place * math.prod(system.shape[other + 1 :])
            self._groups.append((flat, Precisions(torch.cholesky_inverse(root))))

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        target = out.zero_().flatten(1)
        for flat, inverse in self._groups:
            solved = r.flatten(1)[:, flat].transpose(0, 1) @ inverse.like(r)
            target.index_copy_(1, flat.flatten(), solved.transpose(0, 1).flatten(1))
        return out


class JointBasis(Preconditioner):
    """For a complete grid: every term's diagonal in one Kronecker basis that nearly diagonalises them all."""

    def __init__(self, system: System) -> None:
        precision = system.precision()
        scales = [
            precision.new_ones(size) if scale is None else scale
            for scale, size in zip(marginal_scales(precision), system.shape, strict=True)
        ]
        scaled = [
            [scale[:, None] * factor.dense.detach() * scale for factor, scale in zip(term.factors, scales, strict=True)]
            for term in system.terms
        ]
        bases = [
            torch.linalg.eigh(sum(matrix / matrix.trace().clamp_min(1e-300) for matrix in along)).eigenvectors
            for along in zip(*scaled, strict=True)
        ]
        stretch = outer(scales).square()
        diagonal = (precision.flatten() / stretch).mean().reciprocal()
        for term, matrices in zip(system.terms, scaled, strict=True):
            parts = [((matrix @ q) * q).sum(0).clamp_min(0) for matrix, q in zip(matrices, bases, strict=True)]
            diagonal = diagonal + term.scale.detach() * outer(parts)
        self.logdet = diagonal.log().sum() - stretch.log().sum()
        self._inverse = Precisions(diagonal.reciprocal().view(system.shape))
        self._basis = Kron([scale[:, None] * q for scale, q in zip(scales, bases, strict=True)])
        self._cobasis = self._basis.transposed()

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        modes = self._cobasis(r, scratch.take("modes", r.shape, r), scratch)
        return self._basis(modes.mul_(self._inverse.like(r)), out, scratch)


class Surrogate(Preconditioner):
    """The exact solve of a nearby system."""

    single = False

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.logdet = engine.logdet().value

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return out.copy_(self._engine.solve(r))
