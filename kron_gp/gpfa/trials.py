"""Repeated trials: a time axis of rows (trial, time), along which each trial's factors are independent."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..checks import as_tensor
from ..kernels import evaluation
from ..linalg import memory
from ..linalg.decompose import cholesky
from ..models import inputs


class TrialKernel(Kernel):
    """`base_kernel` within a trial, and zero between trials."""

    def __init__(self, base_kernel: Kernel) -> None:
        super().__init__()
        self.base_kernel = base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        within = (evaluation.pairs if diag else evaluation.matrix)(self.base_kernel, x1[:, 1:], x2[:, 1:])
        return within * (x1[:, 0] == x2[:, 0] if diag else x1[:, :1] == x2[:, 0])


class Trials:
    """Between values on the rows, and a batch of trials padded with zeros to the longest."""

    def __init__(self, points: Tensor) -> None:
        _, self.trial, lengths = points[:, 0].unique(return_inverse=True, return_counts=True)
        self.place = self.trial.argsort(stable=True).argsort() - (lengths.cumsum(0) - lengths)[self.trial]
        self.points, self.shape = points, (len(lengths), int(lengths.max()))

    def padded(self, x: Tensor) -> Tensor:
        return x.new_zeros(*self.shape, *x.shape[1:]).index_put((self.trial, self.place), x)

    def rows(self, x: Tensor) -> Tensor:
        return x[self.trial, self.place]

    def root(self, kernel: TrialKernel) -> Tensor:
        """Each trial's Cholesky factor."""
        count, longest = self.shape
        memory.require(80 * count * longest**2, self.points.device, f"{count:,} trials of up to {longest:,} steps")
        times, real = self.padded(self.points[:, 1:]), self.padded(torch.ones_like(self.points[:, :1]))
        matrix = evaluation.direct(kernel.base_kernel, times, times) * real * real.mT + torch.diag_embed(
            1 - real[..., 0]
        )
        return real * cholesky(matrix, 1e4 * matrix.detach().diagonal(dim1=1, dim2=2))


def end_to_end(points: Tensor) -> Tensor:
    """The times on one line, with the trials well apart."""
    times = points[:, 1:] - points[:, 1:].min()
    return times + 1.5 * times.max() * Trials(points).trial[:, None]


def joined(times: Any, ys: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """The rows (trial, time), and the trials' values side by side."""
    values = [inputs.floating(y) for y in ys]
    if not values or any(y.dim() < 2 or y.shape[:-1] != values[0].shape[:-1] for y in values):
        raise ValueError(f"Trials must differ only in their last dimension, not as {[tuple(y.shape) for y in values]}.")
    own = isinstance(times, list | tuple) and len(times) > 0 and as_tensor(times[0], "times").dim() > 0
    if own and len(times) != len(values):
        raise ValueError(f"There are {len(values)} trials, but times for {len(times)}.")
    rows = []
    for number, y in enumerate(values):
        line, steps = as_tensor(times[number] if own else times, "times").to(y.device).double().flatten(), y.shape[-1]
        if len(line) < steps or (own and len(line) > steps):
            raise ValueError(f"Trial {number} has {steps} steps, but {len(line)} times.")
        rows.append(torch.stack([torch.full_like(line, number), line], 1)[:steps])
    return torch.cat(rows), torch.cat(values, -1)
