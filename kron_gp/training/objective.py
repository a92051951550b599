"""What `fit` maximises, with its gradient and its average-information curvature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from torch import Tensor

from ..inference.evidence import approximation, evidence
from ..inference.field import Field
from ..inference.gaussian import Gaussian
from ..inference.problem import Pose, Problem, WarmStart
from ..likelihoods.gaussian import OutputNoise
from ..linalg import lapack, memory
from ..linalg.engines.direct.eigen import Eigen
from ..linalg.errors import ConvergenceError
from ..linalg.planning.reports import Diagnostics
from ..linalg.system import System, apply_terms
from . import eigenbasis
from .parameters import Parameters, log_prior

_NUDGE = 1e-6
_CURVATURE_RTOL = 1e-2
_REDUNDANT = 1e-10  # about the square of the error in the sensitivities


@dataclass
class Point:
    vector: Tensor
    value: float
    error: float  # the value's standard error
    graph: Tensor | None
    fields: list[Any]  # what the curvature needs of the evaluation
    gradient: Tensor | None = None


def finite(total: Tensor) -> float:
    """The objective's value as a number, unless it is NaN or infinite."""
    if not math.isfinite(value := float(total.detach())):
        raise ConvergenceError(f"The log marginal likelihood plus priors is {value}.")
    return value


