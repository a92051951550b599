"""Classes that a softmax couples. They lie along the first axis, and the terms treat each alike and apart.

With p = 1 / noise, a cell's precision is W = diag(p) - p pᵀ / Σ p = G Gᵀ, which has no inverse. So the work is done on
B = I + Gᵀ K G, and C⁻¹ = (K + W⁻¹)⁻¹ = G B⁻¹ Gᵀ. log|C| stands for log|B| - Σ log p.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .. import lapack
from ..decompose import strict_cholesky
from ..interface import Engine, Gradients, Limits, LogDet
from ..kron import unravel
from ..memory import Precisions, Scratch
from ..system import System, Term, apply_terms
from . import cost
from .cost import Method
from .iterative.base import cg_method
from .iterative.ignore_gaps import IgnoreGaps, Preconditioner
from .iterative.modes import Modes
from .traits import Traits

_LARGEST_BLOCK, _BLOCK_STEPS = 4000, 60  # classes times modes; and the products with K that factoring it may cost
_WEAKEST = 0.3  # a mode's precision from the data, over that from the prior, below which it stays out of the block
_USUAL_STEPS, _PASSES = 12, 12  # of CG with that block; and over the grid in each step
_ENTRY, _MATRICES, _CALLS = 600, 8, 60  # for each entry of a dense matrix; how many each class holds


class Root:
    """G, for the expected counts `p` ``(classes, *grid)``, which are zero on the gaps."""

    def __init__(self, p: Tensor) -> None:
        seen = p > 0
        self.sizes = p.where(seen, 1).sqrt() * seen
        self.shares = p / p.sum(0).where(seen[0], 1)
        self._constants = Precisions(self.sizes.detach()), Precisions(self.shares.detach())

    def apply(self, x: Tensor) -> Tensor:
        sizes, shares = (constant.like(x) for constant in self._constants)
        scaled = x * sizes
        return scaled.addcmul_(shares, scaled.sum(1, keepdim=True), value=-1)

    def transposed(self, x: Tensor) -> Tensor:
        sizes, shares = (constant.like(x) for constant in self._constants)
        return (x - (x * shares).sum(1, keepdim=True)).mul_(sizes)

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor]:
        """The gradient of Σ uᵀ G v in `sizes` and `shares`."""
        sizes, shares = (constant.like(u) for constant in self._constants)
        return [((u - (u * shares).sum(1, keepdim=True)) * v).sum(0), -(u * (v * sizes).sum(1, keepdim=True)).sum(0)]


class _Mixed(Term):
    """Gᵀ K G, where K is the sum of `terms`."""

    def __init__(self, terms: tuple[Term, ...], root: Root) -> None:
        super().__init__(terms[0].scale, [factor for term in terms for factor in term.factors])
        self.shape = self.input_shape = terms[0].shape
        self._terms, self._root = terms, root

    @property
    def largest(self) -> Tensor:
        return torch.stack([term.largest for term in self._terms]).sum() * self._root.sizes.detach().square().mean()

    def apply(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        result = self._root.transposed(apply_terms(self._terms, self._root.apply(x), None, scratch))
        return result if out is None else out.copy_(result)

    def sample(self, count: int, source: torch.Generator | None) -> Tensor:
        return self._root.transposed(torch.stack([term.sample(count, source) for term in self._terms]).sum(0))

    @property
    def inputs(self) -> list[Tensor]:
        return [self._root.sizes, self._root.shares, *(tensor for term in self._terms for tensor in term.inputs)]

    def adjoint(self, u: Tensor, v: Tensor) -> Gradients:
        """For `u` that is `v` with each column scaled."""
        left, right = self._root.apply(u), self._root.apply(v)
        by_root = self._root.adjoint(apply_terms(self._terms, right).mul_(2), u)
        return [*by_root, *(gradient for term in self._terms for gradient in term.adjoint(left, right))]


def _one_class(system: System) -> System:
    """With the same gaps and a noise of one."""
    terms = [Term(term.scale, term.factors[1:]) for term in system.terms]
    return System(terms, system.noise.new_ones(()), None if system.mask is None else system.mask[0])


class _StrongModes(Preconditioner):
    """I + Gᵀ Φ Φᵀ G, where Φ holds at most `rank` of the kernel's eigenmodes for each class. By Woodbury's identity."""

    def __init__(self, whitened: System, system: System, root: Root, rank: int) -> None:
        self._root, self._classes, self.logdet, self._chosen = root, system.shape[0], system.noise.new_zeros(()), None
        if not rank:
            return
        p, shares = root.sizes.detach().square(), root.shares.detach()
        weights = (p * (1 - shares)).mean(0)
        self._modes = Modes(_one_class(system), weights)
        strengths = self._modes.strengths(weights)
        self._chosen = strengths.topk(max(min(rank, int((strengths > _WEAKEST).sum())), 1)).indices
        block = p.new_zeros(self._classes, len(self._chosen), self._classes, len(self._chosen))
        for a, b in itertools.combinations(range(self._classes), 2):  # each row of W adds up to zero
            gram = self._modes.gram(self._chosen, p[a] * shares[b])
            block[a, :, b] = block[b, :, a] = -gram
            block[a, :, a] += gram
            block[b, :, b] += gram
        block = block.flatten(0, 1).flatten(1)
        block.diagonal().add_(1)
        self._factor = strict_cholesky(block)
        self.logdet, self.single = 2 * self._factor.diagonal().log().sum(), False

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        if self._chosen is None:
            return out.copy_(r)
        coefficients = self._modes.project(self._root.apply(r).flatten(0, 1))
        solved = lapack.cholesky_solve(coefficients[:, self._chosen].view(len(r), -1).mT, self._factor).mT
        coefficients.zero_()[:, self._chosen] = solved.reshape(len(coefficients), -1)
        return torch.sub(r, self._root.transposed(self._modes.expand(coefficients).view_as(r)), out=out)


def _expected_counts(system: System) -> Tensor:
    with torch.enable_grad():
        return system.noise.reciprocal() if system.mask is None else system.noise.reciprocal() * system.mask


class CoupledIterative(Engine):
    """Conjugate gradients and Lanczos quadrature on B."""

    name, direct = "IgnoreGaps", False

    def __init__(self, system: System, limits: Limits, label: str, rank: int) -> None:
        super().__init__(system)
        with torch.enable_grad():
            self._root = Root(_expected_counts(system))
        whitened = System([_Mixed(system.terms, self._root)], system.noise.new_ones(()), system.mask)
        self.preconditioner = label
        self._inner = IgnoreGaps(
            whitened, limits, label, partial(_StrongModes, system=system, root=self._root, rank=rank)
        )

    def _counted(self) -> None:
        self.steps, self.residual = self._inner.steps, self._inner.residual

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        solved = self._root.apply(self._inner.solve(self._root.transposed(rhs), None, rtol))
        self._counted()
        return solved

    def logdet(self) -> LogDet:
        system, inner = self.system, self._inner.logdet()
        self._counted()

        def gradient(upstream: Tensor) -> Gradients:
            return [upstream * system.precision(), *inner.gradient(upstream)[1:]]

        return LogDet(inner.value + system.noise_logdet(), inner.error, [system.noise, *inner.inputs[1:]], gradient)


class CoupledCholesky(Engine):
    """One factorisation for each class, and one that joins them (Rasmussen and Williams 2006, section 3.5).

    With E_c = (K + diag(1 / p_c))⁻¹, C⁻¹ is diag(E) - E (Σ E)⁻¹ Eᵀ.
    """

    name = "Cholesky"

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The observed cells of one class; each E; the Cholesky factor of their sum; and a differentiable log|C|."""
        system, one = self.system, _one_class(self.system)
        with torch.set_grad_enabled(any(tensor.requires_grad for tensor in system.inputs)):
            places, matrix = unravel(one.index, one.shape), system.noise.new_zeros(())
            for term in one.terms:
                matrix = matrix + term.scale * math.prod(
                    f.between(at, at) for f, at in zip(term.factors, places, strict=True)
                )
            noise = system.noise.flatten(1)[:, one.index]
            sizes = noise.rsqrt()[:, None] * noise.rsqrt()[..., None]
            roots = torch.linalg.cholesky(sizes * matrix + torch.diag(torch.ones_like(noise[0])))
            inverses = sizes * lapack.cholesky_inverse(roots)
            joint = torch.linalg.cholesky(inverses.sum(0))
            logs = roots.diagonal(dim1=1, dim2=2).log().sum() + joint.diagonal().log().sum()
            value = 2 * logs + noise.log().sum() - noise.reciprocal().sum(0).log().sum()
        return one.index, inverses.detach(), joint.detach(), value

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        index, inverses, joint, _ = self._parts
        apart = inverses @ rhs.flatten(2)[..., index].movedim(0, -1)
        solved = apart - inverses @ lapack.cholesky_solve(apart.sum(0), joint)
        return torch.zeros_like(rhs).flatten(2).index_copy_(2, index, solved.movedim(-1, 0)).view_as(rhs)

    def logdet(self) -> LogDet:
        value = self._parts[3]
        return LogDet(value.detach(), torch.zeros_like(value), [value], lambda upstream: [upstream])


