"""GPyTorch time kernels as state-space processes."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from gpytorch import kernels
from torch import Tensor

from ..internals import kind_of
from ..linalg import process as processes
from ..linalg.process import Process
from .evaluation import children
from .nonseparable import SpectralDensityKernel
from .white import WhiteKernel

DEFAULT_ORDER = 6
Scalar = Callable[[Tensor, int], Tensor]  # the batch members' values of a parameter with that many other dimensions


class NotMarkov(ValueError):
    """The kernel has no state-space form."""


def to_process(kernel: kernels.Kernel, scalar: Scalar, like: Tensor, order: int | None = None) -> Process:
    """The exact form; with `order`, squared exponential and periodic parts are approximated to that order."""
    kind = kind_of(kernel)
    if kernel.active_dims is not None and kernel.active_dims.numel() > 1:
        raise NotMarkov(f"{kind.__name__} reads several columns, so it has no state-space form.")
    operands = [to_process(child, scalar, like, order) for child in children(kernel)]
    if kind is kernels.ScaleKernel:
        return operands[0].scaled(scalar(kernel.outputscale, 0))
    if kind is kernels.AdditiveKernel:
        return processes.stacked(operands)
    if kind is kernels.ProductKernel:
        return reduce(Process.__mul__, operands)
    if kind is kernels.MaternKernel:
        return processes.matern(kernel.nu, scalar(kernel.lengthscale, 2))
    if kind is kernels.CosineKernel:
        return processes.oscillator(math.pi / scalar(kernel.period_length, 2))
    if kind is kernels.ConstantKernel:
        return processes.constant(scalar(kernel.constant.reshape(kernel.batch_shape), 0))
    if kind is WhiteKernel:
        return processes.white(like)
    if kind is kernels.RBFKernel and order:
        return _squared_exponential(scalar(kernel.lengthscale, 2), order)
    if kind is kernels.PeriodicKernel and order:
        return _periodic(scalar(kernel.lengthscale, 2), scalar(kernel.period_length, 2), order)
    raise NotMarkov(
        f"{kind.__name__} has no state-space form. StateSpace converts Matérn, "
        "cosine, constant and white kernels exactly, "
        "squared exponential and periodic ones to a stated order, and their sums, products and scalings."
    )


def is_markov(kernel: kernels.Kernel) -> bool:
    """Whether it has an exact form."""
    exact = (kernels.MaternKernel, kernels.CosineKernel, kernels.ConstantKernel, WhiteKernel)
    return all(map(is_markov, children(kernel))) if children(kernel) else kind_of(kernel) in exact


def _squared_exponential(lengthscale: Tensor, order: int) -> Process:
    """Its inverse density is exp(ω²/2) / √(2π) at unit lengthscale."""
    series = [0.5**k / math.factorial(k) / math.sqrt(2 * math.pi) for k in range(order + 1)]
    unit = processes.factorised(lengthscale.new_tensor([series]))[0]

    def transition(lags: Tensor) -> Tensor:
        return unit.transition((lags / lengthscale[..., None]).flatten()).unflatten(0, (*lengthscale.shape, -1))

    return Process(transition, unit.stationary.expand(*lengthscale.shape, -1, -1))


def _periodic(lengthscale: Tensor, period: Tensor, order: int) -> Process:
    """A constant and `order` oscillators, weighted by the kernel's Fourier coefficients."""
    phase = torch.arange(16 * order + 256, dtype=period.dtype, device=period.device) / (16 * order + 256)
    cycle = torch.exp(-2 * torch.sin(math.pi * phase) ** 2 / lengthscale[..., None])
    weights = (torch.fft.rfft(cycle).real / len(phase)).clamp_min(0).movedim(-1, 0)
    harmonics = [processes.oscillator(2 * math.pi * k / period).scaled(2 * weights[k]) for k in range(1, order + 1)]
    return processes.stacked([processes.constant(weights[0]), *harmonics])


def from_density(kernel: SpectralDensityKernel, frequencies: Tensor, dimensions: int, order: int) -> list[Process]:
    """One process for each spatial frequency, from the Taylor series of 1 / density in the squared time frequency."""
    tracked = torch.is_grad_enabled()
    with torch.enable_grad():
        at = torch.zeros_like(frequencies).requires_grad_()
        exponent = [-kernel.log_density(frequencies, at, dimensions)]
        for power in range(1, order + 1):
            source = exponent[-1].sum() + 0 * at.sum()  # keeps the graph alive once the derivatives vanish
            exponent.append(torch.autograd.grad(source, at, create_graph=True)[0] / power)
    exponent = exponent if tracked else [coefficient.detach() for coefficient in exponent]
    # The series of exp(g) from that of g. The height is applied last, as it can overflow.
    series = [torch.ones_like(frequencies)]
    for n in range(1, order + 1):
        series.append(torch.stack([k * exponent[k] * series[n - k] for k in range(1, n + 1)]).sum(0) / n)
    shapes = processes.factorised(torch.stack(series, 1))
    return [shape.scaled(height) for shape, height in zip(shapes, torch.exp(-exponent[0]), strict=True)]
