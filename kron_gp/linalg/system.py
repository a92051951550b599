"""The one matrix that every method works on: Σ scale · (K_1 ⊗ ... ⊗ K_k) + diagonal, on the observed cells."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from . import memory
from .decompose import randn
from .factors.base import DenseFactor, Factor
from .factors.sharded import ShardedFactor
from .kron import Kron, outer
from .memory import Precisions, Scratch


def apply_along(factor: Factor, x: Tensor, axis: int, out: Tensor | None = None) -> Tensor:
    """Multiply grid axis `axis` of ``(columns, *grid)``."""
    left, right = x.shape[: axis + 1], x.shape[axis + 2 :]
    shape = (math.prod(left), -1, math.prod(right))
    result = factor.apply(x.reshape(shape), None if out is None else out.view(shape))
    return result.view(*left, factor.shape[0], *right)


class Term:
    """scale · (K_1 ⊗ ... ⊗ K_k); rectangular for a cross-covariance or a root."""

    def __init__(self, scale: Tensor, factors: Sequence[Factor]) -> None:
        self.scale, self.factors = scale, tuple(factors)
        self.shape = tuple(factor.shape[0] for factor in factors)
        self.input_shape = tuple(factor.shape[1] for factor in factors)
        self.sharding = next((factor.sharding for factor in factors if isinstance(factor, ShardedFactor)), None)

    @cached_property
    def _kron(self) -> Kron | None:
        if not all(isinstance(factor, DenseFactor) for factor in self.factors):
            return None
        matrices = [factor.dense.detach() for factor in self.factors]
        smallest = min(range(len(matrices)), key=lambda axis: matrices[axis].numel())
        matrices[smallest] = matrices[smallest] * self.scale.detach()
        return Kron(matrices)

    @property
    def flops(self) -> float:
        return max(math.prod(self.shape), math.prod(self.input_shape)) * sum(f.flops for f in self.factors)

    @property
    def largest(self) -> Tensor:
        """A rough largest eigenvalue."""
        return self.scale.detach() * math.prod(factor.largest for factor in self.factors)

    @property
    def mean_variance(self) -> Tensor:
        return self.scale.detach() * math.prod(factor.diagonal().mean() for factor in self.factors)

    def apply(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """``(columns, *input_shape) -> (columns, *shape)``, one axis at a time."""
        if self._kron is not None and not any(factor.compressed for factor in self.factors):
            return self._kron(x, out, scratch)
        scratch = scratch or Scratch()
        out = memory.empty((len(x), *self.shape), x) if out is None else out
        # Axes that shrink go first, so that no intermediate is larger than both ends.
        axes = sorted(range(len(self.factors)), key=lambda axis: self.shape[axis] / self.input_shape[axis])
        for number, axis in enumerate(axes):
            size = x.numel() // self.input_shape[axis] * self.shape[axis]
            target = out if axis == axes[-1] else scratch.take(number % 2, (size,), x)
            x = apply_along(self.factors[axis], x, axis, target)
        return x.mul_(self.scale.detach())

    def transposed(self) -> "Term":
        return Term(self.scale, [factor.transposed() for factor in self.factors])

    @cached_property
    def root(self) -> "Term":
        """√scale · (R_1 ⊗ ... ⊗ R_k), with R_i R_iᵀ = K_i."""
        return Term(self.scale.detach().sqrt(), [factor.root for factor in self.factors])

    def sample(self, count: int, source: torch.Generator | None) -> Tensor:
        """Draws from N(0, this term), ``(count, *shape)``."""
        return self.root.apply(self.root.white(count, source))

    def white(self, count: int, source: torch.Generator | None) -> Tensor:
        """Standard normal vectors for this term to act on."""
        shape = (count, *self.input_shape)
        return (
            randn(shape, self.scale, source)
            if self.sharding is None
            else self.sharding.white(shape, self.scale, source)
        )

    def diagonal(self) -> Tensor:
        return (self.scale.detach() * outer([factor.diagonal() for factor in self.factors])).view(self.shape)

    def rows(self, index: Sequence[Tensor]) -> Tensor:
        """The rows at one index per axis, as grid-shaped vectors."""
        lines = [factor.rows(along) for factor, along in zip(self.factors, index, strict=True)]
        lines[0] = lines[0] * self.scale.detach()
        return outer(lines).view(-1, *self.input_shape)

    def entries(self, rows: Sequence[Tensor], cols: Sequence[Tensor]) -> Tensor:
        """At one index per axis on either side; the indices broadcast together."""
        first, *others = (factor.entries(*at) for factor, *at in zip(self.factors, rows, cols, strict=True))
        return reduce(Tensor.mul_, others, first).mul_(self.scale.detach())

    @property
    def inputs(self) -> list[Tensor]:
        return [self.scale, *(value for factor in self.factors for value in factor.values)]

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor | None]:
        """The gradient of Σ uᵀ K v in `inputs`, for ``(columns, *grid)``.

        Factor i's is its own adjoint of u times the factors before it, and v times those after it.
        """
        scale = self.scale.detach()
        gradients: list[Tensor | None] = []
        for axis, factor in enumerate(self.factors):
            if any(value.requires_grad for value in factor.values):
                later = v
                for other in range(axis + 1, len(self.factors)):
                    later = apply_along(self.factors[other], later, other)
                shape = (-1, factor.shape[0], math.prod(self.shape[axis + 1 :]))
                gradients += [scale * slope for slope in factor.adjoint(u.reshape(shape), later.reshape(shape))]
            else:
                gradients += [None] * len(factor.values)
            u = apply_along(factor, u, axis)
        return [u.mul_(v).sum(), *gradients]


def apply_terms(terms: Sequence[Term], x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
    """Σ_d K_d x on ``(columns, *grid)``."""
    scratch = scratch or Scratch()
    out = terms[0].apply(x, out, scratch)
    for term in terms[1:]:
        out += term.apply(x, scratch.take("term", out.shape, x), scratch)
    return out


class System:
    """C = K + diag(noise) on the cells where `mask` is true.

    `noise` is a scalar or grid-shaped, and finite on the gaps too. `mask` is None on a complete grid.
    On a sharded grid `shape` and `cells` are this rank's, and `observed` counts over all ranks.
    """

    def __init__(self, terms: Sequence[Term], noise: Tensor, mask: Tensor | None) -> None:
        self.terms, self.noise = tuple(terms), noise
        self.shape = terms[0].shape
        self.cells = math.prod(self.shape)
        self.observed = self._local_observed = self.cells if mask is None else int(mask.count_nonzero())
        self.mask = mask if self.observed < self.cells else None
        self.device = noise.device
        self._noise = Precisions(noise)
        self.sharding = terms[0].sharding
        self.block = self.cells  # what sizes batches of columns; the same on every rank
        if self.sharding is not None:
            self.block = self.cells // self.shape[self.sharding.axis] * max(self.sharding.sizes)
            self.observed = int(self.total(noise.new_tensor(self.observed)))

    def total(self, local: Tensor) -> Tensor:
        """A sum over this rank's cells, to the sum over the whole grid."""
        return local if self.sharding is None else self.sharding.total(local)

    @property
    def uniform(self) -> bool:
        return self.noise.dim() == 0

    @property
    def flops(self) -> float:
        return sum(term.flops for term in self.terms)

    @cached_property
    def index(self) -> Tensor:
        """Flat positions of the observed cells."""
        if self.mask is None:
            return torch.arange(self.cells, device=self.device)
        return self.mask.flatten().nonzero()[:, 0]

    @cached_property
    def gaps(self) -> Tensor | None:
        return None if self.mask is None else ~self.mask

    def restrict(self, x: Tensor) -> Tensor:
        """Zero the gaps, in place."""
        return x if self.gaps is None else x.masked_fill_(self.gaps, 0)

    def precision(self) -> Tensor:
        """1 / noise on the observed cells and 0 on the gaps."""
        return self.restrict(memory.copy(self.noise.detach().expand(self.shape)).reciprocal_())

    def noise_logdet(self) -> Tensor:
        """Σ log noise over the observed cells, differentiable."""
        logs = self.noise.log()
        return self.total(self._local_observed * logs if self.uniform else self.restrict(logs).sum())

    def scatter(self, values: Tensor, index: Tensor | None = None) -> Tensor:
        """``(columns, len(index))`` to grid-shaped vectors."""
        grid = memory.empty((len(values), self.cells), values).zero_()
        return grid.index_copy_(1, self.index if index is None else index, values).view(-1, *self.shape)

    def gather(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """Grid-shaped vectors to ``(columns, len(index))``; by default the observed cells."""
        return x.flatten(1).gather(1, (self.index if index is None else index).expand(len(x), -1))

    def prior(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """K x on the whole grid."""
        return apply_terms(self.terms, x, out, scratch)

    def apply(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """C x, for ``(columns, *grid)`` that vanish on the gaps."""
        return self.restrict(self.prior(x, out, scratch).addcmul_(x, self._noise.like(x)))

    def sample_prior(self, count: int, source: torch.Generator | None) -> Tensor:
        """Draws from N(0, K) on the whole grid, ``(count, *grid)``."""
        total = self.terms[0].sample(count, source)
        for term in self.terms[1:]:
            total += term.sample(count, source)
        return total

    def sample_noise(self, count: int, source: torch.Generator | None) -> Tensor:
        return self.terms[0].white(count, source).mul_(self.noise.detach().sqrt())

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors that gradients flow into, the noise first."""
        return [self.noise, *(tensor for term in self.terms for tensor in term.inputs)]

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor | None]:
        """The gradient of Σ uᵀ C v in `inputs`, for u and v that vanish on the gaps."""
        gradients: list[Tensor | None] = [(u * v).sum_to_size(self.noise.shape)]
        for term in self.terms:
            gradients += term.adjoint(u, v)
        return gradients


def accumulate(total: Sequence[Tensor | None] | None, addend: Sequence[Tensor | None]) -> list[Tensor | None]:
    """Add two lists of gradients."""
    if total is None:
        return list(addend)
    return [None if a is None or b is None else a + b for a, b in zip(total, addend, strict=True)]
