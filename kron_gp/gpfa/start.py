"""Where a factor analysis starts."""

import copy
import math
import warnings
from typing import cast

import torch
from torch import Tensor

from ..kernels import evaluation
from ..linalg import lapack
from ..linalg.decompose import generator, randn
from ..linalg.errors import ConvergenceError
from ..models.field_posterior import FieldPosterior
from ..models.grid_gp import GridGP
from ..training.fit import fit
from ..training.initial import initialise
from ..training.kernel_starts import Profile, is_default, profile, start_at, start_kernel
from .model import GPFA
from .side import Moments
from .trials import end_to_end

_SPARSE = 0.3  # the share of observed cells below which an SVD of the data alone misleads
_CHEAP = 0.2  # planner seconds for one likelihood
_GUIDE_STEPS = 8

Patterns = tuple[Tensor, Tensor]  # the means of the loadings and of the factors, a column for each component


def guide_for(model: GPFA) -> GridGP | None:
    """For small, sparse data: the GP with the same covariance, which has no local optima in the field."""
    if model.trials or (~model.y.isnan()).double().mean() > _SPARSE:
        return None
    terms = copy.deepcopy(list(model.kernel))
    guide = GridGP(model.axes, model.y.double(), sum(terms[1:], terms[0]))
    initialise(guide)
    try:
        if guide.plan().seconds > _CHEAP:
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fit stopped")
            if fit(guide, max_iter=_GUIDE_STEPS, tolerance=0.5, progress=False).status == "interrupted":
                raise KeyboardInterrupt
    except (MemoryError, ConvergenceError):  # the factor analysis itself needs neither that memory nor that solve
        return None
    return guide


def _centred(model: GPFA) -> Tensor:
    start_at(model.mean, "raw_constant", float(model.y.nanmean()))
    return (model.y.double() - model.mean.constant).flatten(0, -2)


def guided_patterns(model: GPFA, guide: GridGP) -> list[Patterns]:
    """Each term's own leading pattern; and those of the filled data, shared out by the terms and by smoothness."""
    centred, terms = _centred(model), cast(FieldPosterior, guide.predict()).term_means.flatten(1, -2)
    across, along = zip(*(_leading_patterns(term, 1) for term in terms), strict=True)
    loadings, factors = _leading_patterns(torch.where(centred.isnan(), terms.sum(0), centred), len(terms))
    shares, order = torch.einsum("mk,dmn,nk->kd", loadings, terms, factors), list[int]()
    for row in shares.tolist():
        order.append(max((term for term in range(len(terms)) if term not in order), key=row.__getitem__))
    back = sorted(range(len(terms)), key=order.__getitem__)
    by_term, by_share = (torch.cat(across, 1), torch.cat(along, 1)), (loadings[:, back], factors[:, back])
    return [by_term, by_share, by_smoothness(model, loadings, factors)]


def by_smoothness(model: GPFA, loadings: Tensor, factors: Tensor) -> Patterns:
    """The same product, rotated so that the factors and their steps are both uncorrelated (slow feature analysis).

    An SVD mixes slow signals with fast ones, and sweeps hardly unmix them: each mixture needs a short lengthscale,
    which sparse data cannot pay for, until one is lost. The smoothest factor goes to the smoothest kernel.
    """
    order = model.axes[-1][:, 0].argsort()
    times, steps = model.axes[-1][order], factors[order].diff(dim=0)
    power, frame = lapack.eigh(factors.mT @ factors / len(factors))
    size = power.clamp_min(1e-12).sqrt()
    steps = steps @ frame / size
    turn = lapack.eigh(steps.mT @ steps)[1]
    memory = [
        evaluation.pairs(kernel, times[1:], times[:-1]).sum() / evaluation.pairs(kernel, times, times).sum()
        for kernel in (term.base_kernel.factors[-1] for term in model.kernel)
    ]
    turn = turn[:, torch.stack(memory).argsort(descending=True, stable=True).argsort()]
    return loadings @ (frame * size) @ turn, factors @ (frame / size) @ turn


def _leading_patterns(centred: Tensor, count: int) -> Patterns:
    """Loadings and unit-power factors, from a few rounds of filling the gaps with a shrunken SVD."""
    gaps, filled = centred.isnan(), centred.nan_to_num(0)
    basis = randn((centred.shape[1], min(count + 5, *centred.shape)), centred, generator(centred.device))
    estimate = filled / (1 - gaps.double().mean())
    for _ in range(12):
        left = torch.linalg.qr(estimate @ basis).Q
        turn, values, basis = torch.linalg.svd(left.mT @ estimate, full_matrices=False)
        left, basis = (left @ turn)[:, :count], basis.mT
        kept = (values[:count] - values[-1] * (len(values) > count)).clamp_min(0)
        estimate = torch.where(gaps, left * kept @ basis[:, :count].mT, filled)
    missing, root = (0, count - left.shape[1]), math.sqrt(len(basis))
    loadings = torch.nn.functional.pad(left * values[:count] / root, missing)
    return loadings, torch.nn.functional.pad(basis[:, :count] * root, missing)


def start(model: GPFA, patterns: Patterns | None = None) -> tuple[Moments, Moments]:
    """Loadings and factors, by default the data's leading ones. Hyperparameters at their defaults start from them."""
    (sites, times), centred = model.sites_and_times(), _centred(model)
    variance = float(centred.square().nanmean()) or 1.0
    loadings, factors = model.space.empty_moments(sites), model.time.empty_moments(times)
    loadings.mean, factors.mean = map(torch.clone, patterns or _leading_patterns(centred, len(model.kernel)))
    seen, line = ~centred.isnan(), end_to_end(times) if model.trials else times
    for term, pattern, series in zip(model.kernel, loadings.mean.mT, factors.mean.mT, strict=True):
        start_at(term, "raw_outputscale", max(float(pattern.square().mean()), 1e-3 * variance))
        across = pattern.masked_fill(~seen.any(1), torch.nan).view(*model.y.shape[:-1], 1)
        for axis, kernel in enumerate(term.base_kernel.factors[:-1]):
            start_kernel(kernel, profile(across, model.axes, axis))
        start_kernel(term.base_kernel.factors[-1], Profile(line, series.masked_fill(~seen.any(0), torch.nan)[:, None]))
    residuals = model.residuals(loadings, factors)
    # An SVD overfits sparse data, so the noise starts no lower than this; too little would lock that fit in.
    left = max(float(residuals.square().nanmean()), 0.05 * variance)
    unset = is_default(model.likelihood, "raw_noise")
    start_at(model.likelihood, "raw_noise", left / float(model.likelihood.weights.nanmedian()))
    if model.short_scale is not None:
        model.short_scale.y = residuals * math.sqrt(left / (float(residuals.square().nanmean()) or left))
        initialise(model.short_scale)
        if unset:
            model.likelihood.noise = model.likelihood.noise / 2
    return loadings, factors
