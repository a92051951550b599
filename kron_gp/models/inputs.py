"""Checking axes, observations and points."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import IndexKernel
from torch import Tensor

from ..checks import as_tensor, refuse
from ..internals import kind_of
from ..kernels.covariance import Leaf


def _coordinates(values: Any, name: str, device: torch.device) -> Tensor:
    # float64 whatever the data's dtype: float32 cannot tell epoch seconds or UTM metres apart.
    x = as_tensor(values, name).detach().to(device, torch.float64)
    if x.dim() not in (1, 2) or not x.numel():
        raise ValueError(f"{name} must have shape (n,) or (n, d) and not be empty, but has {tuple(x.shape)}.")
    refuse(~x.isfinite(), x, name, "coordinates must be finite")
    return x.reshape(len(x), -1).clone()


def check_axes(axes: Any, device: torch.device, like: Sequence[Tensor] | None = None) -> list[Tensor]:
    """``(n_i, d_i)`` float64 axes. Given `like`, they must match it in number and width; None keeps its axis."""
    if not isinstance(axes, list | tuple) or not axes:
        raise ValueError("axes must be a list with one array of coordinates for each axis, such as [sites, times].")
    if like is None:
        return [_coordinates(axis, f"axes[{number}]", device) for number, axis in enumerate(axes)]
    if len(axes) != len(like):
        raise ValueError(f"axes has {len(axes)} entries, but the model has {len(like)} axes.")
    checked = check_axes([old if new is None else new for new, old in zip(axes, like, strict=True)], device)
    for number, (new, old) in enumerate(zip(checked, like, strict=True)):
        if new.shape[1] != old.shape[1]:
            raise ValueError(f"axes[{number}] has {new.shape[1]} columns, but the model's has {old.shape[1]}.")
    return checked


def check_points(points: Any, like: Sequence[Tensor]) -> list[Tensor]:
    """``n x d`` rows, split into each axis's columns."""
    rows, widths = _coordinates(points, "points", like[0].device), [axis.shape[1] for axis in like]
    if rows.shape[1] != sum(widths):
        raise ValueError(f"points has {rows.shape[1]} columns, but the model's axes have {sum(widths)} in all.")
    return [columns.contiguous() for columns in rows.split(widths, 1)]


def floating(y: Any) -> Tensor:
    y = as_tensor(y, "y")
    return y if y.dtype in (torch.float32, torch.float64) else y.float() if y.is_floating_point() else y.double()


def check_shape(y: Tensor, axes: Sequence[Tensor]) -> None:
    shape = tuple(len(axis) for axis in axes)
    if y.dim() < len(axes) or not y.numel():
        raise ValueError(f"y has shape {tuple(y.shape)}, but axes describe a grid of shape {shape}.")
    for number, (size, found) in enumerate(zip(shape, y.shape[-len(axes) :], strict=True)):
        if size != found:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but must end in the grid's shape {shape}: "
                f"axes[{number}] has {size} points where y has {found}."
            )
    refuse(y == torch.inf, y, "y", "values must be finite; mark a gap with NaN")
    refuse(y == -torch.inf, y, "y", "values must be finite; mark a gap with NaN")


def check_not_empty(mask: Tensor, axes: int) -> None:
    empty = ~mask.flatten(-axes).any(-1)
    if empty.any():
        place = f"[{', '.join(map(str, empty.nonzero()[0].tolist()))}]" if empty.dim() else ""
        raise ValueError(f"y{place} has no observed cell: all cells are empty (NaN).")


def output_axis(leaves: Sequence[Leaf], axes: Sequence[Tensor]) -> int | None:
    """The axis whose factor is an `IndexKernel` in every term, if its points are that kernel's 0, 1, 2, ..."""
    terms = [leaf.factors for leaf in leaves if not leaf.summand.noise]
    for axis, points in enumerate(axes if all(len(factors) == len(axes) for factors in terms) else ()):
        if len(points) > 1 and all(kind_of(factors[axis]) is IndexKernel for factors in terms) and is_numbered(points):
            return axis
    return None


def is_numbered(points: Tensor) -> bool:
    """Whether an axis's points are 0, 1, 2, ..."""
    return points.shape[1] == 1 and torch.equal(points[:, 0].long(), torch.arange(len(points), device=points.device))
