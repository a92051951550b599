"""What `fit` maximises, with its gradient and its average-information curvature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from ..linalg import deadline, lapack, memory
from ..linalg.engines.direct.eigen import Eigen
from ..linalg.errors import ConvergenceError
from ..linalg.members import padded
from ..linalg.planning.reports import Diagnostics
from ..linalg.system import System, apply_terms
from . import eigenbasis
from .parameters import Parameters, log_prior

_NUDGE = 1e-6
_CURVATURE_RTOL = 1e-2
_SINGLE_ERROR = 2e-6  # nats for each observed cell, by which float32 may blur the gain of a step
_STRAY = 1e-3  # of a gradient, which inexact solves may leave
_REDUNDANT = 1e-10  # about the square of the error in the sensitivities


@dataclass
class Point:
    """With independent members, each tensor has them in front. One whose likelihood failed has the value -inf."""

    vector: Tensor
    value: Tensor
    error: Tensor  # the value's standard error
    estimated: Tensor  # whether that comes from probes, and not from rounding
    graph: Tensor | None
    fields: list[Any]  # what the curvature needs of the evaluation
    gradient: Tensor | None = None


class Objective:
    """The log marginal likelihood plus the log priors. Probes are fixed, and solves start from the last ones.

    Vectors of parameters, gradients and curvatures are on the CPU, wherever the model is.
    """

    pilot_tolerance = 1.0  # nats, where it only stands in for another objective
    leads = False  # whether another objective takes over from it
    patience = 1  # steps after which the curvature is found anew

    def __init__(self, model: Any, pose: Pose | None = None, members: int = 1, steering: bool = False) -> None:
        """The objective in the free parameters of `model`.

        pose: gives the problem that they make; by default the model's own.
        members: if over one, the problem's batch members share no parameter, and each has an objective of its own.
        steering: whether it only leads towards the maximum, so that float32 will do.
        """
        self.model, self.warm, self.evaluations = model, WarmStart(kept={}), 0
        self._pose, self._sharding = pose or model.as_problem, getattr(model, "sharding", None)
        self.parameters = Parameters(model, sharding=self._sharding, on_host=True, members=members)
        self._steering = steering
        self.diagnostics: Diagnostics | None = None  # of the latest evaluation

    def problem(self) -> Problem:
        """At the present parameters."""
        deadline.check()
        problem = self._pose(self.warm)
        return replace(problem, steering=True) if self._steering else problem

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
        batch, fields, self.diagnostics = self.parameters.batch, found.fields, found.diagnostics
        total, prior = found.values.reshape(*batch, -1).sum(-1), log_prior(self.model, batch)
        total = total if prior is None else total + prior
        value = total.detach().cpu()
        if not value.isfinite().any():
            raise ConvergenceError(f"The log marginal likelihood plus priors is {float(value.min())}.")
        errors = [_error(field) for field in fields for _ in field.members]
        error = value.new_tensor(errors if batch else math.hypot(*(len(f.members) * _error(f) for f in fields)))
        estimated = (error > 0) & (not any(field.planned.likelihood_solver.rough for field in fields))
        return Point(vector, value.nan_to_num(-math.inf, -math.inf, -math.inf), error, estimated, total.sum(), fields)

    def gradient(self, point: Point) -> Tensor:
        """Call it before evaluating elsewhere."""
        if point.gradient is None:
            assert point.graph is not None
            point.gradient, point.graph = self.parameters.gradient(point.graph), None
            if not point.gradient.isfinite().all(-1).any():
                raise ConvergenceError("The gradient of the log marginal likelihood is not finite.")
        return point.gradient

    def nudges(self, vector: Tensor) -> Iterator[Any]:
        """For finite differences: sets `vector` with each entry moved in turn, and yields the move's size.

        That is a number, or with independent members a tensor on the model's device.
        """
        sizes = _NUDGE * torch.where(self.parameters.logarithmic, 1, vector.abs().clamp_min(1))
        settings = self.parameters.set_each(torch.cat([vector + torch.diag_embed(sizes).movedim(-2, 0), vector[None]]))
        for size in sizes.mT.to(self.parameters.tensors[0].device) if self.parameters.batch else sizes.tolist():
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
        likelihood_information, batch = mean.new_zeros(point.vector.shape), self.parameters.batch
        for number, size in enumerate(self.nudges(point.vector)):
            new_products, new_mean, new_likelihoods = self._probe(fields)
            for field, column, old, new in zip(fields, columns, products, new_products, strict=True):
                own = slice(field.members.start, field.members.stop)
                shift = field.system.restrict(new_mean[own] - mean[own])
                column.append(
                    (
                        new.sub_(old).mul_(0.5**0.5).add_(shift) / (padded(size[own], new.dim() - 1) if batch else size)
                    ).float()
                )
            if likelihoods is not None and new_likelihoods is not None:
                likelihood_information[..., number] = (new_likelihoods - likelihoods).square().reshape(*batch, -1).sum(
                    -1
                ) / size**2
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
        steps = torch.eye(vector.shape[-1], dtype=vector.dtype, device=vector.device) * 1e-4
        moved = torch.stack([slope(vector + step) for step in steps], -1).diagonal(dim1=-2, dim2=-1)
        return ((slope(vector) - moved) / 1e-4).clamp_min(0).nan_to_num(0, 0, 0)

    def curvature(self, point: Point, guess: Tensor | None = None) -> Tensor:
        """½ (dC_i α)ᵀ C⁻¹ (dC_j α): the mean of the observed and expected information, for one batched solve.

        Rough solves blur what is little known beside what is well known, so they are made along the principal
        directions of a `guess` at the result, if there is one.
        """
        if self.parameters.batch:
            return self._curvature_by_member(point)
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

    def _curvature_by_member(self, point: Point) -> Tensor:
        """One nudge moves the same parameter of every member."""
        all_columns, likelihood_information = self._sensitivities(point)
        products = []
        with torch.no_grad():
            for field, columns in zip(point.fields, all_columns, strict=True):
                sides = torch.stack(columns).double()
                solved = field.planned.likelihood_solver.solve(sides.flatten(0, 1), rtol=_CURVATURE_RTOL)
                left, right = (x.view(*sides.shape[:2], -1).transpose(0, 1) for x in (sides, solved))
                products.append(torch.stack([left @ right.mT, left @ left.mT]))
                field.planned.rest()
        total, overlaps = torch.cat(products, 1)
        return self._completed(point, total, overlaps, likelihood_information)

    def _completed(self, point: Point, total: Tensor, overlaps: Tensor, of_the_likelihood: Tensor) -> Tensor:
        """From the sensitivities' products under C⁻¹, their plain `overlaps`, and a likelihood's own information."""
        size = self.parameters.size
        fetched = (
            self.parameters.joined([total, overlaps, of_the_likelihood]).nan_to_num(0, 0, 0).unflatten(-1, (-1, size))
        )
        total, overlaps, of_the_likelihood = fetched[..., :size, :], fetched[..., size:-1, :], fetched[..., -1, :]
        # The directions in which the model does not change at all are put back.
        flat = redundant(overlaps)
        keep = torch.eye(size, dtype=flat.dtype, device=flat.device) - flat @ (
            flat.mT * diagonal(overlaps)[..., None, :]
        )
        extra = of_the_likelihood + self._prior_curvature(point.vector)
        return keep.mT @ (total + total.mT) @ keep / 2 + torch.diag_embed(extra)


def _error(field: Field) -> float:
    """Of each member's log likelihood."""
    rough = field.planned.likelihood_solver.rough
    return _SINGLE_ERROR * field.system.observed if rough else field.planned.logdet_error / 2


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def independent_members(model: Any, pose: Pose) -> int:
    """How many batch members there are, if no free parameter acts on two of them. Otherwise one.

    Shapes can agree by chance, so the gradient is asked: weighting the members must weight their own parameters alike.
    """
    free, problem = [p for p in model.parameters() if p.requires_grad], pose(None)
    batch, count = problem.batch, problem.whole.count
    priors = [prior.log_prob(closure(owner)) for _, owner, prior, closure, _ in model.named_priors()]
    if count == 1 or not free or any(tensor.shape[: len(batch)] != batch for tensor in (*free, *priors)):
        return 1
    values, prior = evidence(problem).values.flatten(), log_prior(model, (count,))
    values, weights = values if prior is None else values + prior, torch.linspace(1, 2, count).to(values)
    plain, weighted = (
        torch.cat([g.reshape(count, -1) for g in torch.autograd.grad(values, free, w, True, materialize_grads=True)], 1)
        for w in (torch.ones_like(weights), weights)
    )
    strays = (weighted - weights[:, None] * plain).norm(dim=0)
    return count if (strays <= _STRAY * plain.norm(dim=0) + _STRAY**2).all() else 1


def _principal(information: Tensor, logarithmic: Tensor) -> tuple[Tensor, Tensor]:
    """Directions, the least known first, that `information` makes orthogonal; and that matrix's inverse."""
    own = diagonal(information)
    alive = own > torch.where(logarithmic, 1e-2, 1e-200)  # a parameter that has faded keeps its own direction
    scale = torch.where(alive, own, 1).rsqrt()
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
    """Mixtures of parameters whose effects cancel, such as two scales of one product.

    They are the first columns, orthonormal under diag(gram), and the other columns are zero.
    """
    scale = torch.where(diagonal(gram) > 1e-200, diagonal(gram), torch.inf).rsqrt()[..., None]
    correlations = gram * scale * scale.mT
    diagonal(correlations).fill_(1)
    values, vectors = lapack.eigh(correlations)
    return scale * vectors * (values.abs() < _REDUNDANT)[..., None, :]
