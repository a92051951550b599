"""The Colorado station records: accuracy, and speed beside BoTorch's LatentKroneckerGP."""

import os
import time
import warnings

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

from common import (
    EXACT,
    POINTS,
    Bench,
    at,
    colorado_at,
    gaussian,
    note,
    rmse,
    true_residual,
    unset_term,
    value_and_gradient,
)


def split_of(bench):
    split = kg.datasets.colorado_anomalies(since=1994 if bench.quick else 1895)
    kept = slice(None, None, 4 if bench.quick else 1)
    return kg.datasets.Split([split.axes[0][kept], split.axes[1]], split.train[kept], split.test[kept], split.scale)


def ours(bench):
    model = colorado_at(bench, "A", split_of(bench))
    value, gradient = bench.timed(lambda: value_and_gradient(model), 3)
    _, samples = bench.timed(lambda: model.predict().sample(16), 2)
    return {"value": value, "gradient": gradient, "samples": samples}


def peer(bench, fit_seconds):
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP

    warnings.simplefilter("ignore")
    split, (scale, space, months, noise) = split_of(bench), POINTS["A"]
    x, t, y = bench.tensor(split.axes[0]), bench.tensor(split.axes[1])[:, None], bench.tensor(split.train)
    in_time = ScaleKernel(at(MaternKernel(0.5), months)).double()
    in_time.outputscale = scale
    model = LatentKroneckerGP(
        x,
        t,
        y,
        gaussian(noise),
        covar_module_X=at(MaternKernel(1.5), space),
        covar_module_T=in_time,
        outcome_transform=None,
    )
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def step():
        model.train().zero_grad()
        value = objective(model(*model.train_inputs), model.train_targets)
        (-value).backward()
        return value.item() * len(model.train_targets)

    with model.use_iterative_methods():
        optimiser, started = torch.optim.Adam(model.parameters(), lr=0.3), time.perf_counter()
        value, gradient = bench.timed(step)
        if not fit_seconds:
            with torch.no_grad():
                _, samples = bench.timed(lambda: model.posterior(x).rsample(torch.Size([16])))
            return {"value": value, "gradient": gradient, "samples": samples}
        steps = 1
        optimiser.step()
        while time.perf_counter() - started < fit_seconds:
            steps, _ = steps + 1, step()
            optimiser.step()
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances():  # its variances would be dense
            mean = model.eval().posterior(x).mean.view(y.shape)
    return {
        "steps": steps,
        "seconds": time.perf_counter() - started,
        "rmse": rmse(mean, bench.tensor(split.test)) * split.scale,
    }


def accuracy(bench):
    """default settings at A and B"""
    for point in POINTS:
        model = colorado_at(bench, point, split_of(bench))
        with torch.no_grad():
            value = model.log_marginal_likelihood().item()
        residual = true_residual(model, model.predict())
        bench.check(residual <= 1e-6, f"{point}: {model.plan().solver} reaches a true residual of {residual:.1e}")
        if not bench.quick:
            bench.check(abs(value - EXACT[point]) < 0.5, f"{point}: likelihood {value:,.2f}, exact {EXACT[point]:,.2f}")


def speed(bench):
    """at A, each library in its own process"""
    own, other = bench.apart(ours), bench.apart(peer, 0)
    note(f"BoTorch's value is off by {other['value'] - own['value']:,.0f} nats; its peak is {other['peak']:.2f} GB")
    for name, label, least in (("gradient", "value and gradient", 15), ("samples", "16 samples", 5)):
        ratio = other[name] / own[name]
        bench.target(
            ratio >= least,
            f"{label}: {own[name]:.2f} s against {other[name]:.1f} s, {ratio:.1f} times (target {least})",
        )
    bench.target(own["peak"] < 2, f"peak memory {own['peak']:.2f} GB (target 2)")


def fitted(bench, kernel):
    split = split_of(bench)
    model, test = kg.GridGP(split.axes, bench.tensor(split.train), kernel), bench.tensor(split.test)
    result = kg.fit(model, progress=False)
    posterior = model.predict()
    mean, predicting = bench.timed(lambda: posterior.mean)
    low, high = posterior.predictive().interval()
    coverage = float(((test > low) & (test < high)).sum() / test.isfinite().sum())
    bench.check(result.converged, str(result))
    return result, result.seconds + predicting, rmse(mean, test) * split.scale, coverage


def from_defaults(bench):
    """one term"""
    result, seconds, error, coverage = fitted(bench, unset_term())
    if not bench.quick:
        text = f"ends at {result.history[-1]:,.2f}; the maximum is {EXACT['B']:,.2f}"
        bench.check(result.history[-1] > EXACT["B"] - 20, text)
    note(f"fit and predict {seconds:.1f} s, test RMSE {error:.3f} °C, coverage {coverage:.1%}")
    return seconds, error


def whole_job(bench):
    """fit from defaults and predict, beside Adam in BoTorch, which starts at A and is cut off"""
    seconds, error = from_defaults(bench)
    other = bench.apart(peer, float(os.environ.get("KRON_GP_PEER_SECONDS", 3 if bench.quick else 30 * seconds)))
    ratio = other["seconds"] / seconds
    text = (
        f"BoTorch, cut off after {other['steps']} steps and {other['seconds']:.0f} s, has RMSE {other['rmse']:.3f} °C"
    )
    bench.target(ratio >= 30 and error <= other["rmse"], f"{text}: at least {ratio:.1f} times (target 30)")


def two_terms(bench):
    """fit from defaults"""
    _, seconds, error, coverage = fitted(bench, unset_term() + unset_term())
    bench.target(error <= 0.79, f"test RMSE {error:.3f} °C (target 0.79), after {seconds:.0f} s")
    bench.target(0.93 <= coverage <= 0.97, f"95% intervals cover {coverage:.1%} (target 93% to 97%)")


if __name__ == "__main__":
    Bench(__doc__, [accuracy, speed, from_defaults, whole_job, two_terms], [ours, peer])
