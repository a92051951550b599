"""The eigenvector preconditioner of Evans and Nair (2018)."""

from functools import partial

import torch
from torch import Tensor

from ... import lapack
from ...decompose import strict_cholesky
from ...members import as_columns, as_rows, gather, put
from ...memory import Scratch
from ...system import System
from .. import cost
from ..candidate import Candidate, Request
from ..cost import Method
from ..traits import Traits
from .ignore_gaps import Preconditioner, preconditioned_method
from .modes import Modes


class TopModes(Preconditioner):
    """The noise plus the `rank` strongest eigenmodes of any term: (3.7) of Evans and Nair, by Woodbury."""

    single = False  # Woodbury cancels as many digits as the strongest mode has over the noise

    def __init__(self, system: System, rank: int) -> None:
        self._precision, self._system = system.precision(), system
        self._modes = Modes(system, self._precision)
        self._chosen = self._modes.strengths(self._precision).topk(min(rank, self._modes.size)).indices
        inner = self._modes.gram(self._chosen, self._precision)
        inner.diagonal(dim1=-2, dim2=-1).add_(1)
        self._root = strict_cholesky(inner)
        self.logdet = 2 * self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + system.noise_logdet()

    def apply(self, r: Tensor, out: Tensor, scratch: Scratch) -> object:
        """W (r - Φ (I + Φᵀ W Φ)⁻¹ Φᵀ W r), with W the noise precision."""
        c = scratch.take("coefficients", (len(r), self._modes.size), r)
        each, batch = self._system.each, self._system.batch
        torch.mul(each(r), self._precision, out=each(out))
        self._modes.project(out, c, scratch)
        solved = as_rows(lapack.cholesky_solve(as_columns(gather(c, self._chosen), batch), self._root))
        self._modes.expand(put(c.zero_(), self._chosen, solved), out, scratch)
        return each(torch.sub(r, out, out=out)).mul_(self._precision)


_DEFAULT_RANK = 2000
_LEFT_OVER = 0.75  # the power of the signal-to-noise ratio that stays in the condition number


def _method(traits: Traits, request: Request) -> Method:
    traits.require_noise("eigen")
    rank = request.rank or min(_DEFAULT_RANK, traits.observed)
    return preconditioned_method(
        traits,
        f"eigen, rank {rank}",
        partial(TopModes, rank=rank),
        "the strongest eigenmodes are solved exactly",
        condition=1 + sum(traits.strengths) ** _LEFT_OVER,
        step=2 * (traits.product + 2 * traits.terms * traits.dense_product),  # doubled, since it is all float64
        setup=traits.terms * traits.decomposition + 2 * cost.factorisation(rank),
        shared=traits.rates.read * rank**2,
        memory=2 * traits.dense_bytes + cost.MATRIX * rank**2,
    )


CANDIDATE = Candidate("eigen", _method)
