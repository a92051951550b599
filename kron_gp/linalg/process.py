"""Stationary Gauss-Markov processes: the state-space form of a time kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import recall
from .kron import kron


@dataclass(frozen=True)
class Process:
    """k(τ) = hᵀ transition(τ) stationary h for τ >= 0, where h sums the states listed in `outputs`."""

    transition: Callable[[Tensor], Tensor]  # (u,) -> (*batch, u, s, s)
    stationary: Tensor  # (*batch, s, s)
    outputs: tuple[int, ...] = (0,)
    diagonal: bool = False  # the transition is a diagonal matrix

    @property
    def size(self) -> int:
        return self.stationary.shape[-1]

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.stationary.shape[:-2])

    def picked(self, pick: Callable[[Tensor, int], Tensor]) -> "Process":
        """With `pick(tensor, trailing dimensions)` applied to its batch."""
        return replace(
            self, transition=lambda lags: pick(self.transition(lags), 3), stationary=pick(self.stationary, 2)
        )

    def expanded(self, batch: tuple[int, ...]) -> "Process":
        return self if batch == self.batch else self.picked(lambda x, own: x.expand(*batch, *x.shape[-own:]))

    @property
    def readout(self) -> Tensor:
        return recall.constant(tuple(float(state in self.outputs) for state in range(self.size)), self.stationary)

    @property
    def variance(self) -> Tensor:
        return self.readout @ self.stationary @ self.readout

    def covariance(self, lags: Tensor) -> Tensor:
        """k(lags), ``(u,) -> (*batch, u)``."""
        return self.readout @ self.transition(lags.abs()) @ self.stationary @ self.readout

    def scaled(self, variance: Tensor) -> "Process":
        process = self.expanded(tuple(torch.broadcast_shapes(self.batch, variance.shape)))
        return replace(process, stationary=process.stationary * variance[..., None, None])

    def __mul__(self, other: "Process") -> "Process":
        """The product of the kernels, whose state is the Kronecker product of the states."""
        return Process(
            lambda lags: kron([self.transition(lags), other.transition(lags)]),
            kron([self.stationary, other.stationary]),
            tuple(a * other.size + b for a in self.outputs for b in other.outputs),
            self.diagonal and other.diagonal,
        )


@dataclass(frozen=True)
class Timeline:
    """A process at the points of one axis, in the axis's own order."""

    process: Process
    times: Tensor


def stacked(summands: Sequence[Process]) -> Process:
    """The sum of independent processes."""
    if len(summands) == 1:
        return summands[0]
    batch = tuple(torch.broadcast_shapes(*(summand.batch for summand in summands)))
    summands = [summand.expanded(batch) for summand in summands]
    starts = [sum(summand.size for summand in summands[:number]) for number in range(len(summands) + 1)]

    def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
        spans = zip(blocks, starts, starts[1:], strict=False)
        return torch.cat([torch.nn.functional.pad(block, (a, starts[-1] - b)) for block, a, b in spans], -2)

    return Process(
        lambda lags: block_diagonal([summand.transition(lags) for summand in summands]),
        block_diagonal([summand.stationary for summand in summands]),
        tuple(start + state for summand, start in zip(summands, starts, strict=False) for state in summand.outputs),
        all(summand.diagonal for summand in summands),
    )


# By the number of states: the stationary covariance; and I, N and N² / 2, flattened, where N - I is the companion
# matrix of (z + 1) to that power.
_MATERN_STATIONARY = {
    1: ((1,),),
    2: ((1, 0), (0, 1)),
    3: ((1, 0, -1 / 3), (0, 1 / 3, 0), (-1 / 3, 0, 1)),
}
_MATERN_SERIES = {
    2: ((1, 0, 0, 1), (1, 1, -1, -1)),
    3: ((1, 0, 0, 0, 1, 0, 0, 0, 1), (1, 1, 0, 0, 1, 1, -1, -3, -2), (0.5, 1, 0.5, -0.5, -1, -0.5, 0.5, 1, 0.5)),
}


