"""A quicker filter for the commonest case: one state for each site, and one noise variance r > 0."""

from functools import cached_property

import torch
from torch import Tensor

from ... import lapack
from ...interface import Gradients
from ...system import System
from .recursions import Gain
from .sites import SiteKalman


class SweptKalman(SiteKalman):
    """A site's state is its value, so an update is Beaton's sweep of the covariance P on the observed sites o.

    With S = P_oo + r I and the other sites u, the new P_oo is r I - r² S⁻¹ and P_uo is r P_uo S⁻¹, and only P_uu
    takes a product. The first cancels digits where r is huge, which is harmless only if all cells share that r.

    It carries P itself in place of `known`. A gain's `whitened` holds the observed columns of I - P Hᵀ S⁻¹ H:
    B = [r S⁻¹; -P_uo S⁻¹], with its rows in the sites' order. Its `root` holds only the diagonal.
    """

    def on(self, system: System, axis: int) -> SiteKalman:
        return SiteKalman(system, axis, self.budget, whole=True)

    @cached_property
    def _unseen(self) -> tuple[Tensor, ...]:
        """The sites in each step's state that it does not observe."""
        places = torch.arange(self.sites, device=self.system.device)
        present = places < places.new_tensor(self.active)[:, None]
        sites = (present & ~self.observed_by_time()[:, self.site_order]).nonzero()[:, 1]
        return sites.split([size - count for size, count in zip(self.active, self.counts, strict=True)])

    @cached_property
    def _decays(self) -> list[float]:
        """The squared transition into each step."""
        squares = self._steps[0].detach().flatten().square().tolist()
        return [squares[which] for which in self._steps[1]]

    @cached_property
    def _noise(self) -> float:
        return float(self.system.noise.detach())

    @cached_property
    def _identity(self) -> Tensor:
        return torch.diag(self._prior.new_ones(max(self.counts)))

    def _initial(self) -> Tensor:
        return self._prior

    def _predict(self, step: int, known: Tensor) -> Tensor:
        size = self.active[step]
        return torch.lerp(self._prior[:size, :size], known[:size, :size], self._decays[step])

    def _gain(self, step: int, known: Tensor) -> tuple[Gain, Tensor]:
        """It also updates the covariance, in place."""
        seen, unseen, noise = self.seen[step], self._unseen[step], self._noise
        columns = torch.gather(
            known, 1, seen.expand(len(known), -1), out=self._arena.take(len(known), len(seen), known)
        )
        innovation = columns.index_select(0, seen)
        innovation.diagonal().add_(noise)
        root, failed = torch.linalg.cholesky_ex(innovation.mT)
        inverse = lapack.triangular_inverse(root, self._identity[: len(seen), : len(seen)])
        half = columns.index_select(0, unseen) @ inverse.mT
        regression = (half @ inverse).neg_()
        columns.index_copy_(0, seen, (inverse.mT @ inverse).mul_(noise)).index_copy_(0, unseen, regression)
        rest = known.index_select(0, unseen).scatter_add_(1, unseen.expand(len(unseen), -1), (half @ half.mT).neg_())
        known.index_copy_(0, unseen, rest.scatter_(1, seen.expand(len(unseen), -1), regression.mul_(-noise)))
        own = torch.mul(columns.mT, -noise, out=known.new_empty(len(seen), len(known)))
        known.index_copy_(0, seen, own.scatter_add_(1, seen[:, None], self.noises[step][:, None]))
        return Gain(root.diagonal().clone(), columns), failed

    @staticmethod
    def _pivots(gain: Gain) -> Tensor:
        return gain.root

    @staticmethod
    def _absorb(known: Tensor, gain: Gain) -> None:
        """`_gain` has done it."""

    def _innovate(self, step: int, gain: Gain, mean: Tensor, y: Tensor) -> Tensor:
        """For the error e, mean += Hᵀ e - B e. Returns S⁻¹ e."""
        seen = self.seen[step]
        moved = gain.whitened @ (y - mean.index_select(0, seen))
        mean.index_copy_(0, seen, y).sub_(moved)
        return moved.index_select(0, seen).div_(self._noise)

    def _smooth(self, step: int, gain: Gain, adjoint: Tensor, innovation: Tensor) -> Tensor:
        own = torch.addmm(innovation, gain.whitened.mT, adjoint)
        solved = own - adjoint.index_select(0, self.seen[step])
        adjoint.index_copy_(0, self.seen[step], own)
        return solved

    def _adjoint(self) -> tuple[Tensor, Gradients]:
        """A step replaces the observed rows and columns of N: by Bᵀ N, and by Bᵀ N B + S⁻¹ where they cross.

        Of diag(C⁻¹) it gives only each step's sum.
        """
        cross = self._prior
        by_cross, sensitivity = torch.zeros_like(cross), cross.new_zeros(0, 0)
        diagonals, by_scale = cross.new_zeros(2, self.length)
        for step, gain in self._gains(backwards=True):
            size, seen, decay = self.active[step], self.seen[step], self._decays[step] if step else 0
            if missing := size - len(sensitivity):
                sensitivity = torch.nn.functional.pad(sensitivity, (0, missing, 0, missing))
                prior, slope = cross[:size, :size].flatten(), by_cross[:size, :size]
            if gain is not None:
                rows = gain.whitened.mT @ sensitivity
                corner = gain.whitened.index_select(0, seen).addmm_(rows, gain.whitened, beta=1 / self._noise)
                own = torch.add(sensitivity.diagonal()[seen], rows.gather(1, seen[:, None])[:, 0], alpha=-2)
                diagonals[step] = own.add_(corner.diagonal()).sum()
                rows.scatter_(1, seen.expand(len(seen), -1), corner)
                sensitivity.index_copy_(0, seen, rows).scatter_(1, seen.expand(size, -1), rows.mT)
            by_scale[step] = sensitivity.flatten() @ prior
            slope.add_(sensitivity, alpha=1 - decay)
            sensitivity.mul_(decay)
        by_scale[:-1] -= by_scale[1:] * cross.new_tensor(self._decays[1:])
        self._collect_by_transition(by_scale + self._noise * diagonals - cross.new_tensor(self.counts))
        return diagonals, [by_cross]
