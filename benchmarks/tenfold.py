"""Every model on 400,000 cells, about the Colorado records, and on ten times as many: time and added memory."""

import itertools
import math
from functools import partial, update_wrapper

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

import kron_gp as kg
from kron_gp.gpfa import fit_factors

from common import Bench, at, gaussian, note, randn, term, value_and_gradient


def records(bench, factor, gaps=True):
    """Sites x steps x years, with 31% gaps; the years grow."""
    shape = (40, 25, 2 * factor) if bench.quick else (200, 200, 10 * factor)
    y = randn(bench, *shape).masked_fill((randn(bench, *shape, seed=1) < -0.5) & gaps, math.nan)
    return [randn(bench, shape[0], 2), *(bench.tensor(range(size)) for size in shape[1:])], y


def local(steps=1.0):
    return term(1.0, at(MaternKernel(1.5), 0.1), at(RBFKernel(), steps), at(RBFKernel(), 1.0))


def as_series(bench, factor):
    (sites, *_), y = records(bench, factor)
    return [sites, torch.arange(y[0].numel())], y.flatten(1)


def likelihood_of(model):
    return lambda: value_and_gradient(model), model.plan().memory / 1e9


def complete(bench, factor):
    """value and gradient on a complete grid"""
    return likelihood_of(kg.GridGP(*records(bench, factor, gaps=False), local(), gaussian(0.5)))


def gaps(bench, factor):
    """value and gradient with 31% gaps"""
    return likelihood_of(kg.GridGP(*records(bench, factor), local(), gaussian(0.5)))


def two_terms(bench, factor):
    """the same for a sum of two terms"""
    return likelihood_of(kg.GridGP(*records(bench, factor), local() + local(2.0), gaussian(0.5)))


def state_space(bench, factor):
    """value and gradient for 200 sites on one long time axis"""
    kernel = term(1.0, at(MaternKernel(1.5), 0.3), at(MaternKernel(0.5), 2.0))
    return likelihood_of(kg.GridGP(*as_series(bench, factor), kernel, gaussian(0.5), solver=kg.solvers.StateSpace()))


def counts(bench, factor):
    """value and gradient for Poisson counts with gaps"""
    axes, y = records(bench, factor)
    return likelihood_of(kg.GridGP(axes, y.abs().round(), local(), kg.likelihoods.Poisson()))


class Plain(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gaussian(0.5))
        dims = ([0, 1], [2], [3])
        self.kernel = term(1.0, *(at(RBFKernel(active_dims=d), 0.1 if len(d) > 1 else 1.0) for d in dims))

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
    model = kg.GridGP(*records(bench, factor), local(), gaussian(0.5))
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
    text = " to ".join(f"{run['seconds']:.2f} s and {run['used']:.2f} GB" for run in (small, large))
    if large["planned"] is None:
        note(text)
    else:
        ratios = [run["planned"] / max(run["used"], 1e-3) for run in (small, large)]
        text += f"; plan / measured {ratios[0]:.2f} and {ratios[1]:.2f} (target within 1.5)"
        bench.target(all(1 / 1.5 < ratio < 1.5 for ratio in ratios), text)


if __name__ == "__main__":
    Bench(__doc__, [update_wrapper(partial(sizes, name=name), job) for name, job in MODELS.items()], [measure])
