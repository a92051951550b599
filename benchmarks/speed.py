"""Kronecker products against the machine's limits, and whole problems up to the paper's sizes."""

import math
from functools import partial

import gpytorch
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, ScaleKernel
from linear_operator.operators import KroneckerProductLinearOperator, MaskedLinearOperator

import kron_gp as kg
from kron_gp.linalg.kron import Kron
from kron_gp.linalg.memory import Scratch

from common import Bench, at, gaussian, randn, rmse, term, value_and_gradient
from gaps import fit_complete, membrane


def products(bench):
    """float64; the limit is the slower of the GEMM rate and one read and write of the vector, for each axis"""
    square, long = randn(bench, 1500, 1500), randn(bench, 20_000_000)
    squared, other = square.clone(), long.clone()
    shapes = [
        (376, 1236),
        (100,) * 3,
        (17, 26, 416),
        (56, 366, 291, 2),
        (2, 1000, 1000, 3),
        (24,) * 5,
        (16,) * 6,
        (10,) * 7,
        (8,) * 8,
        (3, 5) * 3 + (40, 60),
    ]
    for shape in shapes[:3] if bench.quick else shapes:
        matrices, x = [randn(bench, size, size) for size in shape], randn(bench, 1, *shape)
        product, out, scratch = Kron(matrices), torch.empty_like(x), Scratch()
        jobs = [
            partial(product, x, out, scratch),
            partial(torch.mm, square, square, out=squared),
            partial(other.copy_, long),
        ]
        # In turns, so that a busy spell of the machine slows all three alike.
        seconds, gemm, copy = map(min, zip(*([bench.timed(job, 2)[1] for job in jobs] for _ in range(5)), strict=True))
        rate, bandwidth = 2 * len(square) ** 3 / gemm, 16 * len(long) / copy
        theirs, slower = bench.timed(lambda m=matrices, x=x: KroneckerProductLinearOperator(*m) @ x.view(-1, 1), 3)
        if not torch.allclose(out.flatten(), theirs[:, 0], atol=1e-6 * float(theirs.std())):
            bench.check(False, f"{shape} differs from linear_operator")
        limit = sum(max(2 * x.numel() * size / rate, 16 * x.numel() / bandwidth) for size in shape)
        bench.target(
            limit >= 0.7 * seconds,
            f"{shape}: {limit / seconds:.0%} of the limit (target 70%) at {rate / 1e9:.0f} GFLOP/s and "
            f"{bandwidth / 1e9:.0f} GB/s; {slower / seconds:.1f} times linear_operator",
        )


def grid_and_peer(bench, shape, gaps):
    """Our model, and a function that gives its value and gradient by GPyTorch's operators."""
    axes = [torch.arange(size, dtype=torch.float64, device=bench.device) for size in shape]
    y = randn(bench, *shape).masked_fill((randn(bench, *shape, seed=1) < 0) & gaps, math.nan)
    model = kg.GridGP(
        axes, y, term(1.0, *(at(MaternKernel(1.5), 3.0) for _ in shape)), gaussian(0.1), gpytorch.means.ZeroMean()
    )
    seen = ~y.isnan().flatten()

    def plain():
        model.zero_grad()
        first, *others = (
            factor(axis).evaluate_kernel() for factor, axis in zip(model.kernel.base_kernel.factors, axes, strict=True)
        )
        prior = KroneckerProductLinearOperator(first * model.kernel.outputscale, *others)
        prior = MaskedLinearOperator(prior, seen, seen) if gaps else prior
        normal = model.likelihood(gpytorch.distributions.MultivariateNormal(y.new_zeros(int(seen.sum())), prior))
        with (
            gpytorch.settings.cg_tolerance(0.01),
            gpytorch.settings.max_cg_iterations(10_000),
            gpytorch.settings.max_preconditioner_size(0),
        ):
            value = normal.log_prob(y.flatten()[seen])
        value.backward()
        return value.item()

    return model, plain


def beside_gpytorch(bench, shape, gaps):
    model, plain = grid_and_peer(bench, shape, gaps)
    (value, seconds), (other, slower) = (
        bench.timed(work, 1 if gaps else 5) for work in (lambda: value_and_gradient(model), plain)
    )
    bench.check(
        abs(value - other) < (0.02 if gaps else 1e-6) * abs(value),
        f"{value:,.0f} ± {model.diagnostics.standard_error:.0f} nats; GPyTorch's is {other - value:+,.0f} away",
    )
    bench.target(
        seconds <= slower,
        f"{shape}, {'half gaps' if gaps else 'complete'}: {seconds:.3g} s "
        f"against {slower:.3g} s, {slower / seconds:.1f} times",
    )


def plain(bench):
    """value and gradient beside GPyTorch's Kronecker operators, whose CG stops at 1e-2 where ours stops at 1e-6"""
    side = 20 if bench.quick else 100
    for shape, gaps in (((3 * side,) * 2, False), ((side,) * 3, False), ((side,) * 3, True)):
        beside_gpytorch(bench, shape, gaps)


