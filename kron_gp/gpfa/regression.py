"""Factor analysis's inner problem: independent GPs along one axis, given Gaussian pseudo-observations.

For values x (points, b) of b components, q(x) ∝ prior(x) exp(Σ_n linear_nᵀ x_n - x_nᵀ precision_n x_n / 2).
The log of its normaliser, the evidence, is the variational bound with q integrated out (Luttinen and Ilin 2009, 13).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import WhiteKernel, evaluation
from ..kernels.axis import ExactAxis
from ..linalg import lapack, memory
from ..linalg.decompose import cholesky, randn, strict_cholesky
from ..linalg.factors.banded import BandedFactor
from ..linalg.factors.base import Factor
from ..linalg.factors.markov import MarkovFactor
from ..linalg.factors.sparse import SparseFactor
from ..linalg.members import BatchMember
from .trials import TrialKernel, Trials

_INDUCING_JITTER = 1e-8  # fixed, since a jitter that adapted would make the bound jump
_PANEL = 128  # columns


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
    def trials(self) -> Trials | None:
        return Trials(self.points) if isinstance(self.kernel, TrialKernel) else None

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
        if self.trials is not None:
            return self.scale.sqrt() * self.trials.root(self.kernel)
        if self.inducing is None:
            return self.scale.sqrt() * cholesky(self.factor.dense, 1e4 * self.factor.diagonal().mean())
        _, root, cross = self.inducing_matrices
        del self.inducing_matrices  # as large as the features, which are kept for many sweeps
        return lapack.solve_triangular(root.mT, cross, upper=True, left=False).contiguous()

    @cached_property
    def inducing_matrices(self) -> tuple[Tensor, Tensor, Tensor]:
        """k(z, z) / scale, its Cholesky factor L, and k(x, z), so that Φ = k(x, z) L⁻ᵀ."""
        assert self.inducing is not None
        gram = evaluation.direct(self.kernel, self.inducing, self.inducing)
        gram = (gram + torch.diag(_INDUCING_JITTER * gram.diagonal())) / self.scale
        return gram, cholesky(gram), evaluation.direct(self.kernel, self.points, self.inducing)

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
    """`precision` is ``(points, b, b)`` and `linear` is ``(points, b)``.

    A root L of the prior takes white weights ``(size, columns)`` to values ``(points, b, columns)``.
    """

    def __init__(self, lines: Sequence[Line], precision: Tensor, linear: Tensor) -> None:
        self.lines, self.precision, self.linear = lines, precision, linear

    @staticmethod
    def of(lines: Sequence[Line], precision: Tensor, linear: Tensor, learning: bool = False) -> "Regression":
        """If `learning`, the caller wants only the evidence and its gradient in the hyperparameters."""
        if all(line.white for line in lines):
            return _White(lines, precision, linear)
        if len(lines) > 1 or lines[0].trials is not None:
            return _Features(lines, precision, linear)
        if lines[0].inducing is None:
            return _Single(lines, precision, linear)
        return (_Learning if learning else _Features)(lines, precision, linear)

    @property
    def evidence(self) -> Tensor:
        """Differentiable in the hyperparameters."""
        raise NotImplementedError

    def _moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        """Joint draws minus the mean, ``(count, points, b)``."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.linear.numel()

    def spread(self, weights: Tensor) -> Tensor:
        """L weights."""
        raise NotImplementedError

    def gathered(self, values: Tensor) -> Tensor:
        """Lᵀ values."""
        raise NotImplementedError

    def damped(self, weights: Tensor) -> Tensor:
        """(I + Lᵀ precision L)⁻¹ weights."""
        raise NotImplementedError

    def means(self, linears: Tensor) -> Tensor:
        """q's mean for each of other `linears`, ``(points, b, columns)``."""
        return self.spread(self.damped(self.gathered(linears)))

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
        return spread, root, lapack.solve_triangular(root, (spread * self.linear)[..., None], upper=False)

    @cached_property
    def evidence(self) -> Tensor:
        _, root, half = self._factored
        return half.square().sum() / 2 - root.diagonal(dim1=1, dim2=2).log().sum()

    def _posterior_root(self) -> Tensor:
        spread, root, _ = self._factored
        return lapack.solve_triangular(root, torch.diag_embed(spread), upper=False).mT

    def _moments(self) -> tuple[Tensor, Tensor]:
        root = self._posterior_root()
        return (root @ self._factored[2])[..., 0], root @ root.mT

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        return (self._posterior_root() @ randn((*self.linear.shape, count), self.linear, source)).permute(2, 0, 1)

    def spread(self, weights: Tensor) -> Tensor:
        return self._factored[0][..., None] * weights.unflatten(0, self.linear.shape)

    def gathered(self, values: Tensor) -> Tensor:
        return (self._factored[0][..., None] * values).flatten(0, 1)

    def damped(self, weights: Tensor) -> Tensor:
        return lapack.cholesky_solve(weights.unflatten(0, self.linear.shape), self._factored[1]).flatten(0, 1)


