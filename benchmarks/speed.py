"""Kronecker products against the machine's limits, and whole problems up to the paper's sizes."""

import math
from functools import partial

import gpytorch
import torch
from gpytorch.kernels import ConstantKernel, IndexKernel, MaternKernel, PeriodicKernel, ScaleKernel
from linear_operator.operators import KroneckerProductLinearOperator, MaskedLinearOperator

import kron_gp as kg
from kron_gp.linalg.kron import Kron
from kron_gp.linalg.memory import Scratch

from common import Bench, at, gaussian, note, prior_draw, randn, rmse, shown, stored_once, term, value_and_gradient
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
            partial(KroneckerProductLinearOperator(*matrices).matmul, x.view(-1, 1)),
        ]
        # In turns, so that a busy spell of the machine slows all alike.
        rounds = ([bench.timed(job, 2)[1] for job in jobs] for _ in range(5))
        seconds, gemm, copy, slower = map(min, zip(*rounds, strict=True))
        rate, bandwidth = 2 * len(square) ** 3 / gemm, 16 * len(long) / copy
        theirs = jobs[-1]()
        if not torch.allclose(out.flatten(), theirs[:, 0], atol=1e-6 * float(theirs.std())):
            bench.check(False, f"{shape} differs from linear_operator")
        limit = sum(max(2 * x.numel() * size / rate, 16 * x.numel() / bandwidth) for size in shape)
        bench.target(
            limit >= 0.7 * seconds,
            f"{shape}: {limit / seconds:.0%} of the limit (target 70%) at {rate / 1e9:.0f} GFLOP/s and "
            f"{bandwidth / 1e9:.0f} GB/s; {slower / seconds:.1f} times linear_operator",
        )
        cells = {"Shape": " x ".join(f"{size:,}" for size in shape), "Share of the limit": f"{limit / seconds:.0%}"}
        cells |= {"Limits": f"{rate / 1e9:.0f} GFLOP/s, {bandwidth / 1e9:.0f} GB/s"}
        bench.ran("linear_operator")
        bench.row("products", cells | {"Times faster than `linear_operator`": f"{slower / seconds:.1f}"})


def grid_and_peer(bench, shape, gaps):
    """Our model, and a function that gives its value and gradient by GPyTorch's operators."""
    axes = [torch.arange(size, dtype=torch.float64, device=bench.device) for size in shape]
    kernel = term(1.0, *(at(MaternKernel(1.5), 3.0) for _ in shape))
    y = prior_draw(bench, axes, kernel) + 0.1**0.5 * randn(bench, *shape)
    y = y.masked_fill((randn(bench, *shape, seed=1) < 0) & gaps, math.nan)
    model = kg.GridGP(axes, y, kernel, gaussian(0.1), gpytorch.means.ZeroMean())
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
            gpytorch.settings.max_lanczos_quadrature_iterations(100),
        ):
            value = normal.log_prob(y.flatten()[seen])
        value.backward()
        return value.item()

    return model, plain


def beside_gpytorch(bench, shape, gaps):
    (model, plain), values = grid_and_peer(bench, shape, gaps), {}
    seconds, slower = bench.medians(
        3 if gaps else 21, lambda: values.update(own=value_and_gradient(model)), lambda: values.update(other=plain())
    )
    off, error = values["other"] - values["own"], model.diagnostics.standard_error
    bench.check(
        abs(off) < (0.02 if gaps else 1e-6) * abs(values["own"]),
        f"{values['own']:,.0f} ± {error:.0f} nats; GPyTorch's is {off:+,.0f} away",
    )
    cells = {"Grid": " x ".join(map(str, shape)) + ", half gaps" * gaps, "kron_gp": shown(seconds)}
    cells |= {"GPyTorch": shown(slower), "Ratio": f"{slower / seconds:.2f}"}
    bench.target(seconds <= slower, f"{cells} (target 1)")
    bench.ran("gpytorch")
    bench.row("plain", cells)


def plain(bench):
    """value and gradient on complete grids, beside GPyTorch's Kronecker operators"""
    shapes = [(10, 10), (20, 20), (50, 50), (20,) * 3, (40,) * 3, (300, 300), (100,) * 3]
    for shape in shapes[: 4 if bench.quick else None]:
        beside_gpytorch(bench, shape, False)


@stored_once
def plain_gaps(bench):
    """the same with half gaps, where its CG stops at 1e-2 and ours at 1e-6"""
    beside_gpytorch(bench, (20 if bench.quick else 100,) * 3, True)


