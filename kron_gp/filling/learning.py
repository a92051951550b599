"""Letting the data correct a stationary covariance along short axes, and each site's noise.

A long record shows which sites really vary together: valley with valley, say, whatever the distance. Many sites
show in the same way which days, or which hours of the day, are alike.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..inference.field import Field
from ..inference.gaussian import Gaussian
from ..inference.targets import OnGrid
from ..kernels.covariance import leaves
from ..kernels.learned import LearnedSiteKernel
from ..linalg import autodiff, lapack
from ..linalg.decompose import cholesky
from ..models.grid_gp import GridGP
from .solving import rough_tolerance, seconds_spent, with_fallback

_NOISE_WORTH = 30.0  # observations, as a prior on each step of a site's noise
_MATRIX_WORTH = 1.5  # the same for a covariance, for each of its rows
_HASTE = 3.0  # how much less damping steps get where few are affordable
_LEAST_NOISE = 1e-8
_JITTER = 1e-9


def _function(matrix: Tensor, power: float) -> Tensor:
    values, vectors = lapack.eigh((matrix + matrix.mT) / 2)
    return vectors * values.clamp_min(1e-12) ** power @ vectors.mT


def rescaled(matrix: Tensor, seen: Tensor, expected: Tensor, worth: float, keep_scale: bool = False) -> Tensor:
    """One step for a covariance K whose log likelihood has the gradient (seen - expected) / 2.

    With K = R Rᵀ and both taken to R's frame, the minorise-maximise step of Zhou et al. (2019) is K = R Γ Rᵀ, where
    Γ expected Γ = seen. Γ² goes twice as far, which is about Fisher scoring. `worth` damps it like that many
    observations that agree with K.
    """
    root = cholesky(matrix)
    prior = worth * torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    seen, expected = root.mT @ seen @ root, root.mT @ expected @ root
    if keep_scale:
        seen = seen * expected.trace() / seen.trace().clamp_min(1e-300)
    half, inverse = _function(expected + prior, 0.5), _function(expected + prior, -0.5)
    moved = root @ inverse @ _function(half @ (seen + prior) @ half, 0.5) @ inverse
    result = moved @ moved.mT
    return result + torch.diag(_JITTER * result.diagonal())


class Learner:
    """Gives every term of `model` a free covariance along `axes`, and every point of its first axis its own noise."""

    def __init__(self, model: GridGP, axes: Sequence[int], source: torch.Generator) -> None:
        self._model, self._source = model.requires_grad_(False), source
        self._start: Tensor | None = None
        self._kernels = []
        for leaf in leaves(model.kernel):
            for axis in axes:
                kernel = leaf.kernel.factors[axis] = LearnedSiteKernel(leaf.kernel.factors[axis], model.axes[axis])
                self._kernels.append((kernel, axis != axes[0]))
        shape = len(model.axes[0]), *[1] * (len(model.axes) - 1)
        model.likelihood.weights = model.likelihood.weights * model.y.new_ones(shape)
        self._tensors = [model.likelihood.weights, *(kernel.matrix for kernel, _ in self._kernels)]
        self.seconds = 0.0  # the planner's, so far

    @property
    def values(self) -> list[Tensor]:
        return [tensor.data for tensor in self._tensors]

    def restore(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self._tensors, values, strict=True):
            tensor.requires_grad_(False).data = value

    def _solved(self) -> tuple[Field, Tensor]:
        """The posterior with differentiable factors, and the data's C⁻¹ y."""
        for tensor in self._tensors:
            tensor.requires_grad_()
        with torch.enable_grad():
            (field,) = Gaussian(self._model.as_problem()).condition()
        self._start = field.planned.solver.solve(self._centred(), self._start, rough_tolerance(field))
        return field, self._start

    def _centred(self) -> Tensor:
        return (self._model.y - self._model.mean.constant).nan_to_num(0)[None]

    def _slopes(self, field: Field, sides: Tensor, solved: Tensor) -> Sequence[Tensor]:
        """Of -yᵀ C⁻¹ y, on average over the columns."""
        with torch.enable_grad():
            form = -autodiff.quadratic_form(field.planned.solver, sides, solved).mean()
            return torch.autograd.grad(form, self._tensors, retain_graph=True)

    @torch.no_grad()
    def steps(self, probes: int, dear: float = math.inf) -> Iterator[Tensor]:
        """Yields the posterior mean, and then takes a step. Stopping early is what keeps it from overfitting.

        Steps that cost over `dear` planner seconds are longer: they get as far sooner, but leave a coarser choice.
        """
        haste = None
        while True:
            field, solved = with_fallback(self._model, self._solved)
            self.seconds += seconds_spent(field, 1 + probes)
            haste = haste or (_HASTE if self.seconds > dear else 1.0)
            yield OnGrid(field.prior, None).project(solved).view_as(self._model.y) + self._model.mean.constant
            # The determinant's slope is what the data's would be on average, so draws of them stand in for it.
            system, source = field.system, self._source
            draws = system.restrict(system.sample_prior(probes, source).add_(system.sample_noise(probes, source)))
            expected = self._slopes(field, draws, field.planned.solver.solve(draws, rtol=rough_tolerance(field)))
            seen = self._slopes(field, self._centred(), solved)
            del field, system
            weights, *matrices = self.values
            ratio = (seen[0] * weights + _NOISE_WORTH) / (expected[0] * weights + _NOISE_WORTH)
            moved = [(weights * ratio.clamp(0.1, 4)).clamp_min(_LEAST_NOISE / self._model.likelihood.noise.min())]
            for matrix, (_, later), *slopes in zip(matrices, self._kernels, seen[1:], expected[1:], strict=True):
                moved.append(
                    rescaled(matrix, slopes[0], slopes[1], _MATRIX_WORTH / haste * len(matrix), keep_scale=later)
                )
            self.restore(moved)
