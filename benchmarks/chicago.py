"""Forecasting two years of assaults in Chicago, as in Flaxman et al. (2015)."""

import time
import warnings

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, SpectralMixtureKernel
from linear_operator import to_linear_operator

import kron_gp as kg
from kron_gp.cli.intensity import cycles, event_model
from kron_gp.kernels import evaluation
from kron_gp.kernels.rows import grid_rows
from kron_gp.models.predictive import CountPredictive
from kron_gp.training.initial import initialise

from common import Bench, data_file, note, rmse, stored_once


def kernel(bench):
    return kg.KroneckerKernel(MaternKernel(2.5), MaternKernel(2.5), SpectralMixtureKernel(4 if bench.quick else 20))


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, points, start):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, points, distribution, learn_inducing_locations=True)
        )
        self.start = start

    def forward(self, rows):
        # Kernels are evaluated on the distinct coordinates only, which spares the peer most of its work.
        parts = []
        for factor, column in zip(self.start.kernel.factors, rows.T, strict=True):
            points, place = column.detach().unique(return_inverse=True)
            points = points[:, None]
            parts.append(evaluation.matrix(factor, points, points)[place][:, place])
        return gpytorch.distributions.MultivariateNormal(
            self.start.mean(rows), to_linear_operator(parts[0] * parts[1] * parts[2])
        )


def svgp(bench, axes, y, exposure, future, seconds):
    """512 inducing points, the same kernel, likelihood and starting values, and Adam on batches of 512."""
    start = kg.GridGP(axes, y, kernel(bench), kg.likelihoods.NegativeBinomial(exposure))
    initialise(start)
    likelihood, seen = start.likelihood, y.isfinite().flatten()
    rows, counts, sizes = grid_rows(start.axes)[seen], y.flatten()[seen], exposure.expand(y.shape).flatten()[seen]
    torch.manual_seed(0)
    model = Sparse(rows[torch.randperm(len(rows))[: 64 if bench.quick else 512]], start).to(y)
    strategy = model.variational_strategy
    strategy.inducing_points.requires_grad_(False)
    groups = [
        {"params": start.parameters(), "lr": 0.01},
        {"params": strategy._variational_distribution.parameters(), "lr": 0.03},
    ]
    optimiser, quadrature = torch.optim.Adam(groups), gpytorch.utils.quadrature.GaussHermiteQuadrature1D().to(y)
    started, steps = time.perf_counter(), 0
    while time.perf_counter() - started < seconds:
        batch, steps = torch.randint(len(rows), (512,)), steps + 1
        optimiser.zero_grad()
        own = likelihood.with_size(sizes[batch])
        fit = quadrature(lambda f, own=own, batch=batch: own.log_prob(counts[batch], f), model(rows[batch])).mean()
        (strategy.kl_divergence() / len(rows) - fit).backward()
        optimiser.step()
    with torch.no_grad():
        parts = [model.eval()(part) for part in grid_rows([*start.axes[:2], future[:, None]]).split(512)]
        mean, variance = (
            torch.cat([getattr(p, name) for p in parts]).view(*y.shape[:2], -1) for name in ("mean", "variance")
        )
    return CountPredictive(mean, variance, likelihood), steps


def recent_means(y, test, dispersion):
    """Each cell's mean over the last two years, times two city-wide harmonics: the means and log densities."""
    weeks = y.shape[2]
    phases = torch.arange(weeks + test.shape[2]).to(y)[:, None] * y.new_tensor([1, 2]) * (2 * torch.pi / 52.1775)
    basis = torch.cat([torch.ones_like(phases[:, :1]), phases.cos(), phases.sin()], 1)
    season = (basis @ torch.linalg.lstsq(basis[:weeks], y.nansum((0, 1)).log()[:, None]).solution)[:, 0].exp()
    mean = (y[..., -104:].nansum(2, keepdim=True) + 0.5) / season[weeks - 104 : weeks].sum() * season[weeks:]
    return mean, kg.likelihoods.NegativeBinomial(dispersion=dispersion).to(y).log_prob(test, mean.log()).detach()


