"""A Matérn stand-in for a time kernel that has no state-space form, so that the smoother can precondition it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ... import lapack
from ...decompose import strict_cholesky
from ...factors.markov import MarkovFactor
from ...interface import Engine, Limits
from ...members import padded
from ...memory import Scratch
from ...process import Timeline, matern
from ...system import System, Term
from ..candidate import Candidate, Request
from ..cost import Method
from ..kalman.method import kalman_methods
from ..traits import Traits
from .ignore_gaps import Preconditioner, preconditioned_method

_WINDOW, _SMOOTHNESSES = 128, (0.5, 1.5)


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
    times, block = factor.times[window], factor.dense.detach()[..., window, :][..., window]
    lags, which = torch.unique((times[:, None] - times).abs(), return_inverse=True)
    variance = block.diagonal(dim1=-2, dim2=-1).mean(-1)
    identity = torch.eye(len(times), dtype=times.dtype, device=times.device)
    # Time frequencies that even the strongest pattern in space leaves under the noise need not match.
    floor = noise * factor.largest / term.largest
    floor = padded((floor if factor.batch else floor.mean()).maximum(1e-10 * variance), 2) * identity
    spacing = ((times[-1] - times[0]) / len(times)).clamp_min(1e-300)
    lengthscales = spacing * 1.5 ** torch.arange(-3, 24, dtype=times.dtype, device=times.device)
    divergences = []
    for nu in _SMOOTHNESSES:
        shapes = matern(nu, lengthscales).covariance(lags)[:, which]
        roots = strict_cholesky(padded(variance, 3) * shapes + floor[..., None, :, :])
        ratios = lapack.cholesky_solve((block + floor)[..., None, :, :].expand_as(roots), roots)
        divergences.append((ratios.diagonal(dim1=-2, dim2=-1) + 2 * roots.diagonal(dim1=-2, dim2=-1).log()).mean(-1))
    least, best = torch.stack(divergences).min(-1)
    chosen = int(least.view(len(least), -1).sum(1).argmin())  # members share a smoothness, and so a size of state
    return Timeline(matern(_SMOOTHNESSES[chosen], lengthscales[best[chosen]]).scaled(variance), factor.times)


def kalman_preconditioner(system: System, axis: int, smoother: Method) -> Preconditioner:
    noise = system.noise.detach()
    terms = []
    for term in system.terms:
        factors = list(term.factors)
        factors[axis] = MarkovFactor(_stand_in(term, axis, noise.reshape(*system.batch, -1).mean(-1)))
        terms.append(Term(term.scale, factors))
    return Surrogate(smoother.build(System(terms, noise, system.mask), Limits()))


_CONDITION, _TYPICAL_STEPS = 100, 60  # typical of what a stand-in leaves
_MATCHING = 2e9
_FLOAT64 = 1.6  # its steps cannot be float32


def _along(traits: Traits, axis: int) -> Method:
    offered = kalman_methods(traits, axis, assumed_states=2 * traits.terms)
    smoothers = [method for method in offered if traits.fits(method.memory)] or offered[:1]
    smoother = min(smoothers, key=lambda method: method.setup + _TYPICAL_STEPS * (method.fixed + method.column))
    method = preconditioned_method(
        traits,
        "kalman",
        partial(kalman_preconditioner, axis=axis, smoother=smoother),
        f"a Matérn stand-in along axis {axis} is solved exactly, whatever the gaps",
        condition=_CONDITION,
        step=_FLOAT64 * (traits.product + smoother.column),
        setup=smoother.setup + _MATCHING,
        shared=smoother.fixed,
        memory=smoother.memory,
    )
    return replace(method, batched=smoother.batched)


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise("kalman")
    if not traits.line_axes:
        raise ValueError('preconditioner="kalman" needs an axis with one coordinate, such as time.')
    return min((_along(traits, axis) for axis in traits.line_axes), key=Method.solve)


def _applies(traits: Traits) -> bool:
    return traits.positive and not traits.easy and bool(traits.line_axes) and not traits.markov_axes


CANDIDATE = Candidate("kalman", _method, _applies)
