"""Tuning from unfinished learning curves: a SingleTaskGP with our kernel, beside BoTorch's LatentKroneckerGP.

Both learn the peer's default model, Matérn-5/2 over seven settings times Matérn-5/2 over epochs, from the same start,
and then optimise qLogNoisyExpectedImprovement of the last epoch with the same baseline, samples and budget.
Those curves are simulated. The part `lcbench` predicts the unseen ends of real ones, with RBF kernels.
"""

import math
import time
import warnings

import gpytorch
import numpy
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import kron_gp as kg

from common import Bench, at, data_file, gaussian, note, randn, rmse, stored_once, term

SETTINGS, BASELINE, SAMPLES, HELD_OUT = 7, 32, 64, 1000
START = {"settings": [1.0] * SETTINGS, "epochs": 0.5, "scale": 1.0, "noise": 0.01}
# Adam's rate and steps, and the preconditioner's rank. Ranks of 15, 200 and 400 are slower, and BoTorch's own L-BFGS
# stalls at once on the estimated values.
PEER = 0.7, 30, 100
SEARCH = {"q": 1, "num_restarts": 4, "raw_samples": 64, "options": {"maxiter": 20, "seed": 0}}

# On LCBench: Adam's rate on the logarithms, the seconds that it may take, and the samples behind its variances.
PEER_ON_LCBENCH = 0.3, 600, 16


def curves(bench):
    """The settings, the epochs, the standardised accuracies, and which of them have been seen."""
    count, length = (48, 20) if bench.quick else (512, 52)
    source = torch.Generator().manual_seed(0)
    x, t = bench.tensor(torch.rand(count, SETTINGS, generator=source)), bench.tensor(torch.arange(1, length + 1))
    ceiling = (
        0.9 - 0.6 * (x[:, 0] - 0.6 + 0.2 * x[:, 1]) ** 2 - 0.1 * (x[:, 2] - 0.3) ** 2 + 0.04 * torch.sin(3 * x[:, 3])
    )
    ceiling = ceiling + 0.005 * randn(bench, count, seed=1)  # each run's own luck
    speed = torch.exp(3 * x[:, 0] - x[:, 4] + 0.5 * x[:, 5] - 2.5)
    y = ceiling[:, None] - (ceiling[:, None] - 0.1) / (1 + speed[:, None] * t) + 0.01 * randn(bench, count, length)
    seen = t <= bench.tensor(torch.randint(1, length + 1, (count, 1), generator=source))
    return x, t[:, None] / length, (y - y[seen].mean()) / y[seen].std(), seen


def baseline(x, y, seen):
    return x[y.masked_fill(~seen, -math.inf).amax(1).topk(BASELINE).indices]


def modules(bench, settings, epochs, scale, noise, **columns):
    over_settings = at(MaternKernel(ard_num_dims=SETTINGS, active_dims=columns.get("first")), settings)
    parts = over_settings, at(MaternKernel(active_dims=columns.get("second")), epochs), gaussian(noise)
    return *(part.to(bench.device) for part in parts), scale


def searched(bench, model, points, **options):
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.optim import optimize_acqf
    from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler

    # The peer's pathwise samples have more dimensions than Sobol's sequence, and no root to cache.
    sampler = (SobolQMCNormalSampler if options else IIDNormalSampler)(torch.Size([SAMPLES]), seed=0)
    acquisition = qLogNoisyExpectedImprovement(model, points, sampler, prune_baseline=False, cache_root=bool(options))
    bounds = bench.tensor([[0.0], [1.0]]).repeat(1, points.shape[1])
    return optimize_acqf(acquisition, bounds, retry_on_optimization_warning=False, **SEARCH, **options)[0][0, :SETTINGS]


def learned(over_settings, over_epochs, scaling, likelihood):
    values = over_settings.lengthscale, over_epochs.lengthscale, scaling.outputscale, likelihood.noise
    return {name: value.squeeze().tolist() for name, value in zip(START, values, strict=True)}


def ours(bench):
    from botorch.models import SingleTaskGP

    warnings.filterwarnings("ignore", module="botorch")
    x, t, y, seen = curves(bench)
    first, second, likelihood, scale = modules(bench, **START, first=range(SETTINGS), second=[SETTINGS])
    kernel, (which, when) = term(scale, first, second), seen.nonzero().T
    rows, mean = torch.cat([x[which], t[when]], 1), gpytorch.means.ZeroMean()
    model = SingleTaskGP(rows, y[seen][:, None], None, likelihood, kernel, mean, outcome_transform=None)
    result, fit = bench.timed(lambda: kg.fit(model, tolerance=0.5, progress=False))
    points = torch.nn.functional.pad(baseline(x, y, seen), (0, 1), value=1.0)
    _, search = bench.timed(lambda: searched(bench, model, points, fixed_features={SETTINGS: 1.0}))
    return {
        "fit": fit,
        "search": search,
        "converged": result.converged,
        "learned": learned(first, second, kernel, likelihood),
    }


