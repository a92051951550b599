"""Where a factor analysis starts."""

import copy
import math
import warnings
from typing import cast

import torch
from torch import Tensor

from ..linalg.decompose import generator, randn
from ..linalg.errors import ConvergenceError
from ..models.grid_gp import GridGP
from ..models.posterior import FieldPosterior
from ..training.fit import fit
from ..training.initial import Profile, initialise, is_default, profile, start_at, start_kernel
from .model import GPFA
from .side import Moments
from .trials import end_to_end

_SPARSE = 0.3  # the share of observed cells below which an SVD of the data alone misleads
_CHEAP = 0.2  # planner seconds for one likelihood
_GUIDE_STEPS = 8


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


def _guided_patterns(centred: Tensor, guide: GridGP, by_term: bool) -> tuple[Tensor, Tensor]:
    """Each term's own leading pattern; or those of the filled data, each given to the term that holds most of it."""
    terms = cast(FieldPosterior, guide.predict()).term_means.flatten(1, -2)
    if by_term:
        across, along = zip(*(_leading_patterns(term, 1) for term in terms), strict=True)
        return torch.cat(across, 1), torch.cat(along, 1)
    loadings, factors = _leading_patterns(torch.where(centred.isnan(), terms.sum(0), centred), len(terms))
    shares, order = torch.einsum("mk,dmn,nk->kd", loadings, terms, factors), list[int]()
    for row in shares.tolist():
        order.append(max((term for term in range(len(terms)) if term not in order), key=row.__getitem__))
    back = sorted(range(len(terms)), key=order.__getitem__)
    return loadings[:, back], factors[:, back]


def _leading_patterns(centred: Tensor, count: int) -> tuple[Tensor, Tensor]:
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


def start(model: GPFA, guide: GridGP | None = None, by_term: bool = False) -> tuple[Moments, Moments]:
    """Loadings and factors, from the `guide` if there is one. Hyperparameters at their defaults start from them."""
    sites, times = model.sites_and_times()
    start_at(model.mean, "raw_constant", float(model.y.nanmean()))
    centred = (model.y.double() - model.mean.constant).flatten(0, -2)
    variance = float(centred.square().nanmean()) or 1.0
    loadings, factors = model.space.empty_moments(sites), model.time.empty_moments(times)
    loadings.mean, factors.mean = (
        _leading_patterns(centred, len(model.kernel)) if guide is None else _guided_patterns(centred, guide, by_term)
    )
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