def ontario_model(bench, years, days, stations):
    torch.manual_seed(0)  # IndexKernel starts at random
    axes = [torch.arange(years), torch.arange(days), randn(bench, stations, 2).erf(), torch.arange(2)]
    outputs = IndexKernel(2).double()
    outputs.covar_factor.data.fill_(0.8)
    outputs.var = torch.full((2,), 0.36)
    truth = term(1.0, at(MaternKernel(0.5), 0.5), at(MaternKernel(0.5), 2.0), at(MaternKernel(1.5), 0.8), outputs)
    source = kg.GridGP(axes, randn(bench, 1).expand(years, days, stations, 2), truth)
    with torch.no_grad():
        field = source.as_problem().priors[0].terms[0].sample(1, torch.Generator(bench.device).manual_seed(0))[0]
    # Each station runs for one stretch of years, and 30% of its values are held out.
    opened, year = (years * (0.5 + 0.72 * randn(bench, stations, seed=2).div(2**0.5).erf())), source.axes[0]
    running = ((year - opened).abs() < 0.33 * years)[:, None, :, None]
    held = randn(bench, *field.shape, seed=3) < -0.5244
    y = (field + 0.3 * randn(bench, *field.shape, seed=4)).masked_fill(~running | held, math.nan)
    model = kg.GridGP(
        axes,
        y,
        ScaleKernel(kg.KroneckerKernel(MaternKernel(0.5), MaternKernel(0.5), MaternKernel(1.5), IndexKernel(2))),
    )
    return model, field, running & held


def ontario_fit(bench):
    model, field, held = ontario_model(bench, *((6, 20, 15) if bench.quick else (56, 366, 291)))
    result = kg.fit(model, progress=False)
    posterior = model.predict()
    mean, seconds = bench.timed(lambda: posterior.mean)
    return {
        "fit": result.seconds,
        "predict": seconds,
        "converged": result.converged,
        "summary": str(result),
        "observed": int(model.y.isfinite().sum()),
        "error": rmse(mean, field, held),
        "noise": model.likelihood.noise.item(),
        "report": repr(posterior.diagnostics),
    }


def ontario(bench):
    """56 years x 366 days x 291 stations x 2 outputs: fit from defaults, and the mean on every cell"""
    result = bench.apart(ontario_fit)
    bench.check(result["converged"] and abs(result["noise"] - 0.09) < 0.03, result["summary"])
    bench.check(
        result["error"] < (0.7 if bench.quick else 0.4),
        f"{result['observed']:,} observed, held-out RMSE {result['error']:.3f}; {result['report']}",
    )
    bench.target(
        result["fit"] + result["predict"] < 1200,
        f"fit {result['fit']:.0f} s and mean {result['predict']:.0f} s (target 1,200 in all), {result['peak']:.1f} GB",
    )


def long_video(bench, share):
    shape = (192, 108, 12) if bench.quick else (3840, 2160, 121)
    axes, y, truth = membrane(bench, shape, torch.float32)
    coarse = (slice(None, None, shape[0] // 96), slice(None, None, shape[1] // 54), slice(None))
    fitted = fit_complete([axis[part] for axis, part in zip(axes, coarse, strict=True)], y[coarse].double())
    source = torch.Generator(bench.device).manual_seed(1)
    for slab in y.split(32):
        slab.masked_fill_(torch.rand(slab.shape, generator=source, device=bench.device) < share, math.nan)
    model = kg.GridGP(axes, y, fitted.kernel, fitted.likelihood, fitted.mean)

    def solve():
        posterior = model.predict()
        return posterior.mean, posterior.diagnostics

    (mean, report), seconds = bench.timed(solve)
    rows = slice(None, None, shape[0] // 32)
    return {
        "seconds": seconds,
        "residual": report.residual,
        "steps": report.steps,
        "error": rmse(mean[rows].double(), truth(rows), y[rows].isnan()),
        "planned": model.plan().memory / 1e9,
    }


def billion(bench):
    """the 3840 x 2160 x 121 membrane with noise 0.02; hyperparameters from a complete, thinned copy"""
    for share in (0.1, 0.5):
        result = bench.apart(long_video, share)
        bench.check(
            result["residual"] <= 1e-6 and result["error"] < 0.01,
            f"{share:.0%} gaps: residual {result['residual']:.1e} after {result['steps']} steps, "
            f"RMSE in the gaps {result['error']:.1e}",
        )
        bench.target(
            result["seconds"] < 3600 and result["peak"] < 20,
            f"{result['seconds']:.0f} s and {result['peak']:.1f} GB (target 3,600 and 20)",
        )


if __name__ == "__main__":
    Bench(__doc__, [products, plain, ontario, billion], [ontario_fit, long_video])
