"""The one matrix that every method works on: Σ scale · (K_1 ⊗ ... ⊗ K_k) + diagonal, on the observed cells."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, reduce

import torch
from torch import Tensor

from . import memory
from .decompose import randn
from .errors import ConvergenceError
from .factors.base import DenseFactor, Factor
from .factors.sharded import ShardedFactor
from .kron import Kron, outer, slopes, unravel
from .members import Batch, BatchMember, by_member, gather, padded, put
from .memory import Precisions, Scratch
from .recall import recalled


def _member_lines(x: Tensor, axis: int, batch: Batch) -> Tensor:
    """``(rows, *grid)`` as each member's lines along `axis`, ``(members, n, lines)``."""
    return by_member(x, batch).movedim((1, axis + 2), (0, 1)).flatten(2)


def apply_along(factor: Factor, x: Tensor, axis: int, out: Tensor | None = None) -> Tensor:
    """Multiply grid axis `axis` of ``(columns, *grid)``."""
    left, right = x.shape[: axis + 1], x.shape[axis + 2 :]
    if factor.batch:
        out = x.new_empty(*left, factor.shape[0], *right) if out is None else out.view(*left, -1, *right)
        target = by_member(out, factor.batch).movedim((1, axis + 2), (0, 1))
        target.copy_(factor.multiply(_member_lines(x, axis, factor.batch)).view(target.shape))
        return out
    shape = (math.prod(left), -1, math.prod(right))
    result = factor.apply(x.reshape(shape), None if out is None else out.view(shape))
    return result.view(*left, factor.shape[0], *right)


