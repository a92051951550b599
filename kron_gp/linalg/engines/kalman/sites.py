"""The exact Kalman engine: every site has its own states, and the terms' states are stacked."""

from functools import cached_property

import torch
from torch import Tensor

from ... import lapack
from ...interface import Gradients
from ...process import stacked
from ...scan import scan
from .base import space_matrix
from .recursions import FilterState, Gain, Kalman

_SHRINK_BY = 8  # sites leave the state in groups, since each departure copies the covariance
_UNDERFLOW = 1e-12  # products of smaller covariances would be subnormal in float32, which is slow
_VANISHED = 1e-9  # a smaller transition has no slope above the rounding of the trace


def _last_seen(observed: Tensor) -> Tensor:
    steps = torch.arange(1, len(observed) + 1, dtype=torch.int32, device=observed.device)
    return (observed * steps[:, None]).amax(0)


def sites_needed(observed: Tensor) -> Tensor:
    """How many sites are still to be observed, at each step of ``(steps, sites)``."""
    leaving = torch.bincount(_last_seen(observed), minlength=len(observed) + 1)
    return observed.shape[1] - leaving.cumsum(0)[:-1]


class SiteKalman(Kalman):
    """A step with m of n sites observed costs about m (n s)².

    A site leaves the state after its last observation. The process is reversible, so time runs in whichever
    direction empties the state sooner: backwards, for a network that grew.
    """

    def _arrange(self) -> None:
        with torch.enable_grad():
            self.process = stacked([timeline.process for timeline in self.timelines])
        self.states, self._diagonal = self.process.size, self.process.diagonal
        observed = self.observed_by_time()
        self.site_order = torch.arange(self.sites, device=self.system.device)
        self.active = [self.sites] * self.length
        if not self.whole:
            forwards, backwards = ((o.sum(1) * sites_needed(o) ** 2).sum() for o in (observed, observed.flip(0)))
            if backwards < forwards:
                self.order, observed = self.order.flip(0), observed.flip(0)
            self.site_order = torch.argsort(_last_seen(observed), descending=True, stable=True)
            self.active = ((sites_needed(observed) // _SHRINK_BY + 1) * _SHRINK_BY).clamp_max(self.sites).tolist()
        self._schedule(observed, self.site_order)
        self._outputs = torch.tensor(self.process.outputs, device=self.system.device)
        self._rows = (torch.cat(self.seen)[:, None] * self.states + self._outputs).flatten()
        self.rows = self._rows.split([count * len(self._outputs) for count in self.counts])

    def _transition(self, lags: Tensor) -> Tensor:
        return self.process.transition(lags)[:, None]

    @cached_property
    def _cross(self) -> Tensor:
        """The stationary covariance of each site's value with the state, ``(sites, state)``."""
        with torch.enable_grad():
            by_term = []
            for term, timeline in zip(self.system.terms, self.timelines, strict=True):
                space = space_matrix(term, self.axis)[self.site_order][:, self.site_order]
                by_term.append(
                    ((space + space.mT) / 2)[..., None] * (timeline.process.stationary @ timeline.process.readout)
                )
            return torch.cat(by_term, -1).flatten(1)

    @cached_property
    def _prior(self) -> Tensor:
        """`_cross` as the steps use it."""
        cross = self._cross.detach()
        return cross.to(self.dtype).masked_fill(cross.abs() < _UNDERFLOW * cross.amax(), 0) if self.rough else cross

    @property
    def _inputs(self) -> list[Tensor]:
        return [self._cross]

    def _read(self, x: Tensor, rows: Tensor) -> Tensor:
        """H x."""
        picked = x.index_select(0, rows)
        return picked if len(self._outputs) == 1 else picked.view(-1, len(self._outputs), x.shape[1]).sum(1)

    def _repeated(self, x: Tensor) -> Tensor:
        """The rows that Hᵀ x adds to a step's state rows."""
        count = len(self._outputs)
        return x if count == 1 else x[:, None].expand(-1, count, -1).flatten(0, 1)

    def _gain(self, step: int, known: Tensor) -> tuple[Gain, Tensor]:
        """L Lᵀ = H P Hᵀ + R, ``(m, m)``, and W = L⁻¹ H P, ``(m, state)``."""
        rows = self.rows[step]
        shared = self._prior.index_select(0, self.seen[step])[:, : len(known)] - self._read(known, rows)
        shared = shared.mT.contiguous()  # column-major, which the triangular solve takes without a copy
        innovation = self._read(shared, rows)
        innovation.diagonal().add_(self.noises[step])
        root, failed = torch.linalg.cholesky_ex(innovation)
        if self.rough:  # a product is three times as fast as a triangular solve, and loses a digit
            whitened = self._arena.take(len(root), len(known), known)
            return Gain(root, torch.mm(lapack.triangular_inverse(root), shared.mT, out=whitened)), failed
        return Gain(root, lapack.solve_triangular(root, shared.mT, upper=False)), failed

    def _innovate(self, step: int, gain: Gain, mean: Tensor, y: Tensor) -> Tensor:
        """v = L⁻¹ (y - H mean), and mean += Wᵀ v."""
        white = lapack.solve_triangular(gain.root, y - self._read(mean, self.rows[step]), upper=False)
        mean.addmm_(gain.whitened.mT, white)
        return white

    def _misfit(self, step: int, gain: Gain, innovation: Tensor) -> Tensor:
        return innovation.square().sum(0)

    def _smooth(self, step: int, gain: Gain, adjoint: Tensor, innovation: Tensor) -> Tensor:
        left = torch.addmm(innovation, gain.whitened, adjoint, alpha=-1)
        solved = lapack.solve_triangular(gain.root.mT, left, upper=True)
        adjoint.index_add_(0, self.rows[step], self._repeated(solved))
        return solved

    def _retreat(self, step: int, gain: Gain, sensitivity: Tensor) -> tuple[Tensor, Tensor]:
        """Add the step to N; return the diagonal of its block of C⁻¹, and -Zᵀ."""
        rows = self.rows[step]
        inverse, mixed, block = self._update_terms(gain, sensitivity)
        change = mixed.index_add_(0, rows, self._repeated(block.mT.contiguous()), alpha=-0.5).neg_() @ inverse
        transposed = change.mT.contiguous()
        sensitivity.index_add_(0, rows, self._repeated(transposed))
        count = len(self._outputs)
        sensitivity.scatter_add_(
            1, rows.expand(len(change), -1), change if count == 1 else self._repeated(transposed).mT
        )
        return block.mul_(inverse).sum(0), transposed

    def _scalar_adjoint(self) -> tuple[Tensor, Gradients]:
        """With one state for each site, ∂log|C| / ∂a = -2 tr(N known) / a needs no replay of `known`.

        Scaling the noise, the prior and `known` together scales the covariance of all that is still to be observed,
        so the three slopes add up to the number of those observations, and the other two are at hand.
        """
        cross = self._prior
        by_cross, sensitivity = torch.zeros_like(cross), cross.new_zeros(0, 0)
        diagonals, slopes = [], cross.new_zeros(self.length)
        for step, gain in self._gains(backwards=True):
            if missing := self.active[step] - len(sensitivity):
                sensitivity = torch.nn.functional.pad(sensitivity, (0, missing, 0, missing))
            if gain is not None:
                diagonal, mixed = self._retreat(step, gain, sensitivity)
                by_cross[:, : mixed.shape[1]].index_add_(0, self.seen[step], mixed, alpha=2)
                by_prior = mixed.mul_(cross[:, : mixed.shape[1]].index_select(0, self.seen[step])).sum()
                slopes[step] = 2 * by_prior + diagonal @ self.noises[step] - self.counts[step]
                diagonals.append(diagonal)
            sensitivity.mul_(self._transitions[step][0].square())
        self._collect_by_transition(slopes)
        return torch.cat(diagonals[::-1]), [by_cross]

    def _collect_by_transition(self, slopes: Tensor) -> None:
        """`slopes` holds each step's own share of tr(N known)."""
        # Nothing is known before the first step, so they add up to zero. What they do add up to is rounding's drift.
        counts = slopes.new_tensor(self.counts).double()
        slopes = slopes.double() - counts * (slopes.double().sum() / counts.sum())
        table, which = self._steps[0].detach(), torch.tensor(self._steps[1], device=slopes.device)
        # Not by cumsum, which has no deterministic form on CUDA.
        to_come = scan(torch.ones_like(slopes).view(-1, 1, 1), slopes.flip(0).view(-1, 1, 1)).flatten().flip(0)
        traces = table.new_zeros(len(table)).index_add_(0, which, to_come).view_as(table)
        assert self._by_transition is not None
        self._by_transition += torch.where(table.abs() > _VANISHED, -2 * traces / table, 0)

    def _adjoint(self) -> tuple[Tensor, Gradients]:
        if self.states == 1:
            return self._scalar_adjoint()
        by_cross, diagonals = torch.zeros_like(self._prior), []
        for step, gain, _, sensitivity in self._backward():
            if gain is not None:
                diagonal, mixed = self._retreat(step, gain, sensitivity)
                by_cross[:, : mixed.shape[1]].index_add_(0, self.seen[step], mixed, alpha=2)
                diagonals.append(diagonal)
        return torch.cat(diagonals[::-1]), [by_cross]

    def _all_rows(self, sites: slice = slice(None)) -> Tensor:
        return (self.site_order[sites, None] * self.states + self._outputs).flatten()

    def smoothed(self, sites: slice = slice(None)) -> Tensor:
        """The explained variance diag(H (known + P N P) Hᵀ) at `sites`."""
        rows, cross, explained = self._all_rows(sites), self._cross.detach()[sites], []
        for step, gain, known, sensitivity in self._backward():
            removed = self._read(known, rows)
            left = cross - removed
            filtered = removed.gather(1, rows.view(len(left), -1)).sum(1)
            explained.append(filtered + (left @ sensitivity).mul_(left).sum(1))
            if gain is not None:
                self._retreat(step, gain, sensitivity)
        return torch.stack(explained[::-1])[torch.argsort(self.order)]

    def marginals(self, state: FilterState, lags: Tensor) -> tuple[Tensor, Tensor]:
        ahead = self.process.readout @ self.process.transition(lags)
        blocks = state.known.view(self.sites, self.states, self.sites, self.states).diagonal(dim1=0, dim2=2)
        mean = torch.einsum("ls,nsc->lnc", ahead, state.mean.view(self.sites, self.states, -1))
        return mean, torch.einsum("ls,stn,lt->ln", ahead, blocks, ahead)[..., None]
