"""The kernels that `fill` uses when it is given none, or only names."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, PeriodicKernel, RBFKernel, RQKernel, ScaleKernel
from torch import Tensor

from ..kernels import CompactKernel, WhiteKernel
from ..kernels.kronecker import KroneckerKernel
from .trend import Season

_THREE_TERMS_UP_TO = 160


@dataclass
class Grid:
    """Data ready to model: `y` is ``(*space, times)``. A "category" axis has no geometry; "sites" are scattered."""

    axes: list[Tensor]
    kinds: list[str]  # "sites", "line" or "category"
    times: Tensor  # in steps
    seasons: list[Season]
    y: Tensor


def _index_kernel(series: Tensor) -> IndexKernel:
    """Started at the rows' own correlations, since its default is random and signs are hard to change later."""
    rows = series.nan_to_num(0)
    rows = rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-300)
    values, vectors = torch.linalg.eigh(rows @ rows.mT)
    rank = min(len(rows) - 1, 2)
    kernel = IndexKernel(len(rows), rank=rank).to(rows)
    kernel.covar_factor.data = 0.95 * vectors[:, -rank:] * values[-rank:].clamp_min(1e-4).sqrt()
    kernel.var = (1 - kernel.covar_factor.detach().square().sum(1)).clamp_min(0.05)
    return kernel


def space_kernels(grid: Grid, values: Tensor, nugget: bool = False, name: str = "matern32") -> list[Kernel]:
    kernels: list[Kernel] = []
    for axis, (points, kind) in enumerate(zip(grid.axes, grid.kinds, strict=True)):
        if len(points) == 1:
            kernel = MaternKernel(1.5).requires_grad_(False)
        elif kind == "category":
            kernel = _index_kernel(values.movedim(axis, 0).reshape(len(points), -1))
        else:
            kernel = _NAMED[name](ard_num_dims=points.shape[1])
            kernel = kernel + ScaleKernel(WhiteKernel()) if nugget and kind == "sites" else kernel
        kernels.append(kernel)
    return kernels


_NAMED: dict[str, Callable[..., Kernel]] = {
    "matern12": partial(MaternKernel, 0.5),
    "matern32": partial(MaternKernel, 1.5),
    "matern52": partial(MaternKernel, 2.5),
    "rbf": RBFKernel,
    "rq": RQKernel,
    "periodic": PeriodicKernel,
    "compact": CompactKernel,
    "white": WhiteKernel,
}


def named_kernel(text: str, grid: Grid, anomalies: Tensor) -> Kernel:
    """From terms of the form space*time, joined by +."""
    terms = []
    for term in text.split("+"):
        names = [name.strip().lower() for name in term.split("*")]
        if len(names) != 2 or not set(names) <= set(_NAMED):
            raise ValueError(
                f"kernel must be terms like matern32*matern12 joined by +, from {', '.join(_NAMED)}; not {term!r}."
            )
        terms.append(ScaleKernel(KroneckerKernel(*space_kernels(grid, anomalies, name=names[0]), _NAMED[names[1]]())))
    return sum(terms[1:], terms[0])


def default_kernel(grid: Grid, anomalies: Tensor, independent_steps: bool = False) -> tuple[Kernel, str]:
    if independent_steps:
        kernel = ScaleKernel(KroneckerKernel(*space_kernels(grid, anomalies), WhiteKernel()))
        return kernel, "kriging of each step alone"
    change = anomalies[..., grid.times.argsort()].diff(dim=-1).square().nanmean() / (2 * anomalies.square().nanmean())
    smoothness = [1.5 if change < 0.1 else 0.5, 0.5]
    if anomalies[..., 0].numel() <= _THREE_TERMS_UP_TO:
        smoothness = [0.5, 1.5, 0.5]
    terms = []
    for number, nu in enumerate(smoothness):
        space = space_kernels(grid, anomalies, nugget=number == len(smoothness) - 1)
        terms.append(ScaleKernel(KroneckerKernel(*space, MaternKernel(nu))))
    spelled = ", ".join(f"{round(2 * nu)}/2" for nu in smoothness)
    order = f"{len(terms)} terms, from broad and fast to local and slow"
    return sum(terms[1:], terms[0]), f"{order}: Matérn-3/2 in space x Matérn {spelled} in time"
