"""What the banded and Markov factors share: a long axis cut into blocks along a sorting of its points."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from ..recall import recalled, sorting
from .base import Factor


@recalled
def _is_rising(order: Tensor) -> bool:
    return bool((order.diff() > 0).all())


class BlockedFactor(Factor):
    """Diagonal blocks plus a lower part and its mirror image; a root keeps only one of the two."""

    lower = upper = True

    def __init__(self, order: Tensor, block: int) -> None:
        size = len(order)
        self.shape, self.block = (size, size), min(block, size)
        self.count = -(-size // self.block)
        self.order, self.back, self.in_order = order, sorting(order), _is_rising(order)

    def _off_diagonal(self, values: Sequence[Tensor], x: Tensor, result: Tensor) -> None:
        raise NotImplementedError

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        size = x.shape[-2]
        x = self._blocks(x)
        result = (values[0] if self.lower else values[0].mT) @ x
        self._off_diagonal(values, x, result)
        result = result.flatten(-3, -2)[..., :size, :]
        return result if self.in_order else result[..., self.back, :]

    def _blocks(self, x: Tensor, fill: float = 0) -> Tensor:
        """``(points, c)`` sorted, padded and cut into ``(blocks, block, c)``."""
        padding = (0, 0, 0, self.count * self.block - x.shape[-2])
        x = torch.nn.functional.pad(x if self.in_order else x[..., self.order, :], padding, value=fill)
        return x.unflatten(-2, (self.count, self.block))

    def _noisy_blocks(self, noise: Tensor) -> tuple[Tensor, ...]:
        """The diagonal blocks plus `noise`, with the padding made an identity that nothing else touches."""
        real = self._blocks(torch.ones_like(noise)[:, None])
        return (self.values[0] * real * real.mT + torch.diag_embed(self._blocks(noise[:, None], 1)[..., 0])).unbind(0)

    def _variant(self, values: Sequence[Tensor], lower: bool, upper: bool) -> "BlockedFactor":
        other = copy.copy(self)
        for cached in ("dense", "table", "spectrum", "root", "largest", "_constants", "_compressed"):
            vars(other).pop(cached, None)
        vars(other).update(values=values, lower=lower, upper=upper, timeline=None)
        return other

    def transposed(self) -> Factor:
        return self._variant(self.values, self.upper, self.lower)


def block_deviance(roots: Sequence[Tensor], halves: Sequence[Tensor]) -> Tensor:
    """yᵀ C⁻¹ y + log|C|, from the diagonal blocks of the Cholesky factor L and the blocks of L⁻¹ y."""
    return torch.cat(list(halves)).square().sum() + 2 * torch.stack(list(roots)).diagonal(dim1=1, dim2=2).log().sum()
