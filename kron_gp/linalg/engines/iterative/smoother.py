"""A Matérn stand-in for a time kernel that has no state-space form, so that the smoother can precondition it."""

from functools import partial

import torch
from torch import Tensor

from ...factors.markov import MarkovFactor
from ...interface import Engine
from ...memory import Scratch
from ...process import Timeline, matern
from ...system import System, Term
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..kalman.method import kalman_method
from ..kalman.sites import SiteKalman
from ..traits import Traits
from .ignore_gaps import Preconditioner, preconditioned_method

_WINDOW = 128


class Surrogate(Preconditioner):
    """The exact solve of a nearby system."""

    single = False

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.logdet = engine.logdet().value

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        return out.copy_(self._engine.solve(r))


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


_CONDITION = 100  # typical of what a stand-in leaves
_MATCHING = 0.1 * cost.SECOND
_FLOAT64 = 1.6  # its steps cannot be float32


def _along(traits: Traits, axis: int) -> Method:
    smoother = kalman_method(traits, axis, assumed_states=2 * traits.terms)
    return preconditioned_method(
        traits,
        "kalman",
        partial(kalman_preconditioner, axis=axis),
        f"a Matérn stand-in along axis {axis} is solved exactly, whatever the gaps",
        condition=_CONDITION,
        step=_FLOAT64 * (traits.product + smoother.column),
        setup=smoother.setup + _MATCHING,
        shared=smoother.fixed,
        memory=smoother.memory,
    )


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise("kalman")
    if not traits.line_axes:
        raise ValueError('preconditioner="kalman" needs an axis with one coordinate, such as time.')
    return min((_along(traits, axis) for axis in traits.line_axes), key=Method.solve)


def _applies(traits: Traits) -> bool:
    return traits.positive and not traits.easy and bool(traits.line_axes) and not traits.markov_axes


CANDIDATE = Candidate("kalman", _method, _applies)
