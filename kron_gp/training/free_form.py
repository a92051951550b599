"""Letting the data correct a stationary covariance along short axes, and each site's noise.

A long record shows which sites really vary together: valley with valley, say, whatever the distance. Many sites
show in the same way which days, or which hours of the day, are alike.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.field import Field
from ..inference.gaussian import Gaussian
from ..inference.problem import WarmStart
from ..inference.targets import OnGrid
from ..kernels.learned import LearnedSiteKernel
from ..kernels.spans import on_axes
from ..likelihoods import ScaledNoise
from ..linalg import autodiff, lapack
from ..linalg.decompose import cholesky, generator
from ..models.grid_gp import GridGP

_NOISE_WORTH = 30.0  # observations, as a prior on each step of a site's noise
_MATRIX_WORTH = 1.5  # the same for a covariance, for each of its rows
_HASTE = 3.0  # how much less damping steps get where few are affordable
_LEAST_NOISE = 1e-8
_JITTER = 1e-9
_TOLERANCE = 1e-3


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


class CovarianceLearner:
    """Lets the data correct a kernel along short axes, and gives each point of the first axis its own noise.

    Each term gets a covariance of free form along those axes. The model is changed in place, and its other parameters
    are frozen.

    Args:
        model: an unbatched `GridGP` with a `ScaledNoise` and a constant mean, whose kernel is a sum of
            `KroneckerKernel`s.
        axes: the numbers of the axes to learn along. They should be short beside the others.
        seed: for the draws that stand in for the determinant.

    Raises:
        ValueError: for any other kind of model.
    """

    def __init__(self, model: GridGP, axes: Sequence[int], seed: int = 0) -> None:
        products = [leaf.summand.sources for leaf in on_axes(model.kernel, model.axes)[0]]
        plain = all(len(sources) == 1 and len(sources[0].factors) == len(model.axes) for sources in products)
        if not plain or not isinstance(model.likelihood, ScaledNoise) or model.y.dim() > len(model.axes):
            raise ValueError("CovarianceLearner needs a sum of KroneckerKernels, a ScaledNoise, and no batch.")
        self._model, self._source = model.requires_grad_(False), generator(model.y.device, seed)
        self._start: Tensor | None = None
        self._kernels, self._warm = [], WarmStart()
        for (product,) in products:
            for axis in axes:
                kernel = product.factors[axis] = LearnedSiteKernel(product.factors[axis], model.axes[axis])
                self._kernels.append((kernel, axis != axes[0]))
        shape = len(model.axes[0]), *[1] * (len(model.axes) - 1)
        model.likelihood.weights = model.likelihood.weights * model.y.new_ones(shape)
        self._tensors = [model.likelihood.weights, *(kernel.matrix for kernel, _ in self._kernels)]
        self.seconds = 0.0  # the planner's, so far

    @property
    def values(self) -> list[Tensor]:
        """The noise's weights, and then each learned matrix."""
        return [tensor.data for tensor in self._tensors]

    def restore(self, values: Sequence[Tensor]) -> None:
        """Go back to an earlier step.

        Args:
            values: what `values` was then.
        """
        for tensor, value in zip(self._tensors, values, strict=True):
            tensor.requires_grad_(False).data = value

    def _solved(self) -> tuple[Field, Tensor]:
        """The posterior with differentiable factors, and the data's C⁻¹ y."""
        for tensor in self._tensors:
            tensor.requires_grad_()
        with torch.enable_grad():
            (field,) = Gaussian(replace(self._model.as_problem(), tolerance=_TOLERANCE), self._warm).condition()
        self._start = field.planned.solver.solve(self._centred(), self._start, field.rough_tolerance())
        return field, self._start

    def _centred(self) -> Tensor:
        return (self._model.y - self._model.mean.constant).nan_to_num(0)[None]

    def _slopes(self, field: Field, sides: Tensor, solved: Tensor) -> Sequence[Tensor]:
        """Of -yᵀ C⁻¹ y, on average over the columns."""
        with torch.enable_grad():
            form = -autodiff.quadratic_form(field.planned.solver, sides, solved).mean()
            return torch.autograd.grad(form, self._tensors, retain_graph=True)

    @torch.no_grad()
    def steps(self, probes: int, effort: float = math.inf) -> Iterator[Tensor]:
        """Take steps of accelerated EM, for as long as you ask. Stopping early is what keeps it from overfitting.

        Args:
            probes: the draws in each step.
            effort: steps that cost over so many of the seconds of `plan()` are made longer. They get as far sooner, but
                leave a coarser choice.

        Yields:
            The posterior mean before each step.
        """
        haste = None
        while True:
            field, solved = self._solved()
            self.seconds += field.planned.solver.seconds(1 + probes)
            haste = haste or (_HASTE if self.seconds > effort else 1.0)
            yield OnGrid(field.prior, None).project(solved).view_as(self._model.y) + self._model.mean.constant
            # The determinant's slope is what the data's would be on average, so draws of them stand in for it.
            system, source = field.system, self._source
            draws = system.restrict(system.sample_prior(probes, source).add_(system.sample_noise(probes, source)))
            expected = self._slopes(field, draws, field.planned.solver.solve(draws, rtol=field.rough_tolerance()))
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