def peer(bench, rate, steps, rank):
    """With Adam at this `rate` on the logarithms, falling to zero, and a preconditioner of this `rank`."""
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP

    class AtTheLastEpoch(LatentKroneckerGP):
        num_outputs = 1

        def posterior(self, X, **options):
            with gpytorch.settings.skip_posterior_variances():  # its pathwise samples do not use them
                return super().posterior(X, self.train_T[-1:])

    warnings.simplefilter("ignore")
    x, t, y, seen = curves(bench)
    first, second, likelihood, scale = modules(bench, **START)
    scaling = ScaleKernel(second).to(y)
    for module, name, value in (
        (first, "lengthscale", START["settings"]),
        (second, "lengthscale", START["epochs"]),
        (scaling, "outputscale", scale),
        (likelihood.noise_covar, "noise", START["noise"]),
    ):
        module.register_constraint(f"raw_{name}", gpytorch.constraints.Positive(torch.exp, torch.log))
        setattr(module, name, bench.tensor(value))
    model = AtTheLastEpoch(x, t, y.masked_fill(~seen, math.nan), likelihood, None, None, first, scaling, None, None)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=rate, betas=(0.6, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def train():
        for _ in range(steps):
            optimiser.zero_grad()
            (-objective(model(*model.train_inputs), model.train_targets)).backward()
            optimiser.step()
            schedule.step()

    torch.manual_seed(0)
    with model.use_iterative_methods(), gpytorch.settings.max_preconditioner_size(rank):
        _, fit = bench.timed(train)
        model.eval().requires_grad_(False)
        _, seconds = bench.timed(lambda: searched(bench, model, baseline(x, y, seen)))
    return {"fit": fit, "search": seconds, "learned": learned(first, second, scaling, likelihood)}


def scores(bench, values):
    """The log likelihood and the held-out log density. Exact for both sides, so sampling costs the peer nothing."""
    x, t, y, seen = curves(bench)
    first, second, likelihood, scale = modules(bench, **values)
    model = kg.GridGP(
        [x, t], y.masked_fill(~seen, math.nan), term(scale, first, second), likelihood, gpytorch.means.ZeroMean()
    )
    cells = (~seen).nonzero()
    which, when = cells[torch.randperm(len(cells), generator=torch.Generator().manual_seed(1))[:HELD_OUT]].T
    predictive = model.predict_at(torch.cat([x[which], t[when]], 1)).predictive()
    with torch.no_grad():
        likelihood = float(model.log_marginal_likelihood())
    return likelihood, float(
        torch.distributions.Normal(predictive.mean, predictive.variance.sqrt()).log_prob(y[which, when]).mean()
    )


@stored_once
def tuning(bench):
    """fit and one acquisition step on 512 configurations x 52 epochs, each curve cut at random"""
    runs = {"ours": bench.apart(ours), "LatentKroneckerGP": bench.apart(peer, *PEER)}
    for name, run in runs.items():
        run["likelihood"], run["density"] = scores(bench, run["learned"])
        note(
            f"{name}: fit {run['fit']:.1f} s, to {run['likelihood']:,.1f} nats; search {run['search']:.1f} s; "
            f"held-out log density {run['density']:.4f}; {run['peak']:.2f} GB"
        )
        cells = {"Model": name.replace("ours", "SingleTaskGP with KroneckerKernel"), "Fit": f"{run['fit']:.0f} s"}
        cells |= {"Log likelihood": f"{run['likelihood']:,.1f}", "Acquisition": f"{run['search']:.0f} s"}
        cells |= {"Held-out log density": f"{run['density']:.3f}", "Peak memory": f"{run['peak']:.1f} GB"}
        bench.row("curves", cells)
    bench.ran("botorch")
    own, other = runs.values()
    bench.check(own["converged"], "our fit converged")
    ratio = (other["fit"] + other["search"]) / (own["fit"] + own["search"])
    bench.target(ratio >= 5, f"{ratio:.1f} times faster (target 5)")
    bench.target(own["density"] >= other["density"], "the held-out log density is no worse")


def lcbench_split(bench):
    """The axes, and the standardised losses to train and to test on. Nine curves in ten stop at a random epoch."""
    data, source = numpy.load(data_file("lcbench_fashion.npz")), numpy.random.default_rng(0)
    count = 100 if bench.quick else 2000
    x, whole = data["X"][:count].astype(float), data["Y"][:count].astype(float)
    y, epochs = whole.copy(), numpy.arange(1, whole.shape[1] + 1)
    for curve in source.choice(count, count * 9 // 10, replace=False):
        y[curve, source.integers(len(epochs)) :] = math.nan
    axes = (x - x.mean(0)) / x.std(0), numpy.log(epochs)[:, None] / numpy.log(len(epochs) + 1)
    values = y, numpy.where(numpy.isnan(y), whole, math.nan)
    centre, spread = numpy.nanmean(y[:, -1]), numpy.nanstd(y[:, -1])
    return [bench.tensor(axis) for axis in axes], *(bench.tensor((part - centre) / spread) for part in values)


def scored(mean, variance, test):
    density = -(math.log(2 * math.pi) + variance.log() + (test - mean) ** 2 / variance) / 2
    return {"rmse": rmse(mean, test), "density": float(density.nanmean())}


def ours_on_lcbench(bench):
    axes, y, test = lcbench_split(bench)
    model = kg.GridGP(axes, y, ScaleKernel(kg.KroneckerKernel(RBFKernel(ard_num_dims=SETTINGS), RBFKernel())))
    result, fit = bench.timed(lambda: kg.fit(model, progress=False))
    found, predict = bench.timed(lambda: model.predict().predictive())
    return {"fit": fit, "predict": predict, "converged": result.converged} | scored(found.mean, found.variance, test)


def peer_on_lcbench(bench, rate, allowed, samples):
    """Its own start, and Adam at this `rate` until `allowed` seconds have passed."""
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP

    def positive():
        return gpytorch.constraints.Positive(torch.exp, torch.log)

    warnings.simplefilter("ignore")
    (x, t), y, test = lcbench_split(bench)
    settings, epochs = (RBFKernel(ard_num_dims=size, lengthscale_constraint=positive()) for size in (SETTINGS, 1))
    noise = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive())
    kernels = {"covar_module_X": settings, "covar_module_T": ScaleKernel(epochs, outputscale_constraint=positive())}
    model = LatentKroneckerGP(x, t, y, noise, outcome_transform=None, **kernels).to(y)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(noise, model)
    optimiser, steps = torch.optim.Adam(model.parameters(), lr=rate, betas=(0.6, 0.9)), 0
    torch.manual_seed(0)
    with model.use_iterative_methods(), gpytorch.settings.max_preconditioner_size(PEER[2]):
        started = time.perf_counter()
        while (fit := time.perf_counter() - started) < (5 if bench.quick else allowed):
            optimiser.zero_grad()
            (-objective(model(*model.train_inputs), model.train_targets)).backward()
            optimiser.step()
            steps += 1
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances():  # they would be dense
            posterior, solve = bench.timed(lambda: model.eval().posterior(x))
            draws, draw = bench.timed(lambda: posterior.rsample(torch.Size([samples])))
            scores = scored(posterior.mean.view(y.shape), draws.var(0).view(y.shape) + noise.noise, test)
    return {"fit": fit, "predict": solve + draw, "steps": steps} | scores


@stored_once
def lcbench(bench):
    """fit, mean and variance on LCBench's 2,000 configurations x 52 epochs of Fashion-MNIST"""
    lcbench_split(bench)  # skips the part if the data are absent
    own, other = bench.apart(ours_on_lcbench), bench.apart(peer_on_lcbench, *PEER_ON_LCBENCH)
    for name, run in (("kron_gp, to convergence", own), (f"LatentKroneckerGP, {other['steps']} steps", other)):
        cells = {"Model": name, "Fit": f"{run['fit']:.0f} s", "Mean and variance": f"{run['predict']:.0f} s"}
        cells |= {"Test RMSE": f"{run['rmse']:.3f}", "Log density": f"{run['density']:.3f}"}
        note("; ".join(cells.values()))
        bench.row("lcbench", cells)
    bench.ran("botorch")
    bench.check(own["converged"], "our fit converged")
    bench.target(own["fit"] + own["predict"] < 600, f"{own['fit'] + own['predict']:.0f} s in all (target 600)")


if __name__ == "__main__":
    Bench(__doc__, [tuning, lcbench], [ours, peer, ours_on_lcbench, peer_on_lcbench])
