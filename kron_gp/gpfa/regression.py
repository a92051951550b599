"""Factor analysis's inner problem: independent GPs along one axis, given Gaussian pseudo-observations.

For values x (points, b) of b components, q(x) ∝ prior(x) exp(Σ_n linear_nᵀ x_n - x_nᵀ precision_n x_n / 2).
The log of its normaliser, the evidence, is the variational bound with q integrated out (Luttinen and Ilin 2009, 13).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import WhiteKernel, evaluation
from ..kernels.axis import ExactAxis
from ..linalg import memory
from ..linalg.decompose import cholesky, randn, strict_cholesky
from ..linalg.factors.banded import BandedFactor
from ..linalg.factors.base import Factor
from ..linalg.factors.markov import MarkovFactor
from ..linalg.factors.sparse import SparseFactor
from ..linalg.members import BatchMember

_INDUCING_JITTER = 1e-8  # fixed, since a jitter that adapted would make the bound jump


@dataclass
class Line:
    """One component's prior along one axis."""

    kernel: Kernel
    scale: Tensor
    points: Tensor
    inducing: Tensor | None = None

    @property
    def white(self) -> bool:
        return type(self.kernel) is WhiteKernel

    @cached_property
    def variance(self) -> Tensor:
        return self.scale * evaluation.pairs(self.kernel, self.points, self.points)

    @cached_property
    def factor(self) -> Factor:
        factor = ExactAxis(self.kernel, BatchMember(), square_roots=True).factor(self.points)
        return factor.band if isinstance(factor, SparseFactor) else factor

    @cached_property
    def features(self) -> Tensor:
        """Φ, with Φ Φᵀ the prior covariance or the part of it that the inducing values determine."""
        if self.inducing is None:
            return self.scale.sqrt() * cholesky(self.factor.dense, 1e4 * self.factor.diagonal().mean())
        gram = evaluation.direct(self.kernel, self.inducing, self.inducing)
        root = cholesky(gram + torch.diag(_INDUCING_JITTER * gram.diagonal())) / self.scale.sqrt()
        return torch.linalg.solve_triangular(
            root, evaluation.direct(self.kernel, self.points, self.inducing).mT, upper=False
        ).mT

    @cached_property
    def remainder(self) -> Tensor:
        if self.inducing is None:
            return torch.zeros_like(self.variance)
        return (self.variance - self.features.square().sum(1)).clamp_min(0)


@dataclass
class Marginals:
    mean: Tensor  # (points, b)
    covariance: Tensor  # (points, b, b)
    divergence: Tensor  # KL(q || prior)


class Regression:
    """`precision` is ``(points, b, b)`` and `linear` is ``(points, b)``."""

    def __init__(self, lines: Sequence[Line], precision: Tensor, linear: Tensor) -> None:
        self.lines, self.precision, self.linear = lines, precision, linear

    @staticmethod
    def of(lines: Sequence[Line], precision: Tensor, linear: Tensor) -> "Regression":
        if all(line.white for line in lines):
            return _White(lines, precision, linear)
        full = len(lines) == 1 and lines[0].inducing is None
        return (_Single if full else _Features)(lines, precision, linear)

    @property
    def evidence(self) -> Tensor:
        """Differentiable in the hyperparameters."""
        raise NotImplementedError

    def _moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        """Joint draws minus the mean, ``(count, points, b)``."""
        raise NotImplementedError

    @torch.no_grad()
    def marginals(self) -> Marginals:
        """q's moments at each point, and KL(q || prior) = E_q[linearᵀx - xᵀ precision x / 2] - evidence."""
        mean, covariance = self._moments()
        second = covariance + mean[:, :, None] * mean[:, None, :]
        fit = (self.linear * mean).sum() - (self.precision * second).sum() / 2
        return Marginals(mean, covariance, fit - self.evidence)

    def extended(self, points: Tensor) -> "Regression":
        """The same q on `points`, which begin with the present ones; the others are unobserved."""
        extra = len(points) - len(self.linear)
        precision = torch.nn.functional.pad(self.precision, (0, 0, 0, 0, 0, extra))
        lines = [replace(line, points=points) for line in self.lines]
        return Regression.of(lines, precision, torch.nn.functional.pad(self.linear, (0, 0, 0, extra)))


class _White(Regression):
    """Each point on its own: O(n b³)."""

    @cached_property
    def _factored(self) -> tuple[Tensor, Tensor, Tensor]:
        """The prior deviations s ``(n, b)``, L Lᵀ = I + s precision s ``(n, b, b)``, and L⁻¹ s linear."""
        spread = torch.stack([line.variance for line in self.lines], 1).sqrt()
        inner = self.precision * spread[:, :, None] * spread[:, None, :]
        root = strict_cholesky(inner + torch.diag_embed(torch.ones_like(spread)))
        return spread, root, torch.linalg.solve_triangular(root, (spread * self.linear)[..., None], upper=False)

    @cached_property
    def evidence(self) -> Tensor:
        _, root, half = self._factored
        return half.square().sum() / 2 - root.diagonal(dim1=1, dim2=2).log().sum()

    def _posterior_root(self) -> Tensor:
        spread, root, _ = self._factored
        return torch.linalg.solve_triangular(root, torch.diag_embed(spread), upper=False).mT

    def _moments(self) -> tuple[Tensor, Tensor]:
        root = self._posterior_root()
        return (root @ self._factored[2])[..., 0], root @ root.mT

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        return (self._posterior_root() @ randn((*self.linear.shape, count), self.linear, source)).permute(2, 0, 1)


