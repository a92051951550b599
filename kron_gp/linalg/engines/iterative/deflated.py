"""Whitened CG for many sites with short, smooth records that have long gaps, such as unfinished learning curves.

In the eigenmodes the complete grid's matrix D is diagonal, and the gaps take information away from it. A smooth
record loses much only in a few directions for each site. With Z holding those, the preconditioner is D - Zᵀ Z, which
Woodbury's identity inverts through S = I - Z D⁻¹ Zᵀ. It is fill-gaps on a few numbers for each site.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ... import deadline, lapack, memory
from ...cg import Krylov
from ...decompose import strict_cholesky
from ...interface import Limits
from ...memory import Precisions
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..direct.eigen import NEGLIGIBLE
from ..traits import Traits
from .base import cg_method
from .modes import Modes
from .whitened import Whitened

LABEL = "deflated"
_LONGEST_RECORD, _FEWEST_SITES = 128, 128
_LOSS = 4.0  # a direction is kept if the gaps leave it this many times the noise's variance
_POOLING = 10.0  # times a site's own variance, since the patterns that many sites share are stronger
_WEAK = 0.1  # a mode of the record is left out if no pattern in space lifts it to this share of the noise
_MOST_DIRECTIONS = 8192
_SAMPLE = 48  # sites that stand for all in the plan
_ASSEMBLY_PASSES = 3


def _losses(system: System, axis: int, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of `gaps` ``(sites, steps)``: the covariance that its own data leave there, over the noise.

    Returns its eigenvalues ``(sites, steps)`` and eigenvectors ``(sites, steps, steps)``.
    """
    term, noise = system.terms[0], system.noise.detach()
    prior = term.factors[axis].dense.detach()
    prior = prior * (_POOLING * term.mean_variance / prior.diagonal().mean() / noise)
    patterns, which = gaps.unique(dim=0, return_inverse=True)
    missing, seen = patterns.to(prior.dtype)[:, None], (~patterns).to(prior.dtype)[:, None]
    root = strict_cholesky(prior * seen * seen.mT + torch.diag(torch.ones_like(prior[0])))
    half = lapack.solve_triangular(root, prior * seen.mT, upper=False)
    values, vectors = lapack.eigh((prior - half.mT @ half) * missing * missing.mT)
    return values[which], vectors[which]


def _gaps(system: System, axis: int) -> Tensor:
    assert system.gaps is not None
    return system.gaps.movedim(axis, 1)


@dataclass
class _Directions:
    sites: Tensor  # (directions,)
    loadings: Tensor  # on the record's strong modes, (directions, modes)
    root: Tensor  # of S


