"""The models that were stored with release 0.1.0, under `tests/stored/release_0.1.0`, and what is compared of each."""

import gpytorch
import torch
import xarray as xr
from gpytorch import kernels

import kron_gp as kg

from dense import matern, one_term, rand, randn, scaled, stations, two_terms
from maps import clouded, line, pixels, streaks
from plain import Plain, PlainCounts, build, station_rows
from samples import field, records

QUICK = {"effort": 0.02, "progress": False}


def fitted(model):
    kg.fit(model, max_iter=2, progress=False)
    return model


def outputs():
    y = randn(12, 3) * torch.tensor([1.0, 30.0, 0.1]) + torch.tensor([0.0, 200.0, -3.0])
    return fitted(kg.GridGP([line(12), [0, 1, 2]], y, kg.KroneckerKernel(matern(1.5, 2.0), kernels.IndexKernel(3))))


def variational():
    axes, y = stations()
    return kg.GridGP(
        axes, y.abs().round(), two_terms(), kg.likelihoods.Poisson(1 + rand(9, 1)), inference="variational"
    )


def image():
    kernel = scaled(kg.KroneckerKernel(streaks()), 1.2)
    return kg.GridGP([line(7), line(8)], stations(7, 8)[1], kernel)


def predicted(model):
    """In eval mode, with the caches of a prediction."""
    with torch.no_grad():
        summary(model)
    return model


def lattice():
    points = pixels(line(33), line(34))
    y = clouded(points)
    kernel = kg.KroneckerKernel(matern(0.5, 4.0, active_dims=(0, 1)), matern(0.5, 2.0, active_dims=(2,)))
    return Plain(torch.cat([points, torch.zeros(len(points), 1)], 1), y.nan_to_num(), kernel)


def counts_by_rows():
    x, y = station_rows()
    return PlainCounts(x, y.abs().round(), build(kg.KroneckerKernel, "scaled"))


def count_filler():
    data = records(5, 30)[0]
    return kg.Filler(abs(data - data.mean()).round(), counts=True, **QUICK)


# These have a `state_dict`. The first four can be saved with `kg.save` too.
MODULES = {
    "outputs": outputs,
    "variational": variational,
    "image": image,
    "gpfa": lambda: fitted(kg.GPFA(*stations(), components=2)),
    "drop_in": lambda: predicted(Plain(*station_rows(repeats=4), build(kg.KroneckerKernel, "sum of scaled"))),
    "lattice": lambda: predicted(lattice()),
    "laplace": lambda: predicted(counts_by_rows()),
}
OTHERS = {
    "gibbs": lambda: kg.gibbs(kg.GridGP(*stations(), one_term()), 3, warmup=1, progress=False),
    "filler": lambda: kg.Filler(records(5, 30)[0], **QUICK),
    "learned_filler": lambda: kg.Filler(records(14, 130)[0], **QUICK),
    "map_filler": lambda: kg.Filler(field((12, 10, 1))[0][..., 0], **QUICK),
    "count_filler": count_filler,
}
SAVED = [*list(MODULES)[:4], *OTHERS]


def summary(model):
    """Some of its predicted means, and then of its variances."""
    if isinstance(model, kg.Filler):
        values = torch.tensor(xr.Dataset.to_dataarray(model.fill()).values).nan_to_num()
    else:
        plain = isinstance(model, gpytorch.models.ExactGP)
        posterior = model.eval()(3 * rand(30, 3)) if plain else model.predict()
        values = torch.stack([posterior.mean, posterior.variance])
    return values.flatten(1)[:, :: max(1, values[0].numel() // 12)].detach()