class _Features(Regression):
    """In the weights of all the components' features: the joint (6) and the inducing-point (12) updates."""

    @cached_property
    def _factored(self) -> tuple[Tensor, Tensor]:
        """L Lᵀ = I + Φᵀ precision Φ, ``(weights, weights)``, and L⁻¹ Φᵀ linear."""
        size = sum(len(line.points if line.inducing is None else line.inducing) for line in self.lines)
        what, advice = f"An update of {size:,} weights at once", 'Use updates="componentwise", or inducing points.'
        memory.require(40 * size * (size + len(self.linear)), self.linear.device, what, advice)
        features = [line.features for line in self.lines]
        rows = [
            left.mT @ torch.cat([self.precision[:, a, b, None] * right for b, right in enumerate(features)], 1)
            for a, left in enumerate(features)
        ]
        root = strict_cholesky(torch.cat(rows) + torch.eye(size, dtype=rows[0].dtype, device=rows[0].device))
        projected = torch.cat([phi.mT @ self.linear[:, a] for a, phi in enumerate(features)])
        return root, torch.linalg.solve_triangular(root, projected[:, None], upper=False)

    @property
    def _remainders(self) -> Tensor:
        return torch.stack([line.remainder for line in self.lines], 1)

    @cached_property
    def evidence(self) -> Tensor:
        root, half = self._factored
        missed = (self.precision.diagonal(dim1=1, dim2=2) * self._remainders).sum()
        return (half.square().sum() - missed) / 2 - root.diagonal().log().sum()

    def _posterior_root(self) -> Tensor:
        """``(weights, b, points)``."""
        stacked = torch.block_diag(*(line.features for line in self.lines)).mT
        return torch.linalg.solve_triangular(self._factored[0], stacked, upper=False).unflatten(
            1, (len(self.lines), -1)
        )

    def _moments(self) -> tuple[Tensor, Tensor]:
        root = self._posterior_root()
        mean = (self._factored[1].mT @ root.flatten(1)).view(len(self.lines), -1).mT
        covariance = torch.stack([(root * component[:, None]).sum(0) for component in root.unbind(1)]).permute(2, 0, 1)
        return mean, covariance + torch.diag_embed(self._remainders)

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        root = self._posterior_root()
        draws = (randn((count, len(root)), root, source) @ root.flatten(1)).view(count, len(self.lines), -1)
        for number, line in enumerate(self.lines):
            if line.inducing is not None:
                rest = line.scale * line.factor.dense - line.features @ line.features.mT
                draws[:, number] += randn((count, len(rest)), rest, source) @ cholesky(rest, 1e4 * line.variance).mT
        return draws.mT


class _Single(Regression):
    """One component (9), as a regression with noise 1 / precision. Long Markov and compact axes stay in blocks."""

    def __init__(self, lines: Sequence[Line], precision: Tensor, linear: Tensor) -> None:
        # An unobserved point gets a sliver of precision, which costs the bound only its square.
        floor = 1e-7 / lines[0].variance.detach().clamp_min(1e-200)
        super().__init__(lines, precision.maximum(floor[:, None, None]), linear)
        self.line, self.noise = lines[0], self.precision[:, 0, 0].reciprocal()

    @cached_property
    def _root(self) -> Tensor:
        return strict_cholesky(self.line.scale * self.line.factor.dense + torch.diag(self.noise))

    def _deviance(self, noise: Tensor, targets: Tensor) -> Tensor:
        """Σ targetsᵀ C⁻¹ targets + log|C|."""
        factor, scale = self.line.factor, self.line.scale
        if isinstance(factor, BandedFactor | MarkovFactor):
            return factor.deviance(noise / scale, targets / scale.sqrt()) + len(noise) * scale.log()
        half = torch.linalg.solve_triangular(self._root, targets, upper=False)
        return half.square().sum() + 2 * self._root.diagonal().log().sum()

    @cached_property
    def evidence(self) -> Tensor:
        targets = self.linear * self.noise[:, None]
        return ((targets * self.linear).sum() + self.noise.log().sum() - self._deviance(self.noise, targets)) / 2

    def _solve(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """C⁻¹ targets and diag(C⁻¹)."""
        if not isinstance(self.line.factor, BandedFactor | MarkovFactor):
            inverse = torch.cholesky_inverse(self._root)
            return inverse @ targets, inverse.diagonal()
        noise, targets = self.noise.detach().requires_grad_(), targets.detach().requires_grad_()
        with torch.enable_grad():
            by_noise, by_targets = torch.autograd.grad(self._deviance(noise, targets), [noise, targets])
        return by_targets / 2, by_noise + by_targets.square().sum(1) / 4

    def _smooth(self, weights: Tensor) -> Tensor:
        return self.line.scale * self.line.factor.apply(weights[None].contiguous())[0]

    def _moments(self) -> tuple[Tensor, Tensor]:
        weights, inverse = self._solve(self.linear * self.noise[:, None])
        return self._smooth(weights), (self.noise * (1 - self.noise * inverse)).clamp_min(0)[:, None, None]

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        shape = (len(self.noise), count)
        prior = self.line.scale.sqrt() * self.line.factor.root.apply(randn((1, *shape), self.noise, source))[0]
        weights, _ = self._solve(prior + self.noise.sqrt()[:, None] * randn(shape, self.noise, source))
        return (prior - self._smooth(weights)).mT[..., None]
