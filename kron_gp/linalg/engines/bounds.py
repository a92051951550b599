"""The papers' log-determinants from eigenvalues alone. Both are cheap, differentiable and biased."""

import torch
from torch import Tensor

from .. import lapack
from ..kron import outer
from ..members import padded
from ..system import System, Term


def _largest_eigenvalues(term: Term, count: int) -> Tensor:
    # Gradients of eigenvalues, unlike those of eigenvectors, stay finite when eigenvalues repeat.
    spectra = [lapack.eigvalsh(factor.dense).clamp_min(0) for factor in term.factors]
    return _falling(padded(term.scale, 1) * outer(spectra))[..., :count]


def _falling(values: Tensor) -> Tensor:
    return values.sort(descending=True).values


def _precisions(system: System) -> Tensor:
    """Of the observed cells, ``(*batch, observed)``. They end in zeros for a member that has fewer."""
    noise = system.noise.reshape(*system.batch, -1)
    precisions = (noise if system.uniform or system.mask is None else noise.gather(-1, system.index)).reciprocal()
    if system.fewest == system.observed or not torch.is_tensor(system.counts):
        return precisions
    return precisions * (torch.arange(system.observed, device=system.device) < system.counts[:, None])


def nystrom(system: System) -> Tensor:
    """Σ log(N/M λ_i + σ²) over the N largest eigenvalues (Evans and Nair 2018).

    For a sum, the terms' sorted eigenvalues are added; per-cell noise enters by its mean precision.
    """
    eigenvalues = torch.stack([_largest_eigenvalues(term, system.observed) for term in system.terms]).sum(0)
    precisions = _precisions(system)
    weights = system.observed / system.cells * precisions.mean(-1, keepdim=True) * (precisions > 0)
    return system.noise_logdet() + torch.log1p(weights * eigenvalues).sum(-1)


def fiedler(system: System) -> Tensor:
    """An upper bound: log|I + W K| <= Σ log(1 + w_i λ_i), both sorted alike (Flaxman et al. 2015).

    For a sum it adds the terms' bounds, which holds since log|I + A + B| <= log|I + A| + log|I + B|.
    """
    weights = _precisions(system) if system.uniform else _falling(_precisions(system))
    bounds = [torch.log1p(weights * _largest_eigenvalues(term, system.observed)).sum(-1) for term in system.terms]
    return system.noise_logdet() + torch.stack(bounds).sum(0)