class Deflated(Whitened):
    """For one term on two axes, with one noise variance. The records lie along `axis`."""

    preconditioner = LABEL
    _weakest = NEGLIGIBLE  # the loadings need every mode in space

    def __init__(self, system: System, limits: Limits, axis: int) -> None:
        super().__init__(system, limits, rank=0, columns=1, speckled=False)
        self._axis, self._single = axis, False  # S cancels as many digits as the field has over the noise

    @cached_property
    def _everywhere(self) -> Tensor:
        return self.system.noise.detach().reciprocal().expand(self.system.shape).contiguous()

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.system, self._everywhere)

    @cached_property
    def _diagonal(self) -> Precisions:
        return Precisions(self.modes.strengths(self._everywhere).add_(1))

    def _by_axis(self, c: Tensor) -> Tensor:
        """Coefficients as a view ``(columns, modes in space, modes of the record)``."""
        return c.view(-1, *(matrix.shape[1] for matrix in self.modes.matrices)).movedim(1 + self._axis, 2)

    @cached_property
    def _directions(self) -> _Directions:
        system, diagonal = self.system, self._by_axis(self._diagonal.value)[0]
        space, record = self.modes.matrices[1 - self._axis], self.modes.matrices[self._axis]
        values, vectors = _losses(system, self._axis, _gaps(system, self._axis))
        count = min(int(memory.count(values > _LOSS)), _MOST_DIRECTIONS)
        chosen = values.flatten().topk(count).indices.sort().values
        sites, strong = chosen // values.shape[1], int(memory.count(diagonal[0] > 1 + _WEAK))
        loadings = vectors.mT.flatten(0, 1)[chosen] @ record[:, :strong] * system.noise.detach().rsqrt()
        schur = torch.diag(loadings.new_ones(count))
        for mode, loading in enumerate(loadings.mT):
            deadline.check()
            between = (space / diagonal[:, mode]) @ space.mT
            for rows in memory.chunks(count, count, memory.working_set(system.device, 2**17)):
                left = slice(0, rows.stop)  # the lower half will do
                entries = (between[sites[rows]] * loading[rows, None]).gather(
                    1, sites[left].expand(len(sites[rows]), -1)
                )
                schur[rows, left].addcmul_(entries, loading[left], value=-1)
        return _Directions(sites, loadings, strict_cholesky(schur))

    def _problem(self) -> Krylov:
        krylov, space, found = super()._problem(), self.modes.matrices[1 - self._axis], self._directions
        diagonal, strong = self._diagonal.value, found.loadings.shape[1]

        def precondition(r: Tensor, out: Tensor) -> None:
            """D⁻¹ r + D⁻¹ Zᵀ S⁻¹ Z D⁻¹ r."""
            scaled = self._by_axis(torch.div(r, diagonal, out=out))[..., :strong]
            at_sites = (space @ scaled.transpose(0, 1).flatten(1)).view(len(space), len(r), strong)
            solved = lapack.cholesky_solve((at_sites[found.sites] * found.loadings[:, None]).sum(2), found.root)
            at_sites.zero_().index_add_(0, found.sites, solved[..., None] * found.loadings[:, None])
            back = (space.mT @ at_sites.flatten(1)).view(space.shape[1], len(r), strong).transpose(0, 1)
            scaled.addcdiv_(back, self._by_axis(diagonal)[..., :strong])

        krylov.precondition = precondition
        return krylov

    @cached_property
    def _known_logdet(self) -> Tensor:
        of_gaps = 2 * self._directions.root.diagonal().log().sum()
        return self._diagonal.value.log().sum() + self.system.noise_logdet() + of_gaps


def _can_run(traits: Traits) -> bool:
    plain = traits.simple and traits.positive and traits.decomposable and not traits.system.batch
    return plain and traits.axes == 2 and traits.gaps > 0 and min(traits.system.shape) <= _LONGEST_RECORD


def _method(traits: Traits, request: Request) -> Method:
    if not _can_run(traits):
        raise ValueError(
            f'preconditioner="{LABEL}" needs one unbatched term with one noise variance, on two axes with gaps, '
            f"of which one has at most {_LONGEST_RECORD} points."
        )
    system, rates = traits.system, traits.rates
    steps, sites = sorted(system.shape)
    axis = system.shape.index(steps)
    losses = _losses(system, axis, _gaps(system, axis)[:: max(sites // _SAMPLE, 1)])[0]
    share = sites / len(losses)
    ranked = losses.flatten().sort(descending=True).values
    count = min(int(memory.count(ranked > _LOSS)), int(_MOST_DIRECTIONS / share))
    record, directions = system.terms[0].factors[axis].spectrum[0], round(count * share)
    strong = int(memory.count(record / record[0] * traits.strengths[0] > _WEAK))
    assembly = strong * (2 * sites**3 + _ASSEMBLY_PASSES * rates.sweep * directions**2 / 2)
    return cg_method(
        traits,
        "IgnoreGaps",
        LABEL,
        partial(Deflated, axis=axis),
        f"the gaps along axis {axis} hide only about {directions / sites:.1f} numbers of each record",
        condition=1 + _LOSS + float(ranked[count]),
        step=(2 * traits.dense_product + 4 * (strong * sites**2 + directions**2)) / rates.single,
        setup=traits.decomposition
        + assembly
        + cost.factorisation(directions)
        + sites * rates.eigendecomposition(steps) / 4,
        shared=rates.read * directions**2,
        memory=2 * traits.dense_bytes + cost.DOUBLE * (3 * directions**2 + 2 * sites * steps**2),
    )


def _applies(traits: Traits) -> bool:
    return _can_run(traits) and not traits.scattered and max(traits.system.shape) >= _FEWEST_SITES


CANDIDATE = Candidate(LABEL, _method, _applies)
