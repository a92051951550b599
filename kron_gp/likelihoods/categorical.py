"""One of several classes, with a latent field for each."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..checks import check_count, refuse
from .base import LogConcave


class Categorical(LogConcave):
    """y is a class number, with probabilities softmax(f) from one latent field for each class.

    The fields are independent beforehand and share the kernel, and the Laplace approximation couples them. Each has a
    mean of its own. A `GridGP`'s posterior has the classes first, and its `rate` holds their probabilities.

    Args:
        classes: how many there are. `y` holds 0, 1, ..., `classes` - 1, and NaN on the gaps.

    Examples:
        >>> import numpy, kron_gp as kg
        >>> from gpytorch.kernels import MaternKernel
        >>> y = numpy.array([[0, 0, 1, 1], [0, numpy.nan, 2, 2]])
        >>> kernel = kg.KroneckerKernel(MaternKernel(), MaternKernel())
        >>> kg.GridGP([range(2), range(4)], y, kernel, kg.likelihoods.Categorical(3)).predict().rate.shape
        torch.Size([3, 2, 4])
    """

    def __init__(self, classes: int) -> None:
        super().__init__()
        check_count("classes", classes, 2)
        self.classes = int(classes)

    def check(self, y: Tensor) -> None:
        wrong = (y < 0) | (y >= self.classes) | (y.frac().abs() > 0)
        refuse(wrong, y, "y", f"a class must be a whole number from 0 to {self.classes - 1}")

    def indicators(self, y: Tensor, dim: int) -> Tensor:
        """One where `y` is of each class, along a new dimension that ends up at the negative `dim`. Zero on gaps."""
        numbers = torch.arange(self.classes, device=y.device).view(-1, *[1] * (-dim - 1))
        return (y.unsqueeze(dim) == numbers).double()

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        """For `f` with the classes last."""
        return (self.indicators(y, -1) * f.log_softmax(-1)).sum(-1)

    def distribution(self, f: Tensor) -> torch.distributions.Distribution:
        """For `f` with the classes last, as a `MultitaskMultivariateNormal`'s samples have them."""
        return torch.distributions.Categorical(logits=f)

    def draw(self, f: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One label for each row of `f`, which has the classes last."""
        uniform = torch.rand(f.shape[:-1], generator=generator, device=f.device, dtype=f.dtype)
        return (f.softmax(-1).cumsum(-1)[..., :-1] < uniform[..., None]).sum(-1).to(f.dtype)

    def expected_log_prob(self, observations: Tensor, function_dist: Any, *inputs: Any, **known: Any) -> Tensor:
        """By sampling, for GPyTorch's variational objectives."""
        return gpytorch.likelihoods.Likelihood.expected_log_prob(self, observations, function_dist, *inputs, **known)

    def log_marginal(self, observations: Tensor, function_dist: Any, *inputs: Any, **known: Any) -> Tensor:
        """By sampling, for GPyTorch's variational objectives."""
        return gpytorch.likelihoods.Likelihood.log_marginal(self, observations, function_dist, *inputs, **known)


class Multinomial(LogConcave):
    """A `Categorical` as inference sees it: each cell's count of each class, which lie along the negative `dim`.

    Minus the curvature is diag(p) - p pᵀ / Σ p, for the expected counts p. `derivatives` gives p, and a `System`
    that is `coupled` allows for the rest.
    """

    def __init__(self, classes: int, dim: int) -> None:
        super().__init__()
        self.classes, self.dim = classes, dim

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return y * f.log_softmax(self.dim)

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        expected = y.sum(self.dim, keepdim=True) * f.softmax(self.dim)
        return y - expected, expected

    def on_part(self, take: Any) -> LogConcave:
        return Multinomial(self.classes, self.dim)