class Objective:
    """The log marginal likelihood plus the log priors. Probes are fixed, and solves start from the last ones.

    Vectors of parameters, gradients and curvatures are on the CPU, wherever the model is.
    """

    pilot_tolerance = 1.0  # nats, where it only stands in for another objective

    def __init__(self, model: Any, pose: Pose | None = None) -> None:
        """`pose` gives the problem that the parameters of `model` make; by default the model's own."""
        self.model, self.warm, self.evaluations = model, WarmStart(kept={}), 0
        self._pose, self._sharding = pose or model.as_problem, getattr(model, "sharding", None)
        self.parameters = Parameters(model, sharding=self._sharding, on_host=True)
        self.diagnostics: Diagnostics | None = None  # of the latest evaluation

    def problem(self) -> Problem:
        """At the present parameters."""
        return self._pose(self.warm)

    @cached_property
    @torch.no_grad()
    def factors(self) -> list[tuple[Kernel, Tensor]]:
        """Each factor of each term, with its axis."""
        problem = self.problem()
        by_leaf = [(leaf.factors, problem.axes if leaf.own is None else leaf.own.axes) for leaf in problem.leaves]
        return [pair for factors, axes in by_leaf for pair in zip(factors, axes, strict=False)]

    def _agreed(self, values: Tensor) -> Tensor:
        """Those of the first rank, since ranks on unlike processors round differently."""
        sharding = self._sharding
        return values if sharding is None else sharding.agreed(values.to(sharding.device)).cpu()

    def evaluate(self, vector: Tensor) -> Point:
        vector = self._agreed(vector)
        self.parameters.set(vector)
        self.evaluations += 1
        found = evidence(self.problem(), self.warm)
        prior, fields, self.diagnostics = log_prior(self.model), found.fields, found.diagnostics
        total = found.values.sum() if prior is None else found.values.sum() + prior
        error = sum((len(field.members) * field.planned.logdet_error / 2) ** 2 for field in fields) ** 0.5
        return Point(vector, finite(total), error, total, fields)

    def gradient(self, point: Point) -> Tensor:
        """Call it before evaluating elsewhere."""
        if point.gradient is None:
            assert point.graph is not None
            point.gradient, point.graph = self.parameters.gradient(point.graph), None
            if not point.gradient.isfinite().all():
                raise ConvergenceError("The gradient of the log marginal likelihood is not finite.")
        return point.gradient

    def nudges(self, vector: Tensor) -> Iterator[float]:
        """For finite differences: sets `vector` with each entry moved in turn, and yields the move's size."""
        sizes = _NUDGE * torch.where(self.parameters.logarithmic, 1, vector.abs().clamp_min(1))
        settings = self.parameters.set_each(torch.cat([vector + torch.diag(sizes), vector[None]]))
        for size in sizes.tolist():
            next(settings)
            yield size
        next(settings)

    def _probe(self, fields: list[Field]) -> tuple[list[Tensor], Tensor, Tensor | None]:
        """At the present parameters: C α for each field's fixed α, the prior mean, and other log likelihoods."""
        problem = self.problem()
        if problem.is_gaussian:
            gaussian = Gaussian(problem)
            return (
                [gaussian.system(f.members).apply(f.weights) for f in fields],
                problem.flat(problem.mean),
                problem.rest,
            )
        assert self.warm.mode is not None
        products = [
            field.system.restrict(apply_terms(problem.prior(field.members).terms, field.weights)) for field in fields
        ]
        return products, problem.flat(problem.mean), approximation(problem, self.warm).log_likelihoods(self.warm.mode)

    @torch.no_grad()
    def _sensitivities(self, point: Point) -> tuple[list[list[Tensor]], Tensor]:
        """For each field and parameter, dC α / √2 + d mean; and the information of a likelihood's own parameters."""
        fields = point.fields
        products, mean, likelihoods = self._probe(fields)
        mean = mean.clone()  # it may be a view of a parameter
        columns: list[list[Tensor]] = [[] for _ in fields]
        likelihood_information = mean.new_zeros(len(point.vector))
        for number, size in enumerate(self.nudges(point.vector)):
            new_products, new_mean, new_likelihoods = self._probe(fields)
            for field, column, old, new in zip(fields, columns, products, new_products, strict=True):
                own = slice(field.members.start, field.members.stop)
                shift = field.system.restrict(new_mean[own] - mean[own])
                column.append((new.sub_(old).mul_(0.5**0.5).add_(shift) / size).float())
            if likelihoods is not None and new_likelihoods is not None:
                likelihood_information[number] = ((new_likelihoods - likelihoods) / size).square().sum()
        return columns, likelihood_information

    def _moves(self, vector: Tensor) -> Iterator[tuple[System, Tensor, float]]:
        """After a nudge to each parameter in turn: the system, the change of the mean, and the nudge's size."""
        problem = self.problem()
        mean = problem.spans.values(problem.mean).clone()
        for size in self.nudges(vector):
            problem = self.problem()
            yield Gaussian(problem).system(), problem.spans.values(problem.mean) - mean, size

    def _prior_curvature(self, vector: Tensor) -> Tensor:
        def slope(at: Tensor) -> Tensor:
            self.parameters.set(at)
            prior = log_prior(self.model)
            return torch.zeros_like(at) if prior is None else self.parameters.gradient(prior)

        if log_prior(self.model) is None:
            return torch.zeros_like(vector)
        steps = torch.eye(len(vector), dtype=vector.dtype, device=vector.device) * 1e-4
        moved = torch.stack([slope(vector + step) for step in steps]).diagonal()
        return ((slope(vector) - moved) / 1e-4).clamp_min(0).nan_to_num(0, 0, 0)

    def curvature(self, point: Point, guess: Tensor | None = None) -> Tensor:
        """½ (dC_i α)ᵀ C⁻¹ (dC_j α): the mean of the observed and expected information, for one batched solve.

        Rough solves blur what is little known beside what is well known, so they are made along the principal
        directions of a `guess` at the result, if there is one.
        """
        field, *others = point.fields
        alone = not others and len(field.members) == 1 and not field.system.batch
        with torch.no_grad():
            problem = self.problem()
        if (
            alone
            and problem.is_gaussian
            and problem.rest is None
            and type(eigen := field.planned.likelihood_solver.engine) is Eigen
        ):
            total, overlaps = eigenbasis.products(eigen, field.weights, self._moves(point.vector))
            return self._completed(point, total, overlaps, torch.zeros_like(total[0]))
        all_columns, likelihood_information = self._sensitivities(point)
        rough = guess is not None and not all(field.planned.likelihood_solver.direct for field in point.fields)
        basis, back = _principal(guess, self.parameters.logarithmic) if guess is not None and rough else (None, None)
        if basis is not None and back is not None:
            basis, back = self._agreed(torch.stack([basis, back])).to(field.system.device)
        total, overlaps = likelihood_information.new_zeros(2, len(point.vector), len(point.vector))
        with torch.no_grad():
            for field, columns in zip(point.fields, all_columns, strict=True):
                engine, size = field.planned.likelihood_solver, columns[0].numel()
                for chunk in memory.chunks(len(columns), len(field.members) * field.system.block):
                    rhs = torch.cat(columns[chunk]).double() if basis is None else _mixed(columns, basis[:, chunk])
                    solved = engine.solve(rhs, rtol=_CURVATURE_RTOL)
                    # In units of the noise, or an output of small values would count for nothing.
                    scaled = (
                        (field.system.each(rhs) / field.system.noise).view_as(rhs)
                        if isinstance(problem.likelihood, OutputNoise | MultitaskGaussianLikelihood)
                        else rhs
                    )
                    for matrix, side in ((total, solved), (overlaps, scaled)):
                        matrix[:, chunk] += field.system.total(_products(columns, side.view(-1, size)))
                field.planned.rest()
        if basis is not None and back is not None:
            turned = basis.mT @ total
            # Of the two estimates of an entry, the one that solves for the weaker direction is the better.
            total, overlaps = back.mT @ (turned.tril() + turned.tril(-1).mT) @ back, overlaps @ back
        return self._completed(point, total, overlaps, likelihood_information)

    def _completed(self, point: Point, total: Tensor, overlaps: Tensor, of_the_likelihood: Tensor) -> Tensor:
        """From the sensitivities' products under C⁻¹, their plain `overlaps`, and a likelihood's own information."""
        size = len(point.vector)
        fetched = self.parameters.joined([total, overlaps, of_the_likelihood]).view(-1, size)
        total, overlaps, of_the_likelihood = fetched[:size], fetched[size:-1], fetched[-1]
        # The directions in which the model does not change at all are put back.
        flat = redundant(overlaps)
        keep = torch.diag(torch.ones_like(point.vector)) - flat @ (flat.mT * overlaps.diagonal())
        extra = of_the_likelihood + self._prior_curvature(point.vector)
        return keep.mT @ (total + total.mT) @ keep / 2 + torch.diag(extra)


