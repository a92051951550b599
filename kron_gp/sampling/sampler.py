"""One Gibbs sweep over the fields and the hyperparameters (Luttinen and Ilin 2012)."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ..inference import gaussian
from ..inference.problem import Prior
from ..kernels.axis import ExactAxis
from ..kernels.covariance import Covariance
from ..kernels.spans import on_axes
from ..likelihoods.gaussian import is_correlated, noise_variance
from ..linalg import autodiff
from ..linalg.decompose import randn
from ..linalg.errors import ConvergenceError
from ..linalg.factors.base import Factor
from ..linalg.members import BatchMember
from ..linalg.planning.planned import PlannedSystem
from ..linalg.planning.planner import Choice
from ..linalg.system import System, Term
from ..models.grid_gp import GridGP
from ..models.means import mean_values
from ..training.parameters import Parameters
from .prior import HyperPrior
from .slice_sampling import slice_step


class _WhitenedFields:
    """F_d = (L_1 ⊗ ... ⊗ L_k) G_d for fixed G_d. A move of one parameter refactors only the axis that it changes."""

    def __init__(self, model: GridGP, whitened: list[Tensor]) -> None:
        self.model, self.whitened, self.shape = model, whitened, model.y.shape
        self.axes = model.factor_spans().axes(model.axes)
        self._roots: dict[tuple[int, int], tuple[list[float], Factor]] = {}
        self._unscaled: dict[int, Tensor] = {}

    def each(self) -> list[Tensor]:
        """The fields at the present parameters."""
        member, like, fields = BatchMember(), self.axes[0], []
        for number, leaf in enumerate(on_axes(self.model.kernel, self.model.axes)[0]):
            for axis, (kernel, points) in enumerate(zip(leaf.factors, self.axes, strict=True)):
                state = [value for parameter in kernel.parameters() for value in parameter.flatten().tolist()]
                if (number, axis) not in self._roots or self._roots[number, axis][0] != state:
                    self._unscaled.pop(number, None)
                    self._roots[number, axis] = state, ExactAxis(kernel, member, square_roots=True).factor(points).root
            if number not in self._unscaled:
                roots = [self._roots[number, axis][1] for axis in range(len(self.axes))]
                self._unscaled[number] = Term(like.new_ones(()), roots).apply(self.whitened[number]).view(self.shape)
            fields.append(self._unscaled[number] * leaf.scale(member, like).sqrt())
        return fields


class Sampler:
    """Works on `model` in place. Its state is the parameter vector alone, since every sweep draws fields anew."""

    NO_DENSITY = "The hyperparameters start where the posterior has no density. Set them inside their priors."

    def __init__(self, model: GridGP, method: str) -> None:
        if is_correlated(model.likelihood):
            raise ValueError("gibbs needs noise that is independent between the outputs: a likelihood of rank 0.")
        self.model, self.parameters = model, Parameters(model)
        self.prior = HyperPrior(model, self.parameters) if self.parameters.size else None
        with torch.no_grad():
            prior, system = self.system()
        self._choice: Choice = prior.planned(system).choice
        exact = self._choice.exact_logdet
        if method == "collapsed" and not exact:
            raise ValueError('method="collapsed" needs an exact marginal likelihood; see model.plan(). Use "whitened".')
        self.collapsed = exact and method != "whitened"

    def system(self) -> tuple[Prior, System]:
        problem = self.model.as_problem()
        covariance = Covariance.of(problem.leaves, BatchMember(), problem.axes[0], square_roots=True)
        prior = Prior(covariance, problem.axes, problem.solver, problem.logdet)
        assert problem.noise is not None
        return prior, prior.system(problem.noise, problem.flat(problem.mask)[0])

    def residuals(self, system: System) -> Tensor:
        return gaussian.residuals(self.model.as_problem(), system, range(1))

    def _evidence(self) -> Tensor:
        # The method stays fixed, so that the planner cannot turn to an estimate half way through a chain.
        system = self.system()[1]
        planned, residuals = PlannedSystem(system, self._choice), self.residuals(system)
        engine = planned.likelihood_solver
        return -0.5 * (autodiff.quadratic_form(engine, residuals, engine.solve(residuals))[0] + planned.logdet())

    def _likelihood(self, fields: _WhitenedFields) -> Callable[[], Tensor]:
        model, gaps = self.model, self.model.y.isnan()

        def value() -> Tensor:
            noise = noise_variance(model.likelihood, gaps.shape, gaps.dim())
            fitted = reduce(Tensor.add_, fields.each()).add_(mean_values(model.mean, model.axes))
            misfit = fitted.sub_(model.y).square_().div_(noise)
            return -0.5 * misfit.add_(noise.log()).masked_fill_(gaps, 0).sum()

        return value

    @torch.no_grad()
    def _draw(self, source: torch.Generator) -> tuple[list[Term], list[Tensor]]:
        """Each term's root L_d and posterior draw G_d = Z_d + L_dᵀ α, all from one solve (11). No L_d is inverted."""
        prior, system = self.system()
        whitened = [randn((1, *system.shape), system.noise, source) for _ in system.terms]
        misfit = self.residuals(system).sub_(system.sample_noise(1, source))
        for term, white in zip(system.terms, whitened, strict=True):
            misfit -= term.root.apply(white)
        weights = prior.planned(system).solver.solve(system.restrict(misfit))
        del misfit
        roots = [term.root for term in system.terms]
        return roots, [
            white.add_(root.transposed().apply(weights)) for root, white in zip(roots, whitened, strict=True)
        ]

    def is_possible(self, vector: Tensor) -> bool:
        """Under the prior. It sets the parameters."""
        assert self.prior is not None
        self.parameters.set(vector)
        try:
            return bool(self.prior(vector).isfinite())
        except ValueError:
            return False

    def _update(
        self, likelihood: Callable[[], Tensor], vector: Tensor, directions: Tensor, source: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        def log_density(at: Tensor) -> float:
            assert self.prior is not None
            self.parameters.set(at)
            try:
                prior = self.prior(at)
            except ValueError:  # outside a prior's support
                return -math.inf
            try:
                value = float(prior + likelihood()) if prior.isfinite() else -math.inf
            except ConvergenceError:  # singular in float64
                return -math.inf
            return value if value < math.inf else -math.inf

        def uniform() -> float:
            return float(torch.rand((), generator=source, device=source.device, dtype=torch.float64))

        value, moves = log_density(vector), []
        if value == -math.inf:
            raise ValueError(self.NO_DENSITY)
        for direction in directions:
            move, value = slice_step(log_density, vector, value, direction, uniform)
            vector = vector + move * direction
            moves.append(move)
        self.parameters.set(vector)
        return vector, vector.new_tensor(moves)

    @torch.no_grad()
    def sweep(
        self, vector: Tensor, directions: Tensor, source: torch.Generator, keep: bool = True
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The new vector, its moves along `directions` and, if `keep`, each term's field drawn jointly with it."""
        moves = vector[:0]
        if self.prior is not None:
            self.parameters.set(vector)
        if self.prior is not None and len(directions):
            if self.collapsed:
                vector, moves = self._update(self._evidence, vector, directions, source)
            else:
                fields = _WhitenedFields(self.model, self._draw(source)[1])
                vector, moves = self._update(self._likelihood(fields), vector, directions, source)
                return vector, moves, fields.each() if keep else []
        if not keep:
            return vector, moves, []
        return (
            vector,
            moves,
            [root.apply(white).view(self.model.y.shape) for root, white in zip(*self._draw(source), strict=True)],
        )
