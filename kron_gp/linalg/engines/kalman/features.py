"""The Kalman engine for low-rank space: inducing points, or eigenfunctions of the Laplacian.

The state holds one copy of a term's process for each of its features, and sites read it through them.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ... import lapack
from ...factors.base import Factor, LowRankFactor
from ...interface import Gradients
from ...kron import kron
from ...system import Term
from .recursions import FilterState, Gain, Kalman


def _features(factor: Factor) -> Tensor:
    assert isinstance(factor, LowRankFactor)
    return factor.features


class FeatureKalman(Kalman):
    """A step with m observed sites and a state of size S costs m S² + S³: linear in the sites."""

    def _arrange(self) -> None:
        self.states = max(timeline.process.size for timeline in self.timelines)
        self._ranks = [
            math.prod(_features(factor).shape[1] for other, factor in enumerate(term.factors) if other != self.axis)
            for term in self.system.terms
        ]
        self.active = [sum(self._ranks)] * self.length
        self._schedule(self.observed_by_time())

    def _per_feature(self, blocks: Sequence[Tensor]) -> Tensor:
        """Each term's ``(..., s_d, s_d)``, padded to s and repeated for its features."""
        padded = [torch.nn.functional.pad(block, (0, self.states - block.shape[-1]) * 2) for block in blocks]
        repeats = torch.tensor(self._ranks, device=self.system.device)
        return torch.stack(padded, -3).repeat_interleave(repeats, -3, output_size=self.active[0])

    def _transition(self, lags: Tensor) -> Tensor:
        return self._per_feature([timeline.process.transition(lags) for timeline in self.timelines])

    def _loadings(self, terms: Sequence[Term]) -> Tensor:
        """``(sites, state)``."""
        by_term = []
        for term, timeline in zip(terms, self.timelines, strict=True):
            space = [_features(factor) for other, factor in enumerate(term.factors) if other != self.axis]
            readout = torch.nn.functional.pad(timeline.process.readout, (0, self.states - timeline.process.size))
            by_term.append(kron([term.scale.sqrt().reshape(1, 1), *space, readout[None]]))
        return torch.cat(by_term, 1)

    @cached_property
    def _inputs(self) -> list[Tensor]:
        with torch.enable_grad():
            blocks = self._per_feature([timeline.process.stationary for timeline in self.timelines])
            return [self._loadings(self.system.terms), torch.block_diag(*blocks)]

    def _observed(self, step: int) -> Tensor:
        return self._inputs[0].detach()[self.seen[step]]

    def _gain(self, step: int, known: Tensor) -> tuple[Gain, Tensor]:
        """With D = R^(-1/2) H: L Lᵀ = I + D P Dᵀ and W = L⁻¹ D P. The extras are D and the filtered covariance."""
        design = self._observed(step) * self.noises[step].rsqrt()[:, None]
        if len(design) > len(known):
            # Information form: S pseudo-observations of unit noise carry all that the m real ones do.
            information = design.mT @ design
            information.diagonal().add_(1e-14 * information.diagonal().max() + 1e-300)
            design, unusable = torch.linalg.cholesky_ex(information, upper=True)
        else:
            unusable = 0
        covariance = self._inputs[1].detach() - known
        shared = design @ covariance
        innovation = shared @ design.mT
        innovation.diagonal().add_(1)
        root, failed = torch.linalg.cholesky_ex(innovation)
        whitened = lapack.solve_triangular(root, shared, upper=False)
        return Gain(root, whitened, (design, covariance.addmm_(whitened.mT, whitened, alpha=-1))), failed + unusable

    def _absorb(self, known: Tensor, gain: Gain) -> None:  # type: ignore[override]
        torch.sub(self._inputs[1].detach(), gain.extra[1], out=known)

    def _logdet(self) -> Tensor:
        return self._filtered[2] + self.system.noise_logdet()

    def _innovate(self, step: int, gain: Gain, mean: Tensor, y: Tensor) -> Tensor:
        """mean += P Hᵀ R⁻¹ (y - H mean), with P filtered. Returns the old and new residuals, ``(2, m, columns)``."""
        loadings, noise = self._observed(step), self.noises[step][:, None]
        before = y - loadings @ mean
        mean.addmm_(gain.extra[1], loadings.mT @ (before / noise))
        return torch.stack([before, y - loadings @ mean])

    def _misfit(self, step: int, gain: Gain, innovation: Tensor) -> Tensor:
        return (innovation.prod(0) / self.noises[step][:, None]).sum(0)

    def _smooth(self, step: int, gain: Gain, adjoint: Tensor, innovation: Tensor) -> Tensor:
        loadings = self._observed(step)
        solved = (innovation[1] - loadings @ (gain.extra[1] @ adjoint)) / self.noises[step][:, None]
        adjoint.addmm_(loadings.mT, solved)
        return solved

    def _retreat(self, gain: Gain, sensitivity: Tensor) -> Tensor:
        """Add the step to N, and return what was added."""
        inverse, mixed, block = self._update_terms(gain, sensitivity)
        design = gain.extra[0]
        half = torch.addmm(mixed, design.mT, block.mT, beta=-1, alpha=0.5) @ inverse @ design
        added = half + half.mT
        sensitivity += added
        return added

    def _adjoint(self) -> tuple[Tensor, Gradients]:
        by_loadings, by_stationary = (torch.zeros_like(tensor) for tensor in self._inputs)
        diagonals = []
        for step, gain, _, sensitivity in self._backward():
            if gain is None:
                continue
            loadings, precision, filtered = self._observed(step), self.noises[step].reciprocal(), gain.extra[1]
            if len(loadings) > len(filtered):
                smoothed = loadings @ (filtered - filtered @ sensitivity @ filtered)
            else:
                smoothed = loadings @ filtered
                smoothed = smoothed - smoothed @ sensitivity @ filtered
            by_loadings.index_add_(0, self.seen[step], smoothed * precision[:, None], alpha=2)
            diagonals.append(precision - (smoothed * loadings).sum(1) * precision.square())
            by_stationary += self._retreat(gain, sensitivity)
        return torch.cat(diagonals[::-1]), [by_loadings, by_stationary]

    def marginals(self, state: FilterState, lags: Tensor) -> tuple[Tensor, Tensor]:
        loadings, means, explained = self._inputs[0].detach(), [], []
        for a in self._transition(lags):
            means.append(loadings @ self._advance(a, state.mean))
            explained.append((loadings @ self._sandwich(a, state.known) * loadings).sum(1, keepdim=True))
        return torch.stack(means), torch.stack(explained)

    def explained(self, cross: Sequence[Term]) -> Tensor:
        """`cross` has this system's times, and any sites."""
        loadings, stationary, explained = self._loadings(cross).detach(), self._inputs[1].detach(), []
        for _, gain, known, sensitivity in self._backward():
            filtered = stationary - known
            removed = torch.addmm(known, filtered @ sensitivity, filtered)
            explained.append((loadings @ removed).mul_(loadings).sum(1))
            if gain is not None:
                self._retreat(gain, sensitivity)
        return self.to_grid(torch.stack(explained[::-1])[..., None], cross[0].shape)[0]
