"""The sparse inverse Cholesky factor of Vecchia's approximation, by groups of columns.

Each group of g values is conditioned on a few earlier ones. With L the Cholesky factor of the covariance of those
and the group, the last g rows of L⁻¹ are the group's rows of Uᵀ. Then U Uᵀ ≈ C⁻¹, and Uᵀ C U has a unit diagonal.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from . import lapack, memory
from .decompose import not_definite
from .scatter import Scatter

_DOUBLE_UP_TO = 2**27  # entries of U; a larger one is kept in float32, which is as good a preconditioner


def padded_cholesky(blocks: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
    """Lᵀ for ``(q, k, k)``, whose `absent` ``(q, k)`` rows become the identity's; and which of them failed."""
    present = (~absent).to(blocks.dtype)
    blocks.mul_(present[:, :, None]).mul_(present[:, None]).diagonal(dim1=1, dim2=2).add_(absent)
    return torch.linalg.cholesky_ex(blocks.mT, upper=True)  # the layout that LAPACK takes without transposing


def group_rows(upper: Tensor, absent: Tensor, group: int) -> tuple[Tensor, Tensor]:
    """From Lᵀ: the rows of Uᵀ ``(q, g, k)``, and the log conditional deviations ``(q, g)``."""
    last = torch.eye(upper.shape[1], dtype=upper.dtype, device=upper.device)[-group:] * ~absent[:, -group:, None]
    rows = lapack.solve_triangular(upper.mT, last, upper=False, left=False)
    return rows, upper.diagonal(dim1=1, dim2=2)[:, -group:].log()


class InverseCholesky:
    """`sets` is ``(groups, k)`` with the `group` members last, and -1 where absent.

    `covariance` takes ``(q, k)`` positions to a new ``(q, k, k)`` of that `dtype`. Vectors are ``(columns, size)``.
    """

    def __init__(
        self,
        sets: Tensor,
        group: int,
        covariance: Callable[[Tensor], Tensor],
        like: Tensor,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        # Absent places have zero coefficients. Each group puts them on a place of its own, so that none is crowded.
        self.sets, self.group = torch.where(sets < 0, sets.amax(1, keepdim=True).clamp_min(0), sets), group
        self._scatters: list[Scatter] = []
        count, width = sets.shape
        self._dtype, dtype = dtype, dtype if count * group * width <= _DOUBLE_UP_TO else torch.float32
        rows, failures = memory.empty((count, group, width), like, dtype), []
        self.logdet = like.new_zeros(())  # of (U Uᵀ)⁻¹
        for chunk in self._by_blocks():
            upper, failed = padded_cholesky(covariance(self.sets[chunk]), sets[chunk] < 0)
            rows[chunk], deviations = group_rows(upper, sets[chunk] < 0, group)
            self.logdet += 2 * deviations.sum(dtype=like.dtype)
            failures.append(failed.any())
        if torch.stack([*failures, ~self.logdet.isfinite()]).any():
            raise not_definite()
        self._rows = memory.Precisions(rows)
        self._members = self.sets[:, -group:].contiguous()

    @staticmethod
    def bytes(coefficients: float) -> float:
        """Held for that many entries of U, in every precision and with their positions."""
        return coefficients * (14 if coefficients <= _DOUBLE_UP_TO else 6)

    def _by_blocks(self) -> list[slice]:
        return memory.chunks(len(self.sets), self.sets.shape[1] ** 2, memory.working_set(self.sets.device) / 4)

    def _by_rows(self, x: Tensor) -> Iterator[tuple[slice, Tensor, Scatter]]:
        """Runs of groups, each with its rows of Uᵀ and the way to add values at its sets' places."""
        stored, width = self._rows.value, self.sets.shape[1]
        rows = self._rows.like(x) if stored.dtype == torch.float64 else stored
        chunks = memory.chunks(len(rows), (len(x) + self.group) * width, memory.working_set(x.device))
        if not self._scatters or len(self._scatters[0].index) != chunks[0].stop * width:
            self._scatters = [Scatter(self.sets[chunk].flatten(), x.shape[1]) for chunk in chunks]
        for chunk, scatter in zip(chunks, self._scatters, strict=True):
            yield chunk, rows[chunk].to(x.dtype), scatter

    @staticmethod
    def _read(x: Tensor, places: Tensor) -> Tensor:
        """``(q, columns, k)``."""
        return x.gather(1, places.view(1, -1).expand(len(x), -1)).view(len(x), *places.shape).transpose(0, 1)

    @staticmethod
    def _by_column(values: Tensor) -> Tensor:
        """``(q, columns, k) -> (columns, q k)``."""
        return values.transpose(0, 1).flatten(1)

    def whiten(self, x: Tensor) -> Tensor:
        """Uᵀ x: each value's standardised error of prediction from the earlier ones."""
        out = memory.empty(x.shape, x).zero_()
        for chunk, rows, _ in self._by_rows(x):
            errors = self._by_column(self._read(x, self.sets[chunk]) @ rows.mT)
            # A place is a member once, and gets only zeros besides, so the order of these additions does not matter.
            out.scatter_add_(1, self._members[chunk].view(1, -1).expand_as(errors), errors)
        return out

    def unwhiten(self, z: Tensor) -> Tensor:
        """U z."""
        out = memory.empty(z.shape, z).zero_()
        for chunk, rows, scatter in self._by_rows(z):
            scatter.add(self._by_column(self._read(z, self._members[chunk]) @ rows), out)
        return out

    def precision(self, x: Tensor, out: Tensor) -> Tensor:
        """out = U Uᵀ x."""
        out.zero_()
        for chunk, rows, scatter in self._by_rows(x):
            scatter.add(self._by_column(self._read(x, self.sets[chunk]) @ rows.mT @ rows), out)
        return out

    def logdet_slopes(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Positions ``(q, k)``, and the gradient of `logdet` in their covariance ``(q, k, k)``."""
        for chunk in self._by_blocks():
            rows = self._rows.value[chunk].to(self._dtype)
            yield self.sets[chunk], rows.mT @ rows
