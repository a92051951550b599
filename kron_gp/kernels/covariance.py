"""A GPyTorch kernel as a sum of Kronecker terms on any grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from gpytorch import kernels
from torch import Tensor

from ..linalg.kron import outer
from ..linalg.members import Batch, BatchMember, padded
from ..linalg.system import Term
from .axis import AxisKernel, ExactAxis, has_batch
from .evaluation import children
from .kronecker import KroneckerKernel
from .nonseparable import SpectralDensityKernel


@dataclass
class Leaf:
    """One term of a kernel's sum: a `KroneckerKernel` or the like, and the `ScaleKernel`s around it."""

    kernel: kernels.Kernel
    scalings: tuple[kernels.ScaleKernel, ...]

    @property
    def factors(self) -> list[kernels.Kernel]:
        return list(self.kernel.factors) if isinstance(self.kernel, KroneckerKernel) else [self.kernel]

    def scale(self, member: BatchMember, like: Tensor, batch: Batch = ()) -> Tensor:
        scale = like.new_ones(batch, dtype=torch.float64)
        for scaling in self.scalings:
            scale = scale * member.scalar(scaling.outputscale, 0)
        return scale


def leaves(kernel: kernels.Kernel, scalings: tuple[kernels.ScaleKernel, ...] = ()) -> list[Leaf]:
    if type(kernel) is kernels.ScaleKernel and kernel.active_dims is None:
        return leaves(kernel.base_kernel, (*scalings, kernel))
    if type(kernel) is kernels.AdditiveKernel:
        return [leaf for child in children(kernel) for leaf in leaves(child, scalings)]
    return [Leaf(kernel, scalings)]


def check_kernel(kernel: object, axes: int) -> None:
    if not isinstance(kernel, kernels.Kernel):
        raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, not {type(kernel).__name__}.")
    for leaf in leaves(kernel):
        if isinstance(leaf.kernel, SpectralDensityKernel):
            continue
        if len(leaf.factors) != axes and isinstance(leaf.kernel, KroneckerKernel):
            raise ValueError(
                f"kernel has a KroneckerKernel of {len(leaf.factors)} factors, but there are {axes} axes. "
                "In a GridGP, a factor spans several line axes if its active_dims or ard_num_dims say so."
            )
        if len(leaf.factors) != axes:
            raise ValueError(
                f"kernel must be built from KroneckerKernel(one kernel per axis) with + and ScaleKernel, "
                f"but holds a bare {type(leaf.kernel).__name__}."
            )


@dataclass
class Product:
    scale: Tensor
    axes: list[AxisKernel]
    leaf: int  # which of the user's terms this is, or is part of


@dataclass
class Covariance:
    """The prior covariance of a run of batch members: one for them all, or with a batch on every scale."""

    products: list[Product]
    approximations: list[str] = field(default_factory=list)
    exact: "Covariance | None" = None  # under FIC, the covariance whose diagonal is kept

    @staticmethod
    def of(kernel: kernels.Kernel, member: BatchMember, like: Tensor, square_roots: bool = False) -> "Covariance":
        products, batch = [], member.batch if has_batch(kernel) else ()
        for number, leaf in enumerate(leaves(kernel)):
            if isinstance(leaf.kernel, SpectralDensityKernel):
                raise ValueError(
                    f"{type(leaf.kernel).__name__} is not separable, so on a grid it can only be approximated. "
                    "Ask for that with solver=kron_gp.solvers.StateSpace(order=4)."
                )
            axes: list[AxisKernel] = [ExactAxis(factor, member, square_roots) for factor in leaf.factors]
            products.append(Product(leaf.scale(member, like, batch), axes, number))
        return Covariance(products)

    def terms(self, axes: Sequence[Tensor]) -> list[Term]:
        return [
            Term(p.scale, [kernel.factor(x) for kernel, x in zip(p.axes, axes, strict=True)]) for p in self.products
        ]

    def reusing(self, terms: Sequence[Term], old: Sequence[Tensor], new: Sequence[Tensor], cross: bool) -> list[Term]:
        """The terms between `new` and `old`, or on `new` if that extends `old`. Unchanged axes keep their factors."""
        result = []
        for product, term in zip(self.products, terms, strict=True):
            factors = list(term.factors)
            for axis, kernel in enumerate(product.axes):
                if new[axis] is not old[axis]:
                    x = new[axis]
                    factors[axis] = kernel.cross(x, old[axis]) if cross else kernel.extension(factors[axis], x)
            result.append(Term(product.scale, factors))
        return result

    def variance(self, axes: Sequence[Tensor], scattered: bool = False) -> Tensor:
        """The prior variance on a grid or, if `scattered`, at the points whose i-th coordinates are `axes[i]`."""
        if self.exact is not None:
            return self.exact.variance(axes, scattered)
        total = axes[0].new_zeros(())
        for product in self.products:
            diagonals = [kernel.diagonal(x) for kernel, x in zip(product.axes, axes, strict=True)]
            diagonals[0] = diagonals[0] * padded(product.scale, 1)
            total = total + (math.prod(diagonals) if scattered else outer(diagonals).unflatten(-1, [*map(len, axes)]))
        return total

    def remainder(self, axes: Sequence[Tensor]) -> Tensor | None:
        """The variance that FIC's inducing points miss, which it treats as white."""
        if self.exact is None:
            return None
        return (self.variance(axes) - Covariance(self.products).variance(axes)).clamp_min(0)