class _Features(Regression):
    """In the weights of all the components' features: the joint (6) and the inducing-point (12) updates.

    Inside, tensors have a leading batch of trials, which is one long if there are none.
    """

    def __init__(self, lines: Sequence[Line], precision: Tensor, linear: Tensor) -> None:
        super().__init__(lines, precision, linear)
        self._trials = trials = lines[0].trials
        self._count, length = (1, len(linear)) if trials is None else trials.shape
        self._sizes = [length if line.inducing is None else len(line.inducing) for line in lines]
        size, advice = sum(self._sizes), 'Use updates="componentwise", or inducing points.'
        needed = 40 * self._count * size * (size + length)
        memory.require(needed, linear.device, f"An update of {size:,} weights at once", advice)
        self._features = [line.features[None] if trials is None else line.features for line in lines]

    def _padded(self, x: Tensor) -> Tensor:
        return x[None] if self._trials is None else self._trials.padded(x)

    def _rows(self, x: Tensor) -> Tensor:
        return x[0] if self._trials is None else self._trials.rows(x)

    @property
    def size(self) -> int:
        return self._count * sum(self._sizes)

    def spread(self, weights: Tensor) -> Tensor:
        parts = weights.unflatten(0, (self._count, -1)).split(self._sizes, 1)
        return self._rows(torch.stack([phi @ part for phi, part in zip(self._features, parts, strict=True)], 2))

    def gathered(self, values: Tensor) -> Tensor:
        parts = self._padded(values).unbind(2)
        return torch.cat([phi.mT @ part for phi, part in zip(self._features, parts, strict=True)], 1).flatten(0, 1)

    def damped(self, weights: Tensor) -> Tensor:
        return lapack.cholesky_solve(weights.unflatten(0, (self._count, -1)), self._factored[0]).flatten(0, 1)

    def _gram(self) -> Tensor:
        """Φᵀ precision Φ, or at least the lower triangle that its factorisation reads."""
        precision, (phi, *others) = self._padded(self.precision), self._features
        if others or phi.requires_grad:
            rows = [
                left.mT @ torch.cat([precision[..., a, b, None] * right for b, right in enumerate(self._features)], 2)
                for a, left in enumerate(self._features)
            ]
            return torch.cat(rows, 1)
        gram = phi.new_zeros(len(phi), phi.shape[2], phi.shape[2])
        for start in range(0, phi.shape[2], _PANEL):
            end = start + _PANEL
            gram[:, start:end, :end] = (precision[..., 0] * phi[..., start:end]).mT @ phi[..., :end]
        return gram

    @cached_property
    def _factored(self) -> tuple[Tensor, Tensor]:
        """R Rᵀ = I + Φᵀ precision Φ, ``(trials, weights, weights)``, and R⁻¹ Φᵀ linear."""
        root = strict_cholesky(self._gram() + torch.diag(self.linear.new_ones(sum(self._sizes))))
        projected = self.gathered(self.linear[..., None]).unflatten(0, (self._count, -1))
        return root, lapack.solve_triangular(root, projected, upper=False)

    @property
    def _remainders(self) -> Tensor:
        return torch.stack([line.remainder for line in self.lines], 1)

    @cached_property
    def evidence(self) -> Tensor:
        root, half = self._factored
        missed = (self.precision.diagonal(dim1=1, dim2=2) * self._remainders).sum()
        return (half.square().sum() - missed) / 2 - root.diagonal(dim1=1, dim2=2).log().sum()

    def _moments(self) -> tuple[Tensor, Tensor]:
        (root, half), count = self._factored, len(self.lines)
        # Each component's Φ R⁻ᵀ, (trials, points, weights). It is zero on the earlier components' weights.
        starts = [sum(self._sizes[:number]) for number in range(count)]
        parts = []
        for phi, start in zip(self._features, starts, strict=True):
            later = root[:, start:, start:].mT
            rest = later.shape[1] - phi.shape[2]
            wide = torch.nn.functional.pad(phi, (0, rest)) if rest else phi
            parts.append(lapack.solve_triangular(later, wide, upper=True, left=False))
        mean = torch.cat([part @ half[:, start:] for part, start in zip(parts, starts, strict=True)], 2)
        covariance = mean.new_empty(*mean.shape, count)
        for a, b in itertools.combinations_with_replacement(range(count), 2):
            own = parts[a][..., starts[b] - starts[a] :]
            products = own.norm(dim=2).square() if a == b else torch.linalg.vecdot(own, parts[b])
            covariance[..., a, b] = covariance[..., b, a] = products
        return self._rows(mean), self._rows(covariance) + torch.diag_embed(self._remainders)

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        root = self._factored[0]
        weights = lapack.solve_triangular(root.mT, randn((*root.shape[:2], count), root, source), upper=True)
        draws = self.spread(weights.flatten(0, 1)).permute(2, 0, 1)
        for number, line in enumerate(self.lines):
            if line.inducing is not None:
                rest = line.scale * line.factor.dense - line.features @ line.features.mT
                draws[..., number] += randn((count, len(rest)), rest, source) @ cholesky(rest, 1e4 * line.variance).mT
        return draws


