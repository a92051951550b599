"""A factor given by its features."""

from collections.abc import Sequence

from torch import Tensor

from .base import DenseFactor, Factor


class LowRankFactor(Factor):
    """``left @ right.T``; symmetric if `right` is left out."""

    kind = "low-rank"

    def __init__(self, left: Tensor, right: Tensor | None = None) -> None:
        self.features = left
        self._values = (left,) if right is None else (left, right)
        self.shape = (len(left), len(self._values[-1]))

    @property
    def values(self) -> Sequence[Tensor]:
        return self._values

    @property
    def flops(self) -> float:
        return 4 * max(self.features.shape[1], 10)

    def product(self, values: Sequence[Tensor], x: Tensor) -> Tensor:
        return values[0] @ (values[-1].mT @ x)

    def diagonal(self) -> Tensor:
        return self.features.detach().square().sum(-1)

    def _root(self) -> Factor:
        return DenseFactor(self.features.detach())