class Term:
    """scale · (K_1 ⊗ ... ⊗ K_k); rectangular for a cross-covariance or a root.

    If any factor has a batch, so must the scale.
    """

    mapped = False  # whether it reaches the grid through a map, and so is no product over the grid's axes
    amplitudes: Sequence[Tensor] = ()  # of that map, if it has any

    def __init__(self, scale: Tensor, factors: Sequence[Factor]) -> None:
        self.scale, self.factors, self.batch = scale, tuple(factors), tuple(scale.shape)
        self.shape = tuple(factor.shape[0] for factor in factors)
        self.input_shape = tuple(factor.shape[1] for factor in factors)
        self.sharding = next((factor.sharding for factor in factors if isinstance(factor, ShardedFactor)), None)

    @cached_property
    def _kron(self) -> Kron | None:
        if not all(isinstance(factor, DenseFactor) for factor in self.factors):
            return None
        matrices = [factor.dense.detach() for factor in self.factors]
        smallest = min(range(len(matrices)), key=lambda axis: math.prod(self.factors[axis].shape))
        matrices[smallest] = matrices[smallest] * padded(self.scale.detach(), 2)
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
        return self.scale.detach() * math.prod(factor.diagonal().mean(-1) for factor in self.factors)

    def _narrow_root(self, axis: int) -> Factor | None:
        """R with R Rᵀ equal to this axis's factor, if one with few columns is known."""
        compressed = None if self.batch or self.sharding else self.factors[axis].compressed
        return None if compressed is None else compressed.root

    def _passes(self) -> list[tuple[int, Factor]]:
        """A product's steps. Those that shrink go first, so that no intermediate is larger than both ends."""
        axes = sorted(range(len(self.factors)), key=lambda axis: self.shape[axis] / self.input_shape[axis])
        roots = {axis: root for axis in axes if (root := self._narrow_root(axis)) is not None}
        whole = [(axis, self.factors[axis]) for axis in axes if axis not in roots]
        return [*((axis, root.transposed()) for axis, root in roots.items()), *whole, *reversed(roots.items())]

    def _across(self, axis: int, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """A pair whose plain product along `axis` is uᵀ K_axis v; shorter ones if it can."""
        if (root := self._narrow_root(axis)) is None:
            return apply_along(self.factors[axis], u, axis), v
        return apply_along(root.transposed(), u, axis), apply_along(root.transposed(), v, axis)

    def apply(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """``(columns, *input_shape) -> (columns, *shape)``, one axis at a time."""
        if self._kron is not None and not any(factor.compressed for factor in self.factors):
            return self._kron(x, out, scratch)
        scratch = scratch or Scratch()
        out = memory.empty((len(x), *self.shape), x) if out is None else out
        passes = self._passes()
        for number, (axis, factor) in enumerate(passes, 1):
            size = x.numel() // factor.shape[1] * factor.shape[0]
            x = apply_along(factor, x, axis, out if number == len(passes) else scratch.take(number % 2, (size,), x))
        by_member(x, self.batch).mul_(padded(self.scale.detach(), len(self.shape)))
        return x

    def transposed(self) -> "Term":
        return Term(self.scale, [factor.transposed() for factor in self.factors])

    @cached_property
    def root(self) -> "Term":
        """√scale · (R_1 ⊗ ... ⊗ R_k), with R_i R_iᵀ = K_i."""
        return Term(self.scale.detach().sqrt(), [factor.root for factor in self.factors])

    def sample(self, count: int, source: torch.Generator | None) -> Tensor:
        """Draws from N(0, this term), ``(count, *shape)``."""
        return self.root.apply(self.root.white(count, source))

    def white(self, count: int, source: torch.Generator | None, dtype: torch.dtype = torch.float64) -> Tensor:
        """Standard normal vectors for this term to act on."""
        draw = randn if self.sharding is None else self.sharding.white
        return draw((count, *self.input_shape), self.scale.detach().to(dtype), source)

    def diagonal(self) -> Tensor:
        diagonals = [factor.diagonal() for factor in self.factors]
        return (padded(self.scale.detach(), 1) * outer(diagonals)).view(*self.batch, *self.shape)

    def rows(self, index: Sequence[Tensor]) -> Tensor:
        """The rows at one index per axis, as grid-shaped vectors."""
        lines = [factor.rows(along) for factor, along in zip(self.factors, index, strict=True)]
        lines[0] = lines[0] * padded(self.scale.detach(), 2)
        return outer(lines).movedim(-2, 0).reshape(-1, *self.input_shape)

    def located(self, cells: Tensor) -> tuple[list[Tensor], Tensor | None]:
        """For flat `cells` of the grid: their place along each factor, and their amplitudes if they have any."""
        return unravel(cells, self.shape), None

    def entries(self, rows: Sequence[Tensor], cols: Sequence[Tensor]) -> Tensor:
        """At one index per axis on either side; the indices broadcast together."""
        first, *others = (factor.entries(*at) for factor, *at in zip(self.factors, rows, cols, strict=True))
        return reduce(Tensor.mul_, others, first).mul_(self.scale.detach())

    @property
    def inputs(self) -> list[Tensor]:
        return [self.scale, *(value for factor in self.factors for value in factor.values)]

    @property
    def _is_small_and_dense(self) -> bool:
        """Whether all factors are square matrices that need a gradient, and a few columns can be held for each."""
        plain = all(isinstance(f, DenseFactor) and f.dense.requires_grad and not f.compressed for f in self.factors)
        small = math.prod(self.shape) <= memory.working_set(self.scale.device)
        return plain and small and not self.batch and self.shape == self.input_shape

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor | None]:
        """The gradient of Σ uᵀ K v in `inputs`, for ``(columns, *grid)``.

        Factor i's is its own adjoint of u times the factors before it, and v times those after it.
        """
        scale, scaled = self.scale.detach(), v
        if self._is_small_and_dense:
            matrices = [Precisions(factor.dense).like(u) for factor in self.factors]
            by_factor = slopes(matrices, u, v)
            return [(by_factor[0] * self.factors[0].dense.detach()).sum(), *(scale * slope for slope in by_factor)]
        if self.batch:  # a shared factor adds up the members' shares, so they are scaled first
            scale, scaled = (
                scale.new_ones(()),
                (by_member(v, self.batch) * padded(scale, len(self.shape)).to(v.dtype)).flatten(0, 1),
            )
        gradients: list[Tensor | None] = []
        for axis, factor in enumerate(self.factors):
            if any(value.requires_grad for value in factor.values):
                later, own = scaled, u
                for other in range(axis + 1, len(self.factors)):
                    later, own = self._across(other, later, own)
                shape = (-1, factor.shape[0], math.prod(own.shape[axis + 2 :]))
                sides = [
                    _member_lines(x, axis, factor.batch) if factor.batch else x.reshape(shape) for x in (own, later)
                ]
                by_value = factor.adjoint(*sides)
                gradients += [scale * slope for slope in by_value]
                if axis == len(self.factors) - 1 and isinstance(factor, DenseFactor) and not self.batch:
                    return [(by_value[0] * factor.dense.detach()).sum(), *gradients]  # which spares the last product
            else:
                gradients += [None] * len(factor.values)
            u, v = self._across(axis, u, v)
            scaled = scaled if self.batch else v
        return [
            by_member(u.mul_(v), self.batch).sum_to_size(padded(self.scale, len(self.shape)).shape).view_as(self.scale),
            *gradients,
        ]


def apply_terms(terms: Sequence[Term], x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
    """Σ_d K_d x on ``(columns, *grid)``."""
    scratch = scratch or Scratch()
    out = terms[0].apply(x, out, scratch)
    for term in terms[1:]:
        out += term.apply(x, scratch.take("term", out.shape, x), scratch)
    return out


def positions(mask: Tensor, batch: Batch, most: int) -> Tensor:
    """The flat positions where `mask` is true, in order; for members with fewer than `most`, others after them."""
    if not batch:
        return mask.flatten().nonzero()[:, 0]
    return torch.argsort(mask.flatten(1), dim=1, descending=True, stable=True)[:, :most].contiguous()


@recalled
def _count(mask: Tensor) -> int:
    return int(memory.count(mask))


@recalled
def _counts_by_member(mask: Tensor) -> tuple[Tensor, int, int]:
    """Each member's observed cells, the fewest and the most."""
    counts = memory.count(mask, 1).double()
    fewest, most = map(int, torch.stack(counts.aminmax()).tolist())
    return counts, fewest, most


class System:
    """C = K + diag(noise) on the cells where `mask` is true.

    `noise` is a scalar or grid-shaped, and finite on the gaps too. `mask` is None on a complete grid.
    On a sharded grid `shape` and `cells` are this rank's, and `observed` counts over all ranks.

    For several members (see `members`) the noise is ``(members, *grid)`` or ``(members, 1, ..., 1)``, the mask
    broadcasts to the former, and the terms may be shared. `observed` is then the most that any member has.
    """

    run: BatchMember | None = None  # which members of the user's batch these are
    coupled = False  # whether the first axis holds classes that a softmax couples: see `engines/coupled.py`

    def __init__(self, terms: Sequence[Term], noise: Tensor, mask: Tensor | None) -> None:
        self.terms, self.noise = tuple(terms), noise
        self.shape = terms[0].shape
        self.cells = math.prod(self.shape)
        self.batch: Batch = (len(noise),) if noise.dim() > len(self.shape) else ()
        self.members = math.prod(self.batch)
        self.counts: Tensor | int = self.cells  # each member's observed cells, on this rank
        self.observed = self.fewest = self.cells
        if mask is not None and self.batch:
            mask = mask.expand(*self.batch, *self.shape)
            self.counts, self.fewest, self.observed = _counts_by_member(mask)
        elif mask is not None:
            self.counts = self.observed = self.fewest = _count(mask)
        self.mask = mask if self.fewest < self.cells else None
        self.device = noise.device
        self._noise = Precisions(noise)
        self.sharding = terms[0].sharding
        self.block = self.cells  # what sizes batches of columns; the same on every rank
        if self.sharding is not None:
            self.block = self.cells // self.shape[self.sharding.axis] * max(self.sharding.sizes)
            self.observed = self.sharding.count(self.observed)
        self.sizes = self.counts if self.batch else self.observed  # each member's, over all ranks

    @cached_property
    def on_grid(self) -> "System | None":
        """The same without its mapped terms, if any term is left."""
        terms = [term for term in self.terms if not term.mapped]
        return System(terms, self.noise, self.mask) if terms else None

    def has_terms(self, terms: Sequence[Term]) -> bool:
        """Whether `terms` are made of this system's own scales and factors."""
        own, others = ([x for term in side for x in (term.scale, *term.factors)] for side in (self.terms, terms))
        return len(own) == len(others) and all(a is b for a, b in zip(own, others, strict=True))

    def total(self, local: Tensor) -> Tensor:
        """A sum over this rank's cells, to the sum over the whole grid."""
        return local if self.sharding is None else self.sharding.total(local)

    @cached_property
    def positive(self) -> bool:
        """Whether every cell has some noise."""
        return bool(self.noise.min() > 0)

    @property
    def uniform(self) -> bool:
        return self.noise.numel() == self.members and (bool(self.batch) or self.noise.dim() == 0)

    def each(self, x: Tensor) -> Tensor:
        """A view of vectors against which the noise and the mask broadcast."""
        return by_member(x, self.batch)

    def cell_sum(self, x: Tensor) -> Tensor:
        """``(*batch, ...) -> batch``."""
        return x.flatten(1).sum(1) if self.batch else x.sum()

    def weighted(self, x: Tensor, weights: Tensor) -> Tensor:
        """Vectors times one weight for each member."""
        return (self.each(x) * padded(weights, x.dim() - 1)).view(x.shape)

    def together(self) -> AbstractContextManager[None]:
        return nullcontext() if self.sharding is None else self.sharding.together()

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Say which member of the user's batch a failure belongs to."""
        try:
            yield
        except ConvergenceError as error:
            if self.run and self.run.shape and (error.row is not None or not self.batch) and error.member is None:
                self.run.blame(error, (error.row or 0) % self.members)
            raise

    @property
    def flops(self) -> float:
        return sum(term.flops for term in self.terms)

    @cached_property
    def index(self) -> Tensor:
        """Flat positions of the observed cells, ``(*batch, observed)``. A member with fewer has gaps at the end."""
        if self.mask is None:
            return torch.arange(self.cells, device=self.device).expand(*self.batch, -1)
        return positions(self.mask, self.batch, self.observed)

    @cached_property
    def gaps(self) -> Tensor | None:
        return None if self.mask is None else ~self.mask

    def restrict(self, x: Tensor) -> Tensor:
        """Zero the gaps, in place."""
        if self.gaps is not None:
            (x if len(x) == self.members else self.each(x)).masked_fill_(self.gaps, 0)
        return x

    def precision(self) -> Tensor:
        """1 / noise on the observed cells and 0 on the gaps."""
        return self.restrict(memory.copy(self.noise.detach().expand(*self.batch, *self.shape)).reciprocal_())

    def noise_logdet(self) -> Tensor:
        """Σ log noise over the observed cells, differentiable."""
        logs = self.noise.log()
        return self.total(self.counts * logs.view(self.batch) if self.uniform else self.cell_sum(self.restrict(logs)))

    def scatter(self, values: Tensor, index: Tensor | None = None) -> Tensor:
        """``(columns, len(index))`` to grid-shaped vectors."""
        grid = memory.empty((len(values), self.cells), values).zero_()
        return put(grid, self.index if index is None else index, values).view(-1, *self.shape)

    def gather(self, x: Tensor, index: Tensor | None = None) -> Tensor:
        """Grid-shaped vectors to ``(columns, len(index))``; by default the observed cells."""
        return gather(x.flatten(1), self.index if index is None else index)

    def prior(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """K x on the whole grid."""
        return apply_terms(self.terms, x, out, scratch)

    def apply(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        """C x, for ``(columns, *grid)`` that vanish on the gaps."""
        out = self.prior(x, out, scratch)
        self.each(out).addcmul_(self.each(x), self._noise.like(x))
        return self.restrict(out)

    def sample_prior(self, count: int, source: torch.Generator | None) -> Tensor:
        """Draws from N(0, K) on the whole grid, ``(count, *grid)``."""
        total = self.terms[0].sample(count, source)
        for term in self.terms[1:]:
            total += term.sample(count, source)
        return total

    def sample_noise(self, count: int, source: torch.Generator | None) -> Tensor:
        white = self.terms[0].white(count, source)
        self.each(white).mul_(self.noise.detach().sqrt())
        return white

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors that gradients flow into, the noise first."""
        return [self.noise, *(tensor for term in self.terms for tensor in term.inputs)]

    def adjoint(self, u: Tensor, v: Tensor) -> list[Tensor | None]:
        """The gradient of Σ uᵀ C v in `inputs`, for u and v that vanish on the gaps."""
        is_scalar = (
            self.noise.dim() == 0 and u.dtype == v.dtype == torch.float64
        )  # a dot product loses digits in float32
        by_noise = u.flatten() @ v.flatten() if is_scalar else self.each(u * v).sum_to_size(self.noise.shape)
        gradients: list[Tensor | None] = [by_noise]
        for term in self.terms:
            gradients += term.adjoint(u, v)
        return gradients


def accumulate(total: Sequence[Tensor | None] | None, addend: Sequence[Tensor | None]) -> list[Tensor | None]:
    """Add two lists of gradients."""
    if total is None:
        return list(addend)
    return [None if a is None or b is None else a + b for a, b in zip(total, addend, strict=True)]