class _Learning(_Features):
    """One component with inducing points. The evidence's gradient is in closed form, which is cheaper than autograd."""

    def __init__(self, lines: Sequence[Line], precision: Tensor, linear: Tensor) -> None:
        self._matrices, self._variance = lines[0].inducing_matrices, lines[0].variance
        with torch.no_grad():
            super().__init__(lines, precision, linear)

    @cached_property
    def evidence(self) -> Tensor:
        (gram, prior_root, cross), phi, precision = self._matrices, self._features[0][0], self.precision[:, 0]
        with torch.no_grad():
            value, (root, half) = super().evidence, (part[0] for part in self._factored)
            weights = lapack.solve_triangular(root.mT, half, upper=True)
            identity = torch.diag(weights.new_ones(len(weights)))
            learned = identity - lapack.cholesky_inverse(root)

            def unwhitened(x: Tensor) -> Tensor:
                return lapack.solve_triangular(prior_root, x, upper=False, left=False)

            # For M = I + Φᵀ precision Φ, the slope in Φ is residuals weightsᵀ + precision Φ (I - M⁻¹).
            residuals = self.linear - precision * (phi @ weights)
            by_cross = (phi @ unwhitened(learned)).mul_(precision).addmm_(residuals, unwhitened(weights.mT))
            by_gram = unwhitened(unwhitened(root @ root.mT - identity - learned + weights @ weights.mT).mT) / -2
        moved = cross.flatten() @ by_cross.flatten() + (gram * by_gram).sum() - precision[:, 0] @ self._variance / 2
        return value + (moved - moved.detach())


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
        half = lapack.solve_triangular(self._root, targets, upper=False)
        return half.square().sum() + 2 * self._root.diagonal().log().sum()

    @cached_property
    def evidence(self) -> Tensor:
        return self._evidence(self._deviance(self.noise, self.linear * self.noise[:, None]))

    def _evidence(self, deviance: Tensor) -> Tensor:
        return ((self.linear[:, 0].square() * self.noise).sum() + self.noise.log().sum() - deviance) / 2

    def _solve(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """C⁻¹ targets, diag(C⁻¹), and the deviance."""
        factor, scale = self.line.factor, self.line.scale.detach()
        if isinstance(factor, BandedFactor):
            weights, diagonal, deviance = factor.solved(self.noise / scale, targets / scale.sqrt())
            return weights / scale.sqrt(), diagonal / scale, deviance + len(targets) * scale.log()
        if not isinstance(factor, MarkovFactor):
            inverse = lapack.cholesky_inverse(self._root)
            return inverse @ targets, inverse.diagonal(), self._deviance(self.noise, targets)
        noise, targets = self.noise.detach().requires_grad_(), targets.detach().requires_grad_()
        with torch.enable_grad():
            deviance = self._deviance(noise, targets)
            by_noise, by_targets = torch.autograd.grad(deviance, [noise, targets])
        return by_targets / 2, by_noise + by_targets.square().sum(1) / 4, deviance.detach()

    def _smooth(self, weights: Tensor) -> Tensor:
        return self.line.scale * self.line.factor.apply(weights[None].contiguous())[0]

    def _weights(self, targets: Tensor) -> Tensor:
        if isinstance(self.line.factor, BandedFactor | MarkovFactor):
            return self._solve(targets)[0]
        return lapack.cholesky_solve(targets, self._root)

    def spread(self, weights: Tensor) -> Tensor:
        return self.line.scale.sqrt() * self.line.factor.root.multiply(weights)[:, None]

    def gathered(self, values: Tensor) -> Tensor:
        return self.line.scale.sqrt() * self.line.factor.root.transposed().multiply(values[:, 0])

    def damped(self, weights: Tensor) -> Tensor:
        return weights - self.gathered(self._weights(self.spread(weights)[:, 0])[:, None])

    def means(self, linears: Tensor) -> Tensor:
        return self._smooth(self._weights(linears[:, 0] * self.noise[:, None]))[:, None]

    def _moments(self) -> tuple[Tensor, Tensor]:
        weights, inverse, deviance = self._solve(self.linear * self.noise[:, None])
        vars(self).setdefault("evidence", self._evidence(deviance))
        return self._smooth(weights), (self.noise * (1 - self.noise * inverse)).clamp_min(0)[:, None, None]

    def deviations(self, count: int, source: torch.Generator | None) -> Tensor:
        shape = (len(self.noise), count)
        prior = self.spread(randn(shape, self.noise, source))[:, 0]
        weights = self._weights(prior + self.noise.sqrt()[:, None] * randn(shape, self.noise, source))
        return (prior - self._smooth(weights)).mT[..., None]
