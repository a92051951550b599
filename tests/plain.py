"""An ordinary GPyTorch model, and rows to train it on. Stored pickles name this module."""

import gpytorch
import torch

import kron_gp as kg

from dense import gaussian, matern, randn, rbf, rows_of, scaled, seeded, stations


class Plain(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None):
        super().__init__(x, y, likelihood or gaussian(0.1))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(y.dtype)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def loss(self):
        return -gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)(
            self(*self.train_inputs), self.train_targets
        )


class PlainCounts(kg.LaplaceGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, kg.likelihoods.Poisson())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.to(y.dtype)

    forward = Plain.forward


def station_rows(sites=9, steps=14, repeats=0, gaps=0.3):
    axes, y = stations(sites, steps, gaps)
    rows, y = torch.cat(rows_of(axes), 1), y.flatten()
    order = torch.randperm(len(y), generator=seeded())
    order = order[~y[order].isnan()]
    order = torch.cat([order, order[:repeats]])
    return rows[order], y[order] + 0.1 * randn(len(order))


def build(product, nesting):
    a = product(matern(1.5, 1.2, active_dims=(0, 1)), matern(0.5, 3.0, active_dims=(2,)))
    b = product(rbf(0.6, active_dims=(0, 1)), matern(1.5, 7.0, active_dims=(2,)) + rbf(1.0, active_dims=(2,)))
    return {
        "bare": lambda: a,
        "scaled": lambda: scaled(a, 1.3),
        "sum of scaled": lambda: scaled(a, 1.3) + scaled(b, 0.4),
        "scaled sum": lambda: scaled(scaled(a, 1.3) + b, 0.7),
    }[nesting]()
