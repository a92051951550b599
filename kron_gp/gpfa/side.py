"""The loadings or the factors of a factor analysis: one GP for each component along one axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ..kernels import WhiteKernel, evaluation
from ..kernels.rows import extended
from ..linalg import memory
from ..models import inputs
from .regression import Line, Regression


class AxesProduct(Kernel):
    """The product of kernels that each read their own columns: several space axes taken as one."""

    def __init__(self, factors: Sequence[Kernel], widths: Sequence[int]) -> None:
        super().__init__()
        self.factors, self.widths = torch.nn.ModuleList(factors), list(widths)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        by_axis = zip(self.factors, x1.split(self.widths, -1), x2.split(self.widths, -1), strict=True)
        return torch.stack(
            [(evaluation.pairs if diag else evaluation.matrix)(*arguments) for arguments in by_axis]
        ).prod(0)


class Component(gpytorch.Module):
    """What one component learns along one axis: its kernel, its scale if any, and perhaps its inducing inputs."""

    def __init__(self, kernel: Kernel, term: ScaleKernel | None, points: Tensor, inducing: Any, learn: bool) -> None:
        super().__init__()
        self.kernel = kernel
        self.term = term  # carries the scale; only the loadings have one
        self.origin, self.unit = points.mean(0), (points.std(0).nan_to_num(0).max() / 10).clamp_min(1e-300)
        self.register_parameter("inducing", None)
        if inducing is not None and type(kernel) is not WhiteKernel:
            (inducing,) = inputs.check_axes([inducing], points.device, [points])
            # Stored centred and scaled, so that float32 parameters and unit steps both suit any coordinates.
            self.inducing = torch.nn.Parameter((inducing - self.origin) / self.unit, requires_grad=learn)

    def line(self, points: Tensor) -> Line:
        scale = points.new_ones(()) if self.term is None else self.term.outputscale.double()
        inducing = None if self.inducing is None else self.origin.to(points) + self.unit.to(points) * self.inducing
        return Line(self.kernel, scale, points, inducing)


@dataclass
class Moments:
    """Of all the components at each point. The covariance is ``(points, D, D)``, or its diagonal if that is all."""

    mean: Tensor
    covariance: Tensor

    @property
    def variance(self) -> Tensor:
        return self.covariance if self.covariance.dim() == 2 else self.covariance.diagonal(dim1=1, dim2=2)

    def second(self) -> Tensor:
        full = self.covariance if self.covariance.dim() == 3 else torch.diag_embed(self.covariance)
        return torch.baddbmm(full, self.mean[:, :, None], self.mean[:, None, :])

    def of(self, numbers: list[int]) -> "Moments":
        covariance = self.covariance[:, numbers]
        return Moments(self.mean[:, numbers], covariance if covariance.dim() == 2 else covariance[:, :, numbers])

    def rotated(self, rotation: Tensor) -> "Moments":
        """Of mean @ rotation, with variances only."""
        if self.covariance.dim() == 2:
            return Moments(self.mean @ rotation, self.covariance @ rotation.square())
        return Moments(self.mean @ rotation, (self.covariance @ rotation * rotation).sum(1))

    def put(self, block: list[int], mean: Tensor, covariance: Tensor) -> None:
        self.mean[:, block] = mean
        if self.covariance.dim() == 2:
            self.covariance[:, block] = covariance[:, 0]
        else:
            index = torch.tensor(block, device=self.mean.device)
            self.covariance[:, index[:, None], index] = covariance


def product_variance(a: Moments, b: Moments) -> Tensor:
    """Var(a_mᵀ b_n) for independent a and b."""
    if a.covariance.dim() == 2:
        return a.covariance @ (b.mean.square() + b.covariance).mT + a.mean.square() @ b.covariance.mT
    outer = (a.mean[:, :, None] * a.mean[:, None, :]).flatten(1)
    return a.covariance.flatten(1) @ b.second().flatten(1).mT + outer @ b.covariance.flatten(1).mT


class Side(gpytorch.Module):
    """q is stored as the pseudo-observations of its last update, from which it follows at any points."""

    def __init__(self, components: Sequence[Component], size: int, joint: bool) -> None:
        super().__init__()
        self.components: Any = torch.nn.ModuleList(components)
        self.joint = joint
        count = len(components)
        self.register_buffer("precision", torch.zeros((size, count, count) if joint else (size, count)))
        self.register_buffer("linear", torch.zeros(size, count))

    def blocks(self, active: Tensor) -> list[list[int]]:
        """The components that are updated together."""
        numbers = active.nonzero()[:, 0].tolist()
        return [numbers] if self.joint and numbers else [[number] for number in numbers]

    def store(self, block: list[int], precision: Tensor, linear: Tensor) -> None:
        Moments(self.linear, self.precision).put(block, linear, precision)

    def regressions(self, points: Tensor, active: Tensor) -> Iterator[tuple[list[int], Regression]]:
        for block in self.blocks(active):
            precision = self.precision[:, block][:, :, block] if self.joint else self.precision[:, block, None]
            lines = [self.components[number].line(points) for number in block]
            yield block, Regression.of(lines, precision.double(), self.linear[:, block].double())

    def empty_moments(self, points: Tensor) -> Moments:
        size = len(points)
        return Moments(points.new_zeros(size, self.linear.shape[1]), points.new_zeros(size, *self.precision.shape[1:]))

    def moments(self, points: Tensor, active: Tensor, at: Tensor | None = None) -> tuple[Moments, Tensor]:
        """On the training `points` or `at` others, and the divergence from the prior."""
        at = points if at is None else at
        result, divergence = self.empty_moments(at), points.new_zeros(())
        for block, regression in self.regressions(points, active):
            for chunk in memory.chunks(len(at), 1, max(len(points), 1024)):
                union, place = (points, slice(None)) if at is points else extended(points, at[chunk])
                found = (regression if union is points else regression.extended(union)).marginals()
                view = Moments(result.mean[chunk], result.covariance[chunk])
                view.put(block, found.mean[place], found.covariance[place])
            divergence = divergence + found.divergence
        return result, divergence

    def deviations(
        self, points: Tensor, active: Tensor, at: Tensor, count: int, source: torch.Generator | None
    ) -> Tensor:
        union, place = extended(points, at)
        draws = points.new_zeros(count, len(at), self.linear.shape[1])
        for block, regression in self.regressions(points, active):
            draws[:, :, block] = regression.extended(union).deviations(count, source)[:, place]
        return draws