def matern(nu: float, lengthscale: Tensor) -> Process:
    """Transition exp(-λτ) (I + λτ N + (λτ N)² / 2), with λ = √(2ν) / lengthscale and N nilpotent.

    The ν + 1/2 states are f and its derivatives in units of λ, so nothing grows with the lengthscale.
    """
    size = round(nu + 0.5)

    def transition(lags: Tensor) -> Tensor:
        time = lags * (math.sqrt(2 * nu) / lengthscale[..., None])
        weights = [torch.exp(-time)]
        if size == 1:
            return weights[0][..., None, None]
        for _ in range(1, size):
            weights.append(weights[-1] * time)
        return (torch.stack(weights, -1) @ recall.constant(_MATERN_SERIES[size], time)).unflatten(-1, (size, size))

    stationary = recall.constant(_MATERN_STATIONARY[size], lengthscale).expand(*lengthscale.shape, -1, -1)
    return Process(transition, stationary, diagonal=size == 1)


def constant(variance: Tensor) -> Process:
    unit = Process(lambda lags: torch.ones_like(lags)[:, None, None], variance.new_ones(1, 1), diagonal=True)
    return unit.scaled(variance)


def white(like: Tensor) -> Process:
    return Process(lambda lags: (lags == 0).to(lags.dtype)[:, None, None], like.new_ones(1, 1), diagonal=True)


def oscillator(frequency: Tensor) -> Process:
    """k(τ) = cos(frequency τ)."""

    def transition(lags: Tensor) -> Tensor:
        cos, sin = torch.cos(frequency[..., None] * lags), torch.sin(frequency[..., None] * lags)
        return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))

    identity = torch.eye(2, dtype=frequency.dtype, device=frequency.device)
    return Process(transition, identity.expand(*frequency.shape, -1, -1))


def _companion(coefficients: Tensor) -> Tensor:
    """The matrix whose characteristic polynomial is z^s + Σ coefficients[..., k] z^k."""
    size = coefficients.shape[-1]
    shift = torch.eye(size, dtype=coefficients.dtype, device=coefficients.device)[1:]
    return torch.cat([shift.expand(*coefficients.shape[:-1], -1, -1), -coefficients[..., None, :]], -2)


def factorised(inverse_density: Tensor) -> list[Process]:
    """One process for each row c of `inverse_density`, with spectral density 1 / Σ_k c_k ω^(2k).

    The polynomial's stable roots give the drift; the Lyapunov equation gives the stationary covariance.
    """
    order = inverse_density.shape[1] - 1
    powers = torch.arange(order + 1, device=inverse_density.device)
    # Time is rescaled so that the roots have a geometric mean of one.
    rate = (inverse_density[:, 0] / inverse_density[:, -1]) ** (0.5 / order)
    scaled = inverse_density / inverse_density[:, :1] * rate[:, None] ** (2 * powers)
    roots = -torch.sqrt(-torch.linalg.eigvals(_companion(scaled[:, :-1])))
    if not (roots.real < -1e-9).all():
        raise ValueError(f"The spectral density's expansion of order {order} is not positive; try another order.")
    polynomial = torch.ones_like(roots[:, :1])
    for root in roots.unbind(1):
        raised = torch.nn.functional.pad(polynomial, (1, 0))  # times z, on the way to times (z - root)
        polynomial = raised - torch.nn.functional.pad(root[:, None] * polynomial, (0, 1))
    drift = _companion(polynomial.real[:, :-1])
    identity = torch.eye(order, dtype=drift.dtype, device=drift.device)
    lyapunov = kron([drift, identity]) + kron([identity, drift])
    forcing = torch.outer(identity[-1], identity[-1]).reshape(1, -1, 1).expand(len(drift), -1, -1)
    stationary = torch.linalg.solve(lyapunov, -forcing).reshape(-1, order, order)
    stationary = stationary * (rate / inverse_density[:, 0])[:, None, None]

    def process(feedback: Tensor, covariance: Tensor) -> Process:
        return Process(lambda lags: torch.linalg.matrix_exp(lags[:, None, None] * feedback), covariance)

    return [process(*pair) for pair in zip(drift * rate[:, None, None], stationary, strict=True)]
