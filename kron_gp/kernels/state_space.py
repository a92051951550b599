"""The covariance that `StateSpace` asks for, with each approximation in it named."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..linalg import lapack
from ..linalg.decompose import cholesky
from ..linalg.errors import ApproximationWarning
from ..linalg.members import BatchMember
from ..linalg.planning.solvers import StateSpace
from . import evaluation, sde
from .axis import AxisKernel, ExactAxis, FeatureAxis, ProcessAxis, member_matrix
from .covariance import Covariance, Leaf, Product

_MARGIN = 4  # lengthscales between the data and the boundary, where the eigenfunctions vanish
_HIGHEST = 7  # the default basis reaches this frequency, in inverse lengthscales
_LARGEST_STATE = 4096


def spread_out(points: Tensor, count: int) -> Tensor:
    """`count` of the points, each as far as possible from those before it."""
    chosen = [(points - points.mean(0)).norm(dim=1).argmin()[None]]
    distance = torch.full_like(points[:, 0], math.inf)
    for _ in range(min(count, len(points)) - 1):
        distance = torch.minimum(distance, (points - points[chosen[-1]]).norm(dim=1))
        chosen.append(distance.argmax()[None])
    return points[torch.cat(chosen)]


def _time_axis(leaves: Sequence[Leaf], axes: Sequence[Tensor], solver: StateSpace, member: BatchMember) -> int:
    """The requested axis; else the longest line among those that convert exactly, or failing that at all."""
    if solver.axis is not None and not -len(axes) <= solver.axis < len(axes):
        raise ValueError(f"StateSpace(axis={solver.axis}) is out of range for {len(axes)} axes.")
    wanted = range(len(axes)) if solver.axis is None else [solver.axis % len(axes)]
    lines = sorted((axis for axis in wanted if axes[axis].shape[1] == 1), key=lambda axis: (-len(axes[axis]), -axis))
    if not lines:
        raise ValueError("StateSpace needs a time axis with a single coordinate.")
    errors = []
    for order in (None, 2) if solver.order is None else (2,):
        for axis in lines:
            try:
                for leaf in leaves:
                    sde.to_process(leaf.factors[axis], member.scalar, axes[0], order)
            except sde.NotMarkov as error:
                errors.append(f"On axis {axis}, {error}")
            else:
                return axis
    raise ValueError(errors[-len(lines)])


def _inducing(exact: ExactAxis, points: Tensor) -> FeatureAxis:
    root = cholesky(member_matrix(exact.member, exact.kernel, points, points))
    return FeatureAxis(
        lambda x: lapack.solve_triangular(root, member_matrix(exact.member, exact.kernel, points, x), upper=False).mT
    )


def _with_inducing_points(covariance: Covariance, axes: Sequence[Tensor], time: int, solver: StateSpace) -> Covariance:
    others = [axis for axis in range(len(axes)) if axis != time]
    if not others:
        raise ValueError("inducing_points need a space axis beside the time axis.")
    space = max(others, key=lambda axis: len(axes[axis]))
    if isinstance(solver.inducing_points, tuple):
        points = axes[space].new_tensor(solver.inducing_points)
        if points.shape[1] != axes[space].shape[1]:
            raise ValueError(
                f"inducing_points have {points.shape[1]} columns, but axes[{space}] has {axes[space].shape[1]}."
            )
    else:
        points = spread_out(axes[space], solver.inducing_points)
    products = []
    for product in covariance.products:
        by_axis = list(product.axes)
        for axis in others:
            if isinstance(kernel := by_axis[axis], ExactAxis):
                by_axis[axis] = _inducing(kernel, points if axis == space else axes[axis])
        products.append(replace(product, axes=by_axis))
    note = f"FIC with {len(points)} inducing points on axis {space}"
    return Covariance(products, [*covariance.approximations, note], exact=covariance)


def _eigenfunction(x: Tensor, low: Tensor, width: Tensor, frequency: Tensor) -> Tensor:
    if ((x < low) | (x > low + width)).any():
        raise ValueError(
            f"A point lies outside the eigenfunctions' domain, {low.tolist()} to {(low + width).tolist()}."
        )
    return (torch.sin(frequency * (x - low)) * (2 / width).sqrt()).prod(1, keepdim=True)


def _nonseparable(
    leaves: Sequence[Leaf], axes: Sequence[Tensor], solver: StateSpace, member: BatchMember
) -> Covariance:
    """One rank-one term for each eigenfunction of the Laplacian on a box, with its own process in time."""
    if solver.inducing_points is not None or solver.axis not in (None, -1, len(axes) - 1):
        raise ValueError("A non-separable kernel takes time on the last axis, and no inducing_points.")
    if len(axes) < 2 or axes[-1].shape[1] != 1:
        raise ValueError("A non-separable kernel needs the space axes, and then a time axis with one coordinate.")
    low, high = (torch.cat([extreme(axis, 0) for axis in axes[:-1]]) for extreme in (torch.amin, torch.amax))
    widths, order = [axis.shape[1] for axis in axes[:-1]], solver.order or 4
    result = Covariance([])
    for number, leaf in enumerate(leaves):
        kernel = leaf.factors[0]
        # The box and the basis grow with the lengthscale in whole steps, so a gradient holds them fixed.
        reach = 2 ** (math.ceil(4 * math.log2(float(kernel.space_reach().detach()))) / 4)
        start, width = low - _MARGIN * reach, high - low + 2 * _MARGIN * reach
        counts = [solver.basis or math.ceil(_HIGHEST * side / (math.pi * reach)) for side in width.tolist()]
        if math.prod(counts) * order > 4 * _LARGEST_STATE:
            raise ValueError(
                f"{math.prod(counts):,} eigenfunctions are too many: lower StateSpace(basis=...) or the order."
            )
        waves = torch.cartesian_prod(*(torch.arange(1, count + 1, device=low.device) for count in counts))
        frequencies = math.pi * waves.view(-1, len(counts)) / width
        if solver.basis is None:
            frequencies = frequencies[frequencies.norm(dim=1) <= _HIGHEST / reach]
        scale = leaf.scale(member, low)
        processes = sde.from_density(kernel, frequencies.norm(dim=1), len(counts), order)
        for frequency, process in zip(frequencies, processes, strict=True):
            sides = zip(start.split(widths), width.split(widths), frequency.split(widths), strict=True)
            space: list[AxisKernel] = [
                FeatureAxis(partial(_eigenfunction, low=a, width=b, frequency=c)) for a, b, c in sides
            ]
            result.products.append(Product(scale, [*space, ProcessAxis(process)], number))
        name = type(kernel).__name__
        result.approximations.append(f"{name} on {len(frequencies)} eigenfunctions, to order {order} in time")
    return result


def _separable(
    leaves: Sequence[Leaf], axes: Sequence[Tensor], solver: StateSpace, member: BatchMember
) -> tuple[Covariance, int]:
    if solver.basis is not None:
        raise ValueError("StateSpace(basis=...) applies only to non-separable kernels.")
    covariance, time = Covariance.of(leaves, member, axes[0]), _time_axis(leaves, axes, solver, member)
    order = solver.order or sde.DEFAULT_ORDER
    for product, leaf in zip(covariance.products, leaves, strict=True):
        factor = leaf.factors[time]
        if ExactAxis(factor, member).timeline(axes[time]) is None:
            process = sde.to_process(factor, member.scalar, axes[0], order)
            product.axes[time] = ProcessAxis(process)
            with torch.no_grad():
                near = axes[time].sort(0).values[:500]
                exact = member.pick(evaluation.matrix(factor, near[:1], near), 2)[..., 0, :]
                error = float((process.covariance((near - near[0])[:, 0]) - exact).abs().div(exact[..., :1]).max())
            note = (
                f"{type(factor).__name__} on axis {time} to order {order}; its covariance is off by up to {error:.2g}"
            )
            covariance.approximations.append(note)
    return covariance, time


def state_space_covariance(
    leaves: Sequence[Leaf], axes: Sequence[Tensor], solver: StateSpace, member: BatchMember
) -> tuple[Covariance, StateSpace]:
    """The covariance, and the solver with its axis settled where an approximation depends on it."""
    if not leaves[0].separable:
        covariance, time = _nonseparable(leaves, axes, solver, member), len(axes) - 1
    else:
        covariance, time = _separable(leaves, axes, solver, member)
    if covariance.approximations and solver.order is None:
        message = "StateSpace approximates this kernel; see model.plan(). State its order to accept that."
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if solver.inducing_points is not None:
        covariance = _with_inducing_points(covariance, axes, time, solver)
    return covariance, replace(solver, axis=time) if covariance.approximations else solver
