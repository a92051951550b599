"""What the uncertainty of a linear mean's weights adds to a posterior, as in universal kriging.

With H the covariates on the training grid, the weights have the covariance A⁻¹ = (Hᵀ C⁻¹ H)⁻¹. Where the covariates
are h, the field gains the deviation (h - K* C⁻¹ H) δ for an error δ in the weights, beside its own.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..linalg import lapack
from ..linalg.decompose import strict_cholesky
from ..linalg.system import System

_REDUNDANT = 1e-12  # of the strongest mixture of the columns
_FEWEST_EVENTS = 0.25  # the information, in counts, under which a weight behind a link has no Gaussian posterior

Run = tuple[range, System, Callable[[Tensor], Tensor]]  # some batch members, their system, and C⁻¹ for it


class UncertainWeights:
    """The batch members share the weights. A mixture of them that the data do not determine is taken as it stands.

    design: H, ``(weights, members, *grid)``.
    runs: of all the members.
    prior_precision: of the weights, from any priors on them.
    linked: whether the field lies behind a log or logit link.
    """

    def __init__(self, design: Tensor, runs: Sequence[Run], prior_precision: Tensor, linked: bool) -> None:
        self._runs = runs
        own = [system.restrict(design[:, at.start : at.stop].flatten(0, 1).clone()) for at, system, _ in runs]
        mixtures = self._determined([x.detach() for x in own], prior_precision, linked)
        columns = [_mixed(mixtures, x) for x in own]
        solved = [solve(x) if len(x) else x for x, (_, _, solve) in zip(columns, runs, strict=True)]
        information = self._gram(columns, solved, len(mixtures)) + mixtures @ prior_precision @ mixtures.mT
        whitening = lapack.triangular_inverse(strict_cholesky((information + information.mT) / 2))
        self.directions = whitening @ mixtures  # each row is one standard deviation of an independent error
        self.solved = [_mixed(whitening, x) if len(x) else x for x in solved]  # C⁻¹ H for those, by run

    def _gram(self, left: Sequence[Tensor], right: Sequence[Tensor], count: int) -> Tensor:
        sides = zip(left, right, self._runs, strict=True)
        products = [s.total(a.reshape(count, -1) @ b.reshape(count, -1).mT) for a, b, (_, s, _) in sides if count]
        return sum(products, left[0].new_zeros(count, count))

    @torch.no_grad()
    def _determined(self, columns: Sequence[Tensor], prior_precision: Tensor, linked: bool) -> Tensor:
        """Independent mixtures of the weights, as rows."""
        count = len(prior_precision)
        weighted = [(s.each(x) / s.noise).view_as(x) for x, (_, s, _) in zip(columns, self._runs, strict=True)]
        gram = self._gram(columns, weighted, count) + prior_precision
        sizes = (
            torch.stack([x.reshape(count, -1).abs().amax(1) for x in columns]).amax(0)
            if linked
            else gram.diagonal().sqrt()
        )
        sizes = torch.where(sizes > 0, sizes, 1)
        values, vectors = lapack.eigh(gram / sizes / sizes[:, None])
        vectors = vectors * torch.where(vectors.sum(0) < 0, -1, 1)  # so that rounding does not flip a seeded draw
        kept = values > (_REDUNDANT * values[-1]).clamp_min(_FEWEST_EVENTS if linked else 0)
        return (vectors / sizes[:, None] / values.clamp_min(1e-300).sqrt()).mT[kept]

    def loadings(self, design: Tensor, projections: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        """What each independent error adds at some points, ``(errors, members, points)``.

        design: the covariates there, ``(weights, members, points)``.
        projections: K* for each run.
        """
        count, own = len(self.directions), torch.tensordot(self.directions, design, 1)
        pairs = zip(projections, self.solved, strict=True)
        return own - torch.cat([k(x).view(count, -1, design.shape[-1]) for k, x in pairs], 1) if count else own

    def skew(self) -> Tensor:
        """For a log link: the mean of each error, since a weight that is too high costs more than one too low."""
        count, total = len(self.directions), self.directions.new_zeros(len(self.directions))
        for solved, (_, system, _) in zip(self.solved if count else [], self._runs, strict=False):
            variance = (system.each(solved) * system.noise).reshape(count, -1).square().sum(0)
            total = total - solved.reshape(count, -1) @ variance / 2
        return total


def _mixed(mixtures: Tensor, columns: Tensor) -> Tensor:
    """Of ``(count * members, *grid)``, the count of them that `mixtures` has rows for."""
    return (
        (mixtures @ columns.reshape(mixtures.shape[1], -1)).view(-1, *columns.shape[1:])
        if len(mixtures)
        else columns[:0]
    )
