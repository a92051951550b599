"""A compiled kernel, Σ A (⊗ K) Aᵀ, and its factors on any grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..linalg.kron import outer
from ..linalg.mapped import CellMap, MappedTerm
from ..linalg.members import Batch, BatchMember, padded
from ..linalg.system import Term
from .axis import AxisKernel, ExactAxis, batch_shapes
from .expression import Summand


@dataclass(frozen=True)
class OwnGrid:
    """For a term that is no product over the grid's axes: the `axes` that it is one over, and the map A from them."""

    axes: list[Tensor]
    cells: CellMap


@dataclass(frozen=True)
class Leaf:
    """One term of a compiled kernel: its `summand`, with one kernel for each axis as its `factors`.

    One that is not `separable` has a lone factor, for all the axes.
    """

    summand: Summand
    factors: list[Kernel]
    own: OwnGrid | None = None
    separable: bool = True

    @cached_property
    def batch(self) -> torch.Size:
        shapes = [shape for factor in self.factors for shape in batch_shapes(factor)]
        shapes = [shape for shape in (*shapes, *(scale.shape for scale in self.summand.scales)) if shape]
        return torch.broadcast_shapes(*shapes) if shapes else torch.Size()

    def scale(self, member: BatchMember, like: Tensor, batch: Batch = ()) -> Tensor:
        """For the members of `member`, with at least the shape `batch`, on the device of `like`."""
        scale = like.new_ones(batch, dtype=torch.float64)
        for value in self.summand.scales:
            scale = scale * member.scalar(value, 0)
        return scale


@dataclass
class Product:
    scale: Tensor
    axes: list[AxisKernel]
    leaf: int  # which of the user's terms this is, or is part of
    own: OwnGrid | None = None

    def term(self, axes: Sequence[Tensor]) -> Term:
        points = axes if self.own is None else self.own.axes
        term = Term(self.scale, [kernel.factor(x) for kernel, x in zip(self.axes, points, strict=True)])
        return term if self.own is None else MappedTerm(term, self.own.cells)


@dataclass
class Covariance:
    """The prior covariance of a run of batch members: one for them all, or with a batch on every scale."""

    products: list[Product]
    approximations: list[str] = field(default_factory=list)
    exact: "Covariance | None" = None  # under FIC, the covariance whose diagonal is kept

    @staticmethod
    def of(leaves: Sequence[Leaf], member: BatchMember, like: Tensor, square_roots: bool = False) -> "Covariance":
        """`like` gives the device. `square_roots` is as for `ExactAxis`."""
        products, batch = [], member.batch if any(leaf.batch for leaf in leaves) else ()
        for leaf in leaves:
            if not leaf.separable:
                raise ValueError(
                    f"{type(leaf.factors[0]).__name__} is not separable, so on a grid it can only be approximated. "
                    "Ask for that with solver=kron_gp.solvers.StateSpace(order=4)."
                )
            axes: list[AxisKernel] = [ExactAxis(factor, member, square_roots) for factor in leaf.factors]
            products.append(Product(leaf.scale(member, like, batch), axes, leaf.summand.number, leaf.own))
        return Covariance(products)

    def only(self, leaf: int) -> "Covariance":
        """With a scale of zero on all but the user's term number `leaf`, so that the terms keep their places."""
        products = [
            product if product.leaf == leaf else replace(product, scale=0 * product.scale) for product in self.products
        ]
        return Covariance(products, self.approximations, None if self.exact is None else self.exact.only(leaf))

    def terms(self, axes: Sequence[Tensor]) -> list[Term]:
        return [product.term(axes) for product in self.products]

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
