"""The errors of loadings and factors taken together, which the variational posterior takes apart.

Near the mean W and X the field moves by J(δW, δX) = δW Xᵀ + W δXᵀ. That model is linear, so its posterior is Gaussian.
In white weights, with the priors' root L and the noise's precision Λ, its precision is A = I + Lᵀ Jᵀ Λ J L.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..kernels.rows import extended
from ..linalg import lapack, memory
from ..linalg.cg import Krylov
from ..linalg.decompose import generator, randn, strict_cholesky
from .regression import Line, Regression

_EXACT_WEIGHTS, _EXACT_WORK = 5000, 1e9  # weights, and weights times cells, up to which A is factorised
_DRAWS, _DRAWS_WORK = (32, 256), 2e8  # the fewest and the most; and draws times cells
_ACCURACY = 0.03  # of a draw, in A's norm
_PINNED = 1e8  # the precision, over the prior's, with which new points see the training points' errors

Errors = Sequence[Tensor]  # δW and δX, each (columns, points, components)


def field_errors(errors: Errors, means: Sequence[Tensor], scattered: bool = False) -> Tensor:
    """J(δW, δX); if `scattered`, for each site with its own time alone."""
    if scattered:
        return (errors[0] * means[1] + means[0] * errors[1]).sum(2)
    return (errors[0] @ means[1].mT).baddbmm_(means[0].expand_as(errors[0]), errors[1].mT)


class Coupling:
    """`means` are W and X on the training points."""

    def __init__(self, model: Any, means: Sequence[Tensor]) -> None:
        self._means, self._precision = means, model.noise_precision()
        self._blocks: list[tuple[int, list[int], Regression]] = []
        self._lines: list[dict[int, Line]] = []
        for number, (side, points) in enumerate(zip((model.space, model.time), model.sites_and_times(), strict=True)):
            self._lines.append({n: side.components[n].line(points) for n in model.active.nonzero()[:, 0].tolist()})
            for block in side.blocks(model.active):
                other, precision = means[1 - number][:, block], self._precision.mT if number else self._precision
                curvature = (precision @ (other[:, :, None] * other[:, None]).flatten(1)).unflatten(1, (len(block), -1))
                regression = Regression.of([self._lines[-1][n] for n in block], curvature, 0 * curvature[..., 0])
                self._blocks.append((number, block, regression))
        self._sizes = [regression.size for *_, regression in self._blocks]
        self.size = sum(self._sizes)
        self.exact = self.size <= _EXACT_WEIGHTS and self.size * self._precision.numel() <= _EXACT_WORK

    def _errors(self, weights: Tensor) -> Errors:
        errors = [mean.new_zeros(len(weights), *mean.shape) for mean in self._means]
        for (side, block, regression), part in zip(self._blocks, weights.split(self._sizes, 1), strict=True):
            errors[side][..., block] = regression.spread(part.mT).permute(2, 0, 1)
        return errors

    def _back(self, values: Tensor) -> Errors:
        """Jᵀ values, for ``(columns, sites, times)``."""
        return values @ self._means[1], values.mT @ self._means[0]

    def _gathered(self, parts: Sequence[Errors]) -> Tensor:
        slopes = [torch.cat(side).permute(1, 2, 0) for side in zip(*parts, strict=True)]
        return torch.cat([regression.gathered(slopes[side][:, block]) for side, block, regression in self._blocks]).mT

    def _chunks(self, count: int) -> list[slice]:
        return memory.chunks(count, self._precision.numel(), memory.working_set(self._precision.device, 2**22))

    def _apply(self, weights: Tensor) -> Tensor:
        errors = self._errors(weights)
        moves = (field_errors([x[chunk] for x in errors], self._means) for chunk in self._chunks(len(weights)))
        return weights + self._gathered([self._back(move.mul_(self._precision)) for move in moves])

    def _damped(self, weights: Tensor) -> Tensor:
        parts = zip(self._blocks, weights.split(self._sizes, 1), strict=True)
        return torch.cat([regression.damped(part.mT) for (*_, regression), part in parts]).mT

    @cached_property
    def _root(self) -> Tensor:
        """Rows whose outer products add up to A⁻¹."""
        identity = torch.diag(self._precision.new_ones(self.size))
        return lapack.solve_triangular(strict_cholesky(self._apply(identity)), identity, upper=False)

    def draws(self, count: int, source: torch.Generator | None) -> Errors:
        white = randn((count, self.size), self._precision, source)
        if self.exact:
            return self._errors(white @ self._root)
        root = self._precision.sqrt()
        noises = (randn((c.stop - c.start, *root.shape), root, source).mul_(root) for c in self._chunks(count))
        white += self._gathered([self._back(noise) for noise in noises])  # so it is drawn from N(0, A)
        krylov = Krylov(lambda x, out: out.copy_(self._apply(x)), lambda x, out: out.copy_(self._damped(x)), 5000)
        krylov.single = False
        # Most weights are the prior's alone and solved at once, so the goal counts only those that the data inform.
        informed = 1 - float((self._damped(probe := white[:2].sign()) * probe).mean())
        return self._errors(krylov.reduce(white, _ACCURACY * max(informed, 1e-4) ** 0.5))

    @cached_property
    def directions(self) -> Errors:
        """Errors whose outer products add up to the covariance: exactly if `exact`, else as draws."""
        if self.exact:
            return self._errors(self._root)
        count = min(max(int(_DRAWS_WORK / self._precision.numel()), _DRAWS[0]), _DRAWS[1])
        return [x / count**0.5 for x in self.draws(count, generator(self._precision.device, 1))]

    def carried(
        self, side: int, errors: Tensor, at: Tensor, source: torch.Generator | None = None, drawn: bool = False
    ) -> tuple[Tensor, Tensor]:
        """One side's `errors` kriged to the points `at`, and the variance that they leave open there.

        If `drawn`, that variance is added to them as joint draws.
        """
        moved = errors.new_zeros(len(errors), len(at), errors.shape[2])
        left = errors.new_zeros(moved.shape[1:])
        for number, line in self._lines[side].items():
            if at is line.points and not (drawn and line.inducing is not None):
                moved[..., number], left[:, number] = errors[..., number], line.remainder
                continue
            precision = _PINNED / line.variance.clamp_min(1e-200)[:, None, None]
            pinned, linears = Regression.of([line], precision, 0 * precision[..., 0]), errors[..., number].mT[:, None]
            for chunk in [slice(None)] if drawn else memory.chunks(len(at), 1, max(len(line.points), 1024)):
                union, place = extended(line.points, at[chunk])
                whole, padding = pinned.extended(union), (0, 0, 0, 0, 0, len(union) - len(linears))
                moved[:, chunk, number] = whole.means(torch.nn.functional.pad(precision * linears, padding))[
                    place, 0
                ].mT
                if drawn:
                    moved[..., number] += whole.deviations(len(errors), source)[:, place, 0]
                else:
                    left[chunk, number] = whole.marginals().covariance[place, 0, 0]
        return moved, left