class Split:
    """17 x 26 cells x 416 weeks, then 104 weeks ahead."""

    def __init__(self, bench, table):
        weeks, ahead = (156, 52) if bench.quick else (416, 104)
        self.bench, self.table, self.weeks = bench, table, weeks
        warnings.simplefilter("ignore")
        window, shape = data_file("chicago_districts.geojson"), (5, 7) if bench.quick else (17, 26)
        self.grid = grid = kg.bin_events(data_file("chicago_assaults.csv.gz"), shape=shape, step="week", window=window)
        self.axes, self.future = [*grid.axes[:2], grid.steps[:weeks]], bench.tensor(grid.steps[weeks : weeks + ahead])
        self.y, self.test = bench.tensor(grid.counts[..., : weeks + ahead]).split([weeks, ahead], 2)
        self.active = self.y.nansum(2, keepdim=True) > 0
        note(f"{len(grid.outside)} events outside the city; {int(self.active.sum())} cells ever had an event")

    def score(self, name, mean, log_density):
        density, error = float(log_density.nanmean()), rmse(mean, self.test, self.active)
        note(f"{name}: log density {density:.4f} a cell and week, RMSE {error:.3f}")
        self.bench.row(self.table, {"Model": name, "Log density": f"{density:.4f}", "RMSE": f"{error:.3f}"})
        return density, error


def events(bench):
    """the sum of terms of `kron-gp events`, beside a simple baseline at its best dispersion"""
    split = Split(bench, "chicago")
    tried = (recent_means(split.y, split.test, dispersion) for dispersion in (5, 10, 15, 20, 30, 50))
    simple = split.score("recent means x two harmonics", *max(tried, key=lambda pair: float(pair[1].nanmean())))
    model = event_model(split.grid, bench.device, split.weeks)
    result = kg.fit(model, tolerance=0.5, progress=False, max_time=10 if bench.quick else None)
    posterior = model.predict([None, None, split.future], covariates=cycles(split.grid, split.future))
    predictive, seconds = bench.timed(lambda: posterior.predictive(exposure=split.grid.exposure[..., :1]))
    name = f"three terms, {result.status} after {result.seconds:.0f} s, and {seconds:.0f} s to predict"
    ours = split.score(name, predictive.mean, predictive.log_prob(split.test))
    bench.target(ours[0] > simple[0] and ours[1] < simple[1], "it beats the baseline on both scores")


def ending(result):
    return f"{result.status} after {len(result.history) - 1} steps and {result.seconds:.0f} s"


@stored_once
def forecast(bench):
    """the paper's spectral mixture"""
    split = Split(bench, "chicago-paper")
    axes, future, y, test = split.axes, split.future, split.y, split.test
    exposure = bench.tensor(split.grid.exposure[..., :1])

    def score(*arguments):
        return split.score(*arguments)[0]

    history = (y.nansum(2, keepdim=True) + 0.5) / split.weeks
    baseline = score("historical mean, Poisson", history, test * history.log() - history - torch.lgamma(test + 1))
    seconds = 10 if bench.quick else 540  # the others then get as long as the default took
    for logdet in ("auto", "fiedler"):
        model = kg.GridGP(axes, y, kernel(bench), kg.likelihoods.NegativeBinomial(exposure), logdet=logdet)
        result = kg.fit(model, progress=False, max_time=seconds)
        predictive = model.predict([None, None, future]).predictive()
        name = f"negative binomial, logdet={logdet}, {ending(result)}"
        density = score(name, predictive.mean, predictive.log_prob(test))
        if logdet == "auto":
            ours, seconds, mixture = density, result.seconds, model.kernel.factors[2]
            periods = 1 / mixture.mixture_means.flatten()[mixture.mixture_weights.argsort(descending=True)]
            low, high = predictive.interval()
            note(f"95% intervals hold {float(((test >= low) & (test <= high)).sum() / test.isfinite().sum()):.1%}")
            bench.check(
                ((periods[:6] - 52.18).abs() < 3).any(),
                f"strongest periods, in weeks: {periods[:6].detach().cpu().numpy().round(1)}",
            )
            bench.target(result.converged and seconds < 600, f"the fit takes {seconds:.0f} s (target 600)")
    model = kg.GridGP(axes, y, kernel(bench))
    result = kg.fit(model, progress=False, max_time=seconds)
    predictive = model.predict([None, None, future]).predictive()
    normal, counts = torch.distributions.Normal(predictive.mean, predictive.stddev), test.nan_to_num()
    mass = normal.cdf(counts + 0.5) - normal.cdf(counts - 0.5) * (counts > 0)
    name = f"Gaussian, rounded to counts, {ending(result)}"
    rounded = score(name, predictive.mean, mass.clamp_min(1e-12).log() + 0 * test)
    bench.ran("gpytorch")
    predictive, steps = svgp(bench, axes, y, exposure, future, seconds)
    score(f"GPyTorch SVGP, {steps} steps in the same time", predictive.mean, predictive.log_prob(test))
    bench.target(
        ours > max(baseline, rounded), "the default beats the historical mean and the Gaussian model on log density"
    )


if __name__ == "__main__":
    Bench(__doc__, [events, forecast])