def methods(traits: Traits) -> tuple[Method, Method]:
    """The exact method, and the iterative one."""
    system, rates = traits.system, traits.rates
    classes = system.shape[0]
    size = traits.observed // classes
    factoring = (3 * classes + 1) * cost.factorisation(size) + _ENTRY * rates.traffic * classes * size**2 / 2
    exact = Method(
        name=CoupledCholesky.name,
        preconditioner="none",
        build=lambda system, _: CoupledCholesky(system),
        reason=f"{size:,} labelled cells are few enough to factor for each class",
        setup=factoring + _CALLS * rates.call,
        column=4 * (classes + 1) * size**2,
        memory=cost.DOUBLE * _MATRICES * classes * size**2 + traits.dense_bytes,
        logdet=4 * factoring,
        batched=False,
    )
    step = traits.product + _PASSES * rates.sweep * traits.cells
    block = min(_LARGEST_BLOCK, (3 * _BLOCK_STEPS * step) ** (1 / 3) + _LARGEST_BLOCK / 8, traits.observed)
    rank = int(block / classes) if traits.decomposable and max(system.shape) ** 3 < _BLOCK_STEPS * step * classes else 0
    label = f"eigen, rank {rank} for each class" if rank else "none"
    iterative = cg_method(
        traits,
        CoupledIterative.name,
        label,
        partial(CoupledIterative, label=label, rank=rank),
        "the classes are solved together, with the softmax's own curvature",
        step=2 * (2 * step if rank else step),
        steps=_USUAL_STEPS if rank else 0,
        condition=1 + sum(traits.strengths),
        setup=(traits.decomposition + 2 * cost.factorisation(int(block)) + classes**2 * _CALLS * rates.call)
        * bool(rank),
        memory=(2 * traits.dense_bytes + cost.MATRIX * block**2) * bool(rank),
        extra_vectors=4,
    )
    return exact, replace(iterative, batched=False)
