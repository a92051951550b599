"""A Matérn stand-in for a time kernel that has no state-space form, so that the smoother can precondition it."""

import torch
from torch import Tensor

from .blocked import MarkovFactor
from .engines.kalman_sites import SiteKalman
from .preconditioners import Preconditioner, Surrogate
from .process import Timeline, matern
from .system import System, Term

_WINDOW = 128


def _stand_in(term: Term, axis: int, noise: Tensor) -> Timeline:
    """The Matérn process whose ratio to the factor has the most even eigenvalues, on a window of times."""
    factor = term.factors[axis]
    if factor.timeline is not None:
        return factor.timeline
    assert factor.times is not None
    window = torch.argsort(factor.times)[:_WINDOW]
    times, block = factor.times[window], factor.dense.detach()[window][:, window]
    lags, variance = (times[:, None] - times).flatten(), block.diagonal().mean()
    identity = torch.eye(len(times), dtype=times.dtype, device=times.device)
    # Time frequencies that even the strongest pattern in space leaves under the noise need not match.
    floor = (noise * factor.largest / term.largest).clamp_min(1e-10 * variance) * identity
    spacing = ((times[-1] - times[0]) / len(times)).clamp_min(1e-300)
    candidates = [matern(nu, spacing * 1.5**power).scaled(variance) for nu in (0.5, 1.5) for power in range(-3, 24)]
    roots = torch.linalg.cholesky(torch.stack([c.covariance(lags).view_as(block) for c in candidates]) + floor)
    traces = torch.cholesky_solve((block + floor).expand_as(roots), roots).diagonal(dim1=1, dim2=2).mean(1)
    divergence = traces + 2 * roots.diagonal(dim1=1, dim2=2).log().mean(1)
    return Timeline(candidates[int(divergence.argmin())], factor.times)


def kalman_preconditioner(system: System, axis: int) -> Preconditioner:
    noise = system.noise.detach()
    terms = []
    for term in system.terms:
        factors = list(term.factors)
        factors[axis] = MarkovFactor(_stand_in(term, axis, noise.mean()))
        terms.append(Term(term.scale, factors))
    return Surrogate(SiteKalman(System(terms, noise, system.mask), axis))
