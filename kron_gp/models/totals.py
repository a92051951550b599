"""The posterior of a weighted sum over the cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..checks import check_count, check_level
from ..linalg.decompose import generator as seeded
from ..linalg.decompose import randn

_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_CELLS = 400, 4000, 2**25


class Total(ABC):
    """A weighted sum of the field or of its rate, from `Posterior.total`.

    Attributes:
        mean: one value for each batch member.
    """

    mean: Tensor

    @property
    @abstractmethod
    def stddev(self) -> Tensor:
        """The standard deviation of the sum."""

    @property
    def stddev_error(self) -> Tensor:
        """The Monte Carlo standard error of `stddev`; zero where it is exact."""
        return torch.zeros_like(self.mean)

    @abstractmethod
    def _quantile(self, probability: float) -> Tensor: ...

    @abstractmethod
    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor: ...

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Find the central interval.

        Args:
            level: the probability that it holds the sum.

        Returns:
            The lower end and the upper end.
        """
        check_level(level)
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def sample(self, n: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """Draw the sum.

        Args:
            n: how many draws.
            generator: the source of random numbers, if not torch's global one.

        Returns:
            `(n, *batch)`.
        """
        check_count("n", n)
        return self._sample(n, generator)


class GaussianTotal(Total):
    """`shared` is ``(errors, *batch)``: what each error common to the members adds. `own` is the variance left."""

    def __init__(self, mean: Tensor, own: Tensor, shared: Tensor) -> None:
        self.mean, self._own, self._shared = mean, own.clamp_min(0).to(mean.dtype), shared.to(mean.dtype)

    @property
    def stddev(self) -> Tensor:
        return (self._own + self._shared.square().sum(0)).sqrt()

    def _quantile(self, probability: float) -> Tensor:
        return self.mean + torch.special.ndtri(self.mean.new_tensor(probability)) * self.stddev

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        own, errors = (randn((n, *shape), self.mean, generator) for shape in (self.mean.shape, self._shared.shape[:1]))
        return self.mean + self._own.sqrt() * own + torch.tensordot(errors, self._shared, 1)


class SampledTotal(Total):
    """`draw` gives so many totals over that many `cells`. The deviation and the intervals come from fixed draws."""

    def __init__(self, mean: Tensor, draw: Callable[[int, torch.Generator | None], Tensor], cells: int) -> None:
        self.mean, self._draw = mean, draw
        self._count = min(max(_DRAWN_CELLS // cells, _FEWEST_DRAWS), _MOST_DRAWS)

    @cached_property
    def _draws(self) -> Tensor:
        return self._draw(self._count, seeded(self.mean.device))

    @property
    def stddev(self) -> Tensor:
        return self._draws.std(0)

    @property
    def stddev_error(self) -> Tensor:
        squares = (self._draws - self._draws.mean(0)).square()
        return squares.std(0) / (2 * self._count**0.5 * self.stddev).clamp_min(1e-30)

    def _quantile(self, probability: float) -> Tensor:
        return self._draws.quantile(probability, 0)

    def _sample(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self._draw(n, generator)
