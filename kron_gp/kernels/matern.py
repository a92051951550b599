"""The Matérn kernel of any smoothness."""

import math
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from ..constrained import put_prior

_CLOSED_FORMS = (0.5, 1.5, 2.5)
_LEARNED_WITHIN = 0.05, 50.0
_NODES = 256  # of the mixture behind a table
_TAIL, _NARROWEST = 40.0, -41.0  # nats by which the mixture's density falls at its ends; its least log variance
_NEAREST, _FARTHEST, _PIECES = -18.0, 6.0, 768  # the table's log distances, and the polynomials between them


def gaussian_mixture(nu: Tensor, count: int, narrowest: float) -> tuple[Tensor, Tensor]:
    """The Matérn correlation as Σ weight · exp(-r² / (2 variance)): the weights and variances, ``(*nu.shape, count)``.

    The variance has a gamma distribution of shape `nu` and mean one. The nodes are even in its logarithm, from no less
    than `narrowest`, where the trapezoid rule converges geometrically.
    """
    nu = nu[..., None]
    reach = ((2 * _TAIL / nu).sqrt() + _TAIL / nu).detach()
    low, high = (-reach).clamp_min(narrowest), reach.log1p()
    step = (high - low) / (count - 1)
    logs = low + step * torch.arange(count, dtype=nu.dtype, device=nu.device)
    return step * (nu * (logs - logs.expm1() + nu.log() - 1) - nu.lgamma()).exp(), logs.exp()


def _polynomials(nu: Tensor) -> Tensor:
    """``(*batch, 6, pieces)``: quintics in log r that match the correlation and two derivatives at both their ends."""
    weights, variances = gaussian_mixture(nu, _NODES, _NARROWEST)
    step = (_FARTHEST - _NEAREST) / _PIECES
    logs = _NEAREST + step * torch.arange(_PIECES + 1, dtype=nu.dtype, device=nu.device)
    x = (2 * logs).exp()[:, None] / (2 * variances[..., None, :])
    terms = weights[..., None, :] * (-x).exp()
    value, slope, bend = (part.sum(-1) for part in (terms, -2 * step * x * terms, 4 * step**2 * x * (x - 1) * terms))
    a, b, c = value[..., :-1], slope[..., :-1], bend[..., :-1] / 2
    p, q, r = value[..., 1:] - a - b - c, slope[..., 1:] - b - 2 * c, bend[..., 1:] / 2 - c
    return torch.stack([a, b, c, 10 * p - 4 * q + r, 7 * q - 15 * p - 2 * r, 6 * p - 3 * q + r], -2)


def correlation(nu: Tensor, distances: Tensor) -> Tensor:
    """At `distances` ``(*batch, n)`` in lengthscales, for `nu` of the batch's shape. It is right to 1e-11."""
    polynomials, apart = _polynomials(nu), distances > 0
    logs = torch.where(apart, distances, 1).log()
    place = (logs.clamp(_NEAREST, _FARTHEST) - _NEAREST) * (_PIECES / (_FARTHEST - _NEAREST))
    piece = place.detach().nan_to_num(0).long().clamp_max(_PIECES - 1)
    batch = torch.broadcast_shapes(nu.shape, distances.shape[:-1])
    within, value = place - piece, distances.new_zeros(())
    for row in reversed(polynomials.expand(*batch, -1, -1).unbind(-2)):
        value = value * within + row.gather(-1, piece.expand(*batch, -1))
    # Nearer than the table reaches, what is lacking of one falls as a power of the distance.
    lacking = (1 - value) * (2 * nu.clamp_max(1)[..., None] * (logs - _NEAREST).clamp_max(0)).exp()
    return torch.where(apart, torch.where(logs < _NEAREST, 1 - lacking, value), 1)


class MaternKernel(kernels.MaternKernel):
    """GPyTorch's Matérn kernel, for any smoothness: k(r) = 2^(1-ν) / Γ(ν) · z^ν K_ν(z), with z = √(2ν) r / lengthscale.

    With a fixed `nu` of 1/2, 3/2 or 5/2 it is GPyTorch's own, and has a Kalman filter. Any other has none.

    Args:
        nu: the smoothness. The field has ⌈nu⌉ - 1 derivatives.
        learn_nu: whether `nu` is a parameter, which then stays between 0.05 and 50.
        nu_prior: a prior on it, if it is learned.
        **kwargs: as for any GPyTorch kernel, such as `ard_num_dims`, `active_dims` and `batch_shape`.

    Raises:
        ValueError: if `nu` is not positive and finite.

    Examples:
        >>> import torch, kron_gp as kg
        >>> kernel = kg.kernels.MaternKernel(nu=1.0).initialize(lengthscale=1.0)
        >>> round(kernel(torch.tensor([0.0, 1.0])).to_dense()[0, 1].item(), 4)
        0.4443
    """

    learn_nu = False  # also while the parent sets its own nu

    def __init__(self, nu: float = 2.5, learn_nu: bool = False, nu_prior: Prior | None = None, **kwargs: Any) -> None:
        if nu_prior is not None and not learn_nu:
            raise ValueError("nu_prior needs learn_nu=True.")
        super().__init__(**kwargs)
        if learn_nu:
            self.register_parameter("raw_nu", torch.nn.Parameter(torch.zeros(self.batch_shape)))
            self.register_constraint("raw_nu", Interval(*_LEARNED_WITHIN))
        self.learn_nu, self.nu = learn_nu, nu
        if nu_prior is not None:
            put_prior(self, "nu_prior", nu_prior, "nu")

    @property
    def nu(self) -> Any:
        """The smoothness: a number, or a tensor of the batch's shape if it is learned."""
        return self.raw_nu_constraint.transform(self.raw_nu) if self.learn_nu else self._nu

    @nu.setter
    def nu(self, value: Any) -> None:
        low, high = _LEARNED_WITHIN if self.learn_nu else (0, math.inf)
        values = torch.as_tensor(value, dtype=torch.float64)
        if not ((values > low) & (values < high)).all():
            raise ValueError(f"nu must lie between {low:g} and {high:g}, not {value}.")
        if self.learn_nu:
            self.initialize(raw_nu=self.raw_nu_constraint.inverse_transform(values.to(self.raw_nu)))
        else:
            self._nu = float(value)

    @property
    def stands_for(self) -> type | None:
        """GPyTorch's class, if this is exactly that kernel. Its fast paths then apply."""
        return kernels.MaternKernel if not self.learn_nu and self._nu in _CLOSED_FORMS else None

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The covariance between the rows of `x1` and `x2`; with `diag`, only between rows of the same number."""
        if self.stands_for is not None:
            return super().forward(x1, x2, diag=diag, **params)
        if params.get("last_dim_is_batch"):
            raise ValueError("MaternKernel does not support last_dim_is_batch at this smoothness.")
        lags = x1.double() - x2.double() if diag else x1.double()[..., None, :] - x2.double()[..., None, :, :]
        lengthscale = self.lengthscale.double() if diag else self.lengthscale.double()[..., None, :]
        distances = (lags / lengthscale).norm(dim=-1)
        nu = self.nu.double() if self.learn_nu else distances.new_full((), self._nu)
        values = correlation(nu, distances if diag else distances.flatten(-2))
        return (values if diag else values.unflatten(-1, distances.shape[-2:])).to(x1.dtype)
