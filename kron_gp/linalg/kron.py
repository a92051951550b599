"""Kronecker products of dense matrices, applied to grid-shaped vectors without forming them."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from . import memory
from .memory import Precisions, Scratch

_MERGED_WIDTH = 32  # neighbouring axes this narrow together are quicker in one pass than in two
_NARROW = 48  # a pass along a narrower axis waits for memory, not for arithmetic
_BLOCK = 2**18  # elements that stay in a core's cache from one pass to the next
_THIN = 256  # a GEMM on fewer columns spends its time packing the matrix


def kron(matrices: Sequence[Tensor]) -> Tensor:
    """The product itself, for small sizes; leading batch dimensions broadcast."""

    def pair(a: Tensor, b: Tensor) -> Tensor:
        return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2, -1)

    return reduce(pair, matrices)


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """One vector per axis, ``(..., n_i)``, to their product on the flattened grid, ``(..., prod n_i)``."""
    return reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).flatten(-2), vectors)


def unravel(index: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Flat C-order positions to one index per axis."""
    return [index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]


def _merged(matrices: Sequence[Tensor]) -> list[Tensor]:
    merged = [matrices[0]]
    for matrix in matrices[1:]:
        before, width = max(merged[-1].shape[-2:]), max(matrix.shape[-2:])
        if before * width <= _MERGED_WIDTH or min(before, width) == 1:
            merged[-1] = kron([merged[-1], matrix])
        else:
            merged.append(matrix)
    return merged


def _rotate(matrices: Sequence[Tensor], x: Tensor, out: Tensor, scratch: Scratch, name: str = "") -> None:
    """Multiply every axis of ``(count, *axes)``. A GEMM reads the last axis and writes it first, so none permutes."""
    count = len(x)
    for left, matrix in reversed(list(enumerate(matrices))):
        rows, cols = matrix.shape
        source = x.view(count, -1, cols)
        shape = (count, rows, source.shape[1])
        x = scratch.take((name, left % 2) if name else left % 2, shape, x) if left else out.view(shape)
        if source.shape[1] == 1:
            torch.mm(source[:, 0], matrix.mT, out=x.view(count, rows))
        elif count == 1:
            torch.mm(matrix, source[0].mT, out=x[0])
        else:
            torch.bmm(matrix.expand(count, rows, cols), source.mT, out=x)


def _rotate_members(matrices: Sequence[Tensor], members: int, x: Tensor, out: Tensor, scratch: Scratch) -> None:
    """The same with each member's own matrices. Its columns go along as one more axis, so each step is one GEMM."""
    columns = len(x) // members
    if columns > 1:
        stacked = x.view(columns, members, -1).transpose(0, 1)
        x = scratch.take(len(matrices) % 2, stacked.shape, x).copy_(stacked)
    for left, matrix in reversed(list(enumerate(matrices))):
        source = x.view(members, -1, matrix.shape[-1])
        shape = (members, matrix.shape[-2], source.shape[1])
        x = scratch.take(left % 2, shape, x) if left or columns > 1 else out.view(shape)
        torch.bmm(matrix.expand(members, -1, -1), source.mT, out=x)
    if columns > 1:
        out.view(columns, members, -1).copy_(x.view(members, -1, columns).permute(2, 0, 1))


def _along(matrix: Tensor, x: Tensor, out: Tensor) -> None:
    """Multiply the middle axis of ``(left, cols, run)``. BLAS clears its result first, so that must fit in cache."""
    size, block = len(matrix) * x.shape[2], _BLOCK * torch.get_num_threads()
    if 2 * size <= block or not memory.on_cpu(x.device):
        torch.bmm(matrix.expand(len(x), -1, -1), x, out=out)
        return
    for source, target in zip(x, out, strict=True):
        for chunk in memory.chunks(x.shape[2], min(len(matrix), _NARROW), block):
            torch.mm(matrix, source[:, chunk], out=target[:, chunk])


def _lead(matrices: Sequence[Tensor], x: Tensor, out: Tensor, scratch: Scratch) -> None:
    """Multiply the middle axes of ``(count, *axes, run)``, each where it lies."""
    left = len(x)
    for number, matrix in enumerate(matrices):
        source = x.view(left, matrix.shape[1], -1)
        shape = (left, len(matrix), source.shape[2])
        x = out.view(shape) if number == len(matrices) - 1 else scratch.take(number % 2, shape, x)
        _along(matrix, source, x)
        left *= len(matrix)


def _width(matrices: Sequence[Tensor]) -> int:
    return math.prod(max(matrix.shape) for matrix in matrices)


def cache_split(matrices: Sequence[Tensor]) -> int | None:
    """Where the trailing axes that fit in a core's cache together begin; None if they make only thin GEMMs."""
    for start in range(len(matrices)):
        if (width := _width(matrices[start:])) <= _BLOCK:
            return start if width >= _THIN * max(max(matrix.shape) for matrix in matrices[start:]) else None
    return None