def ontario_kernel(years, days, space, outputs):
    """The paper's form: a climate that all years share beside one that fades, and a day of the year on a circle."""
    days = days.double()
    days.period_length = 365.25
    days.raw_period_length.requires_grad_(False)
    return ScaleKernel(kg.KroneckerKernel(years, days, space, outputs))


def ontario_model(bench, known):
    years, days, stations = (6, 20, 15) if bench.quick else (56, 366, 291)
    torch.manual_seed(0)  # IndexKernel starts at random
    axes = [torch.arange(years), torch.arange(days), randn(bench, stations, 2).erf(), torch.arange(2)]
    outputs, fading, lasting = IndexKernel(2).double(), ScaleKernel(at(MaternKernel(0.5), 1.0)), ConstantKernel()
    outputs.covar_factor.data.fill_(0.8)
    outputs.var, fading.outputscale, lasting.constant = torch.full((2,), 0.36), 0.3, torch.tensor(0.7)
    cycle = at(PeriodicKernel(), (2 * math.pi * 2 / 365.25) ** 2)  # two days
    truth = ontario_kernel(fading + lasting, cycle, at(MaternKernel(1.5), 0.8), outputs)
    truth.outputscale = 1.0
    field, year = prior_draw(bench, axes, truth), bench.tensor(axes[0])[:, None]
    # Each station runs for one stretch of years, and 30% of its values are held out.
    opened = years * (0.5 + 0.72 * randn(bench, stations, seed=2).div(2**0.5).erf())
    running = ((year - opened).abs() < 0.33 * years)[:, None, :, None]
    held = randn(bench, *field.shape, seed=3) < -0.5244
    y = (field + 0.3 * randn(bench, *field.shape, seed=4)).masked_fill(~running | held, math.nan)
    if known:
        return kg.GridGP(axes, y, truth, gaussian(0.09)), field, running & held
    unset = ontario_kernel(MaternKernel(0.5) + ConstantKernel(), PeriodicKernel(), MaternKernel(1.5), IndexKernel(2))
    return kg.GridGP(axes, y, unset), field, running & held


def ontario_job(bench, known):
    model, field, held = ontario_model(bench, known)
    result = None if known else kg.fit(model, progress=False)
    posterior = model.predict()
    mean, seconds = bench.timed(lambda: posterior.mean)
    right = known or (result.converged and abs(model.likelihood.noise.item() - 0.09) < 0.03)
    report = {"seconds": seconds + (0 if known else result.seconds), "right": right, "fit": str(result)}
    report |= {"error": rmse(mean, field, held), "steps": posterior.diagnostics.steps}
    return report | {"observed": int(model.y.isfinite().sum())}


def ontario_row(bench, known):
    result = bench.apart(ontario_job, known)
    cells = {"Job": "The mean at the true parameters" if known else "A fit from defaults, and the mean"}
    cells |= {"Observations": f"{result['observed']:,}", "Time": shown(result["seconds"])}
    cells |= {"CG steps for the mean": str(result["steps"]), "Peak": f"{result['peak']:.1f} GB"}
    cells |= {"Held-out RMSE": f"{result['error']:.3f}"}
    bench.check(result["right"] and result["error"] < 0.3, str(cells))
    bench.row("ontario", cells)
    return result


def ontario_mean(bench):
    """56 years x 366 days x 291 stations x 2 outputs: the mean on every cell"""
    ontario_row(bench, True)


def ontario(bench):
    """the same after a fit from defaults"""
    result = ontario_row(bench, False)
    note(result["fit"])
    bench.target(result["seconds"] < 600, f"{result['seconds']:.0f} s (target 600)")


def long_video(bench, share):
    shape = (192, 108, 12) if bench.quick else (3840, 2160, 121)
    axes, y, truth = membrane(bench, shape, torch.float32)
    coarse = (slice(None, None, shape[0] // 96), slice(None, None, shape[1] // 54), slice(None))
    fitted, _ = fit_complete([axis[part] for axis, part in zip(axes, coarse, strict=True)], y[coarse].double())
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
        cells = {"Gaps": f"{share:.0%}", "Time": shown(result["seconds"]), "Peak": f"{result['peak']:.1f} GB"}
        errors = {"Residual": f"{result['residual']:.0e}", "RMSE in the gaps": f"{result['error']:.1e}"}
        bench.row("billion", cells | errors)


if __name__ == "__main__":
    Bench(__doc__, [products, plain, plain_gaps, ontario_mean, ontario, billion], [ontario_job, long_video])