def _principal(information: Tensor, logarithmic: Tensor) -> tuple[Tensor, Tensor]:
    """Directions, the least known first, that `information` makes orthogonal; and that matrix's inverse."""
    diagonal = information.diagonal()
    alive = diagonal > torch.where(logarithmic, 1e-2, 1e-200)  # a parameter that has faded keeps its own direction
    scale = torch.where(alive, diagonal, 1).rsqrt()
    vectors, mixed = torch.diag(torch.ones_like(scale)), alive.nonzero()[:, 0]
    correlation = (information * scale * scale[:, None])[mixed][:, mixed]
    vectors[mixed[:, None], mixed] = lapack.eigh(correlation)[1]
    return scale[:, None] * vectors, vectors.mT / scale


def _products(columns: list[Tensor], rows: Tensor) -> Tensor:
    """Of each of `columns` with each of `rows`, in float64."""
    runs = memory.chunks(len(columns), rows.shape[1], memory.working_set(rows.device))
    return torch.cat([torch.stack(columns[run]).flatten(1).double() @ rows.mT for run in runs])


def _mixed(columns: list[Tensor], weights: Tensor) -> Tensor:
    """Σ_i weights[i, j] columns[i] for each j, one after another."""
    total = weights.new_zeros(weights.shape[1], columns[0].numel())
    for column, row in zip(columns, weights, strict=True):
        total.addcmul_(row[:, None], column.view(1, -1))
    return total.view(-1, *columns[0].shape[1:])


def redundant(gram: Tensor) -> Tensor:
    """Mixtures of parameters whose effects cancel, such as two scales of one product; orthonormal under diag(gram)."""
    diagonal = gram.diagonal()
    scale = torch.where(diagonal > 1e-200, diagonal, torch.inf).rsqrt()
    values, vectors = lapack.eigh((gram * scale * scale[:, None]).fill_diagonal_(1))
    return scale[:, None] * vectors[:, values.abs() < _REDUNDANT]
