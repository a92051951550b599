"""What the Laplace approximation needs of a likelihood."""

import copy
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..checks import as_tensor


class LogConcave(gpytorch.Module):
    """Subclass this and write `log_prob`; autograd supplies the derivatives, and any parameters are learned.

    `mean`, `variance` and `cdf` are optional, and give the predictive distribution its moments and intervals.
    """

    size_name: str | None = None  # the known per-cell quantity, such as "exposure"

    def log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        """log p(y | f), elementwise and concave in f."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(y, f).")

    def derivatives(self, y: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of `log_prob` in f, and minus its curvature."""
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            at = f if tracked and f.requires_grad else f.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.log_prob(y, at).sum(), at, create_graph=True)
            (bend,) = torch.autograd.grad((slope + 0 * at).sum(), at, create_graph=tracked)
        return (slope, -bend) if tracked else (slope.detach(), -bend)

    def check(self, y: Tensor) -> None:
        """Raise a ValueError for impossible observations. Gaps are NaN."""

    def informative(self) -> Tensor | None:
        """Cells that can carry information, if not all; the others become gaps."""
        return None

    def guess(self, y: Tensor) -> Tensor | None:
        """A latent value that roughly explains each observation, for Newton's method to start from."""
        return None

    def mean(self, f: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} does not define mean(f).")

    def variance(self, f: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} does not define variance(f).")

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        """P(count <= y | f)."""
        raise NotImplementedError(f"{type(self).__name__} does not define cdf(y, f).")

    def with_size(self, size: Any) -> "LogConcave":
        """The same likelihood, sharing its parameters, with other exposures or trials."""
        assert self.size_name is not None
        values = as_tensor(size, self.size_name).to(self._buffers[self.size_name].device, torch.float64)
        other = copy.copy(self)
        other.__setstate__({"_buffers": {**self._buffers, self.size_name: values}})
        return other
