"""Every model on 400,000 cells, about the Colorado records, and on ten times as many: time and added memory."""

import itertools
import math
from functools import partial, update_wrapper

import gpytorch
import numpy
import torch
from gpytorch.kernels import MaternKernel

import kron_gp as kg
from kron_gp.gpfa import fit_factors

from common import Bench, at, gaussian, note, prior_draw, randn, shown, term, value_and_gradient

NOISE = 0.05


def weather():
    """The first of the two terms that fit the Colorado records, with a memory of three steps and one year."""
    return term(0.77, at(MaternKernel(1.5), 4.6), at(MaternKernel(1.5), 3.0), at(MaternKernel(1.5), 1.0))


def local():
    return term(0.12, at(MaternKernel(1.5), 0.1), at(MaternKernel(1.5), 15.0), at(MaternKernel(1.5), 1.0))


def records(bench, factor, kernel=weather, gaps=True):
    """Sites x steps x years, drawn from the model; the years grow.

    The sites are Colorado's 200 fullest, and their gaps are those of its last 50 years, repeated.
    """
    sites, steps, years = (40, 25, 2 * factor) if bench.quick else (200, 200, 10 * factor)
    split = kg.datasets.colorado_anomalies(since=1948)
    absent = numpy.isnan(numpy.fmax(split.train, split.test))
    chosen = absent.sum(1).argsort(kind="stable")[:sites]
    axes = [bench.tensor(split.axes[0][chosen]), bench.tensor(range(steps)), bench.tensor(range(years))]
    y = prior_draw(bench, axes, kernel()) + NOISE**0.5 * randn(bench, sites, steps, years)
    absent = bench.tensor(absent[chosen][:, numpy.arange(years * steps) % absent.shape[1]]).bool()
    return axes, y.masked_fill(absent.view(sites, years, steps).mT & gaps, math.nan)


def as_series(bench, factor):
    (sites, *_), y = records(bench, factor)
    return [sites, torch.arange(y[0].numel())], y.mT.flatten(1)


def likelihood_of(model):
    return lambda: value_and_gradient(model), model.plan().likelihood_memory / 1e9


def complete(bench, factor):
    """value and gradient on a complete grid"""
    return likelihood_of(kg.GridGP(*records(bench, factor, gaps=False), weather(), gaussian(NOISE)))


def gaps(bench, factor):
    """value and gradient with gaps"""
    return likelihood_of(kg.GridGP(*records(bench, factor), weather(), gaussian(NOISE)))


def two_terms(bench, factor):
    """the same for a sum of two terms"""
    return likelihood_of(
        kg.GridGP(*records(bench, factor, lambda: weather() + local()), weather() + local(), gaussian(NOISE))
    )


def state_space(bench, factor):
    """value and gradient for 200 sites on one long time axis"""
    kernel = term(0.77, at(MaternKernel(1.5), 4.6), at(MaternKernel(0.5), 3.0))
    return likelihood_of(kg.GridGP(*as_series(bench, factor), kernel, gaussian(NOISE), solver=kg.solvers.StateSpace()))


def counts(bench, factor):
    """value and gradient for Poisson counts with gaps"""
    axes, y = records(bench, factor)
    counted = torch.poisson(y.nan_to_num().exp(), torch.Generator(bench.device).manual_seed(0)) + 0 * y
    return likelihood_of(kg.GridGP(axes, counted, weather(), kg.likelihoods.Poisson()))


class Plain(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gaussian(NOISE))
        factors = (([0, 1], 4.6), ([2], 3.0), ([3], 1.0))
        self.kernel = term(0.77, *(at(MaternKernel(1.5, active_dims=dims), length) for dims, length in factors))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def drop_in(bench, factor):
    """value and gradient of a plain ExactGP on the observed rows"""
    axes, y = records(bench, factor)
    seen = y.isfinite()
    x = torch.column_stack([axis[index] for axis, index in zip(axes, seen.nonzero().mT, strict=True)])
    model = Plain(x, y[seen]).to(bench.device)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return lambda: objective(model(x), model.train_targets).backward(), None


def gibbs(bench, factor):
    """one sweep, hyperparameters included"""
    model = kg.GridGP(*records(bench, factor), weather(), gaussian(NOISE))
    return lambda: kg.gibbs(model, 1, warmup=0, chains=1, method="whitened", progress=False), None


def gpfa(bench, factor):
    """four sweeps with 8 components, on one long time axis"""
    model = kg.GPFA(*as_series(bench, factor), kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5)), 8)
    return lambda: list(itertools.islice(fit_factors(model, 1.0), 4)), None


MODELS = {job.__name__: job for job in (complete, gaps, two_terms, state_space, counts, drop_in, gibbs, gpfa)}


def measure(bench, name, factor):
    work, planned = MODELS[name](bench, factor)
    before = bench.reset_peak()
    return {"seconds": bench.timed(work)[1], "used": bench.peak() - before, "planned": planned}


def sizes(bench, name):
    if bench.quick:  # in this process, since one of its own would take longer to start; so memory is not measured
        note(" to ".join(f"{measure(bench, name, factor)['seconds']:.2f} s" for factor in (1, 10)))
        return
    small, large = (bench.apart(measure, name, factor) for factor in (1, 10))
    costs = [f"{shown(run['seconds'])}, {run['used']:.2f} GB" for run in (small, large)]
    text, cells = " to ".join(costs), {"Part": f"`{name}`", "400,000 cells": costs[0], "4,000,000 cells": costs[1]}
    if large["planned"] is None:
        note(text)
    else:
        ratios = [run["planned"] / max(run["used"], 1e-3) for run in (small, large)]
        text += f"; plan / measured {ratios[0]:.2f} and {ratios[1]:.2f} (target within 1.5)"
        bench.target(all(1 / 1.5 < ratio < 1.5 for ratio in ratios), text)
        cells["Planned memory over measured"] = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    bench.row("tenfold", cells)


if __name__ == "__main__":
    Bench(__doc__, [update_wrapper(partial(sizes, name=name), job) for name, job in MODELS.items()], [measure])