def row_blocks(rows: Tensor, matrices: Sequence[Tensor]) -> list[slice]:
    """Runs of `rows` that give each thread as many as stay in its cache while `matrices` multiply them."""
    if not memory.on_cpu(rows.device):
        return [slice(0, len(rows))]
    return memory.chunks(len(rows), 1, max(_BLOCK // _width(matrices), 1) * torch.get_num_threads())


def _in_blocks(leading: Sequence[Tensor], trailing: Sequence[Tensor], x: Tensor, out: Tensor, scratch: Scratch) -> None:
    """One trip through memory for all the `trailing` axes, then one for each other."""
    rows, run = x.view(-1, math.prod(m.shape[1] for m in trailing)), math.prod(map(len, trailing))
    half = scratch.take(1, (len(rows), run), x) if leading else out.view(-1, run)
    for chunk in row_blocks(rows, trailing):
        _rotate(trailing, rows[chunk], half[chunk], scratch, "block")
    _lead(leading, half.view(len(x), -1), out, scratch)


def slopes(matrices: Sequence[Tensor], u: Tensor, v: Tensor) -> list[Tensor]:
    """The gradient of Σ uᵀ (A_1 ⊗ ... ⊗ A_k) v in each square A_i, for ``(columns, *axes)``.

    v is rotated from the back, and u from the front with the columns as one more axis. When u has met the matrices
    before A_i and v those after it, axis i is first in u and last in v, and the others lie in the same order in both.
    So every step is one GEMM.
    """
    totals, scratch = list(map(torch.zeros_like, matrices)), Scratch()
    u, v = u.flatten(1), v.flatten(1)
    for run in memory.chunks(len(u), u.shape[1], memory.working_set(u.device, _BLOCK)):
        later = [v[run].contiguous()]
        for number, matrix in enumerate(matrices[:0:-1]):
            source = later[-1].view(-1, len(matrix)).mT
            later.append(torch.mm(matrix, source, out=scratch.take(("v", number), source.shape, v)))
        own = scratch.take(1, (1, *u[run].mT.shape), u).copy_(u[run].mT)  # in three dimensions, all threads copy
        for number, (matrix, total) in enumerate(zip(matrices, totals, strict=True)):
            lines = own.view(len(matrix), -1)
            total.addmm_(lines, later.pop().view(-1, len(matrix)))
            if later:
                own = torch.mm(lines.mT, matrix, out=scratch.take(number % 2, lines.mT.shape, u))
    return totals


class Kron:
    """x -> (A_1 ⊗ ... ⊗ A_k) x for constant, possibly rectangular or batched, A_i. Costs 2 M Σ n_i a column."""

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        self.matrices = [matrix.detach() for matrix in matrices]
        self.shape = tuple(matrix.shape[-2] for matrix in matrices)
        self.batch = max(tuple(matrix.shape[:-2]) for matrix in matrices)
        self._stages = [Precisions(matrix.contiguous()) for matrix in _merged(self.matrices)]

    def _like(self, matrices: Sequence[Tensor]) -> "Kron":
        return Kron(matrices)

    def transposed(self) -> "Kron":
        return self._like([matrix.mT for matrix in self.matrices])

    def squared(self) -> "Kron":
        """The elementwise square, which takes variances in one basis to variances in the other."""
        return self._like([matrix.square() for matrix in self.matrices])

    @property
    def flops(self) -> float:
        size, total = math.prod(stage.value.shape[-1] for stage in self._stages), 0.0
        for stage in reversed(self._stages):
            rows, cols = stage.value.shape[-2:]
            total += 2 * size * max(rows, 20)
            size = size // cols * rows
        return total

    @cached_property
    def _split(self) -> int | None:
        """Where the trailing axes that fit in cache begin, if that is all of them or some are narrow."""
        matrices = [stage.value for stage in self._stages]
        if len(matrices) > 1 and _width(matrices) <= _BLOCK:
            return 0
        split = cache_split(matrices)
        if split is None or all(max(matrix.shape) >= _NARROW for matrix in matrices[split:]):
            return None
        return split

    def leading(self, x: Tensor, out: Tensor, scratch: Scratch) -> None:
        """The product with A_1 ⊗ ... ⊗ A_k ⊗ I, for an identity of any size."""
        _lead([stage.like(x) for stage in self._stages], x, out, scratch)

    def __call__(self, x: Tensor, out: Tensor | None = None, scratch: Scratch | None = None) -> Tensor:
        count, scratch = len(x), scratch or Scratch()
        x = x.contiguous()
        out = memory.empty((count, *self.shape), x) if out is None else out
        matrices = [stage.like(x) for stage in self._stages]
        if self.batch:
            _rotate_members(matrices, self.batch[0], x, out, scratch)
            return out.view(count, *self.shape)
        split = self._split if memory.on_cpu(x.device) and count * _width(matrices) > 4 * _BLOCK else None
        if split is None:
            _rotate(matrices, x, out, scratch)
        else:
            _in_blocks(matrices[:split], matrices[split:], x, out, scratch)
        return out.view(count, *self.shape)
