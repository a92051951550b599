"""The stress test of Evans and Nair (2018): every method, from 10% to 90% gaps at random."""

import math
import statistics

import gpytorch
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import kron_gp as kg
from kron_gp.solvers import FillGaps, IgnoreGaps, PenalizeGaps

from common import Bench, at, gaussian, note, randn, shown, term, true_residual


def membrane(bench, shape, dtype=torch.float64, noise=0.02):
    """A drum skin clamped at the frame, from a random start: axes, a noisy video, and the truth by rows."""
    source = torch.Generator(bench.device).manual_seed(0)
    axes = [torch.arange(size, dtype=torch.float64, device=bench.device) for size in shape]
    waves = torch.arange(1, 13, dtype=torch.float64, device=bench.device)
    across, down = (torch.sin(math.pi * waves * axis[:, None] / (len(axis) - 1)) for axis in axes[:2])
    pitch = torch.hypot(waves[:, None] / shape[0], waves / shape[1]) * shape[1]
    amplitude, phase = torch.randn(2, 12, 12, generator=source, dtype=torch.float64, device=bench.device)
    motion = (amplitude / pitch)[..., None] * torch.cos(0.02 * pitch[..., None] * axes[2] + 3 * phase[..., None])

    def truth(rows):
        return down @ torch.einsum("ia,abt->ibt", across[rows], motion)

    video = torch.empty(shape, dtype=dtype, device=bench.device)
    for start in range(0, shape[0], 32):
        clean = truth(slice(start, start + 32))
        video[start : start + 32] = clean + noise * torch.randn(clean.shape, generator=source, device=bench.device)
    return axes, video, truth


def fit_complete(axes, y):
    model = kg.GridGP(axes, y, ScaleKernel(kg.KroneckerKernel(*(RBFKernel() for _ in axes))))
    result = kg.fit(model, progress=False)
    note(str(result).replace("\n", "\n       "))
    return model, result


def solve(bench, models):
    """The median time and steps for the mean of each model, set-up included, as a number and as a table's cell."""
    times, steps = [], []
    for model in models:

        def work(model=model):
            posterior = model.predict()
            return posterior.mean, posterior

        try:
            (_, posterior), seconds = bench.timed(work)
        except kg.ConvergenceError:
            return math.inf, "fails"
        report = posterior.diagnostics
        residual = true_residual(model, posterior) if model.solver is None or model.y.numel() < 1e6 else report.residual
        if residual > 1.05e-6:
            bench.check(False, f"{model.solver} has a true residual of {residual:.1e}")
        times.append(seconds)
        steps.append(report.steps)
    return statistics.median(times), f"{shown(statistics.median(times))} ({statistics.median(steps):,.0f})"


def sweep(bench, table, complete, methods, repeats):
    """Returns the automatic choice's longest time."""
    draws = torch.rand(complete.y.shape, generator=torch.Generator().manual_seed(1)).to(bench.device)
    worst, slowest = 0.0, 0.0
    for share in (0.1, 0.5, 0.9) if bench.quick else (0.1, 0.3, 0.5, 0.7, 0.9):
        y, times, cells = complete.y.masked_fill(draws < share, math.nan), {}, {"Gaps": f"{share:.0%}"}
        for name, solver in {"Automatic": None, **methods}.items():
            model = kg.GridGP(complete.axes, y, complete.kernel, complete.likelihood, complete.mean, solver)
            times[name], cells[name] = solve(bench, [model] * repeats)
        note(str(cells))
        bench.row(table, cells)
        worst, slowest = max(worst, times["Automatic"] / min(times.values())), max(slowest, times["Automatic"])
    bench.target(worst <= 1.5, f"the automatic choice takes at most {worst:.2f} times the best time (target 1.5)")
    return slowest


def rastrigin(bench):
    """100 x 100, with at most 5,000 CG steps"""
    line = bench.tensor(torch.linspace(-5.12, 5.12, 100))
    wave = line**2 - 10 * torch.cos(2 * math.pi * line)
    y = (wave[:, None] + wave) / 10 + 0.02 * randn(bench, 100, 100)
    methods = {
        "Fill-gaps": FillGaps(),
        "Ignore-gaps": IgnoreGaps(preconditioner="none"),
        "Ignore-gaps, rank 1,000": IgnoreGaps(preconditioner="eigen", rank=1000),
        "Whitened": IgnoreGaps(preconditioner="whitened"),
        "Penalize-gaps": PenalizeGaps(),
    }
    sweep(bench, "rastrigin", fit_complete([line, line], y)[0], methods, 1 if bench.quick else 3)


def two_frames(bench):
    return fit_complete(*membrane(bench, (192, 108, 2) if bench.quick else (3840, 2160, 2))[:2])


def video_fit(bench):
    """a complete 3840 x 2160 x 2 membrane with noise 0.02, from defaults"""
    model, result = two_frames(bench)
    noise = model.likelihood.noise.item() ** 0.5
    bench.check(result.converged and abs(noise - 0.02) < 1e-3, f"the noise is {noise:.5f}")
    bench.target(result.seconds < 60, f"the fit takes {result.seconds:.0f} s (target 60)")
    cells = {"Cells": f"{model.y.numel():,}", "Fit from defaults": shown(result.seconds)}
    bench.row("video-fit", cells | {"Noise found": f"{noise:.5f}", "True noise": "0.02"})


def video(bench):
    """the same with gaps; only the methods that converge on the small grid run"""
    methods = {
        "Fill-gaps": FillGaps(),
        "Ignore-gaps, rank 5,000": IgnoreGaps(preconditioner="eigen", rank=5000),
        "Whitened": IgnoreGaps(preconditioner="whitened"),
    }
    slowest = sweep(bench, "video", two_frames(bench)[0], methods, 1)
    bench.target(slowest < 300, f"its slowest solve takes {slowest:.1f} s (target 300)")


def ranks(bench):
    """the paper's Figure 2: white noise on half of 100 x 100 cells, σ² = 1e-6, at most 2,000 CG steps"""
    side, limit = (30, 300) if bench.quick else (100, 2000)
    line = bench.tensor(range(side)) / (side - 1)
    draws = [
        randn(bench, side, side, seed=seed).masked_fill(randn(bench, side, side, seed=9 + seed) < 0, math.nan)
        for seed in range(1 if bench.quick else 3)
    ]
    methods = {"Automatic": None}
    for rank in (0, 100, 1000, 3000):
        options = {"preconditioner": "eigen", "rank": rank} if rank else {"preconditioner": "none"}
        methods[f"Ignore-gaps, rank {rank:,}"] = IgnoreGaps(max_iter=limit, **options)
    methods |= {f"Fill-gaps, rank {rank:,}": FillGaps(max_iter=limit, rank=rank) for rank in (0, 100, 1000)}
    for name, solver in methods.items():
        cells = {"Method": name}
        for lengthscale in (0.01, 0.03, 0.1, 0.3):
            parts = term(1.0, at(RBFKernel(), lengthscale), at(RBFKernel(), lengthscale)), gaussian(1e-6)
            models = [kg.GridGP([line, line], y, *parts, gpytorch.means.ZeroMean(), solver) for y in draws]
            cells[f"Lengthscale {lengthscale}"] = solve(bench, models)[1]
        bench.check(solver is not None or "fails" not in cells.values(), str(cells))
        bench.row("ranks", cells)


if __name__ == "__main__":
    Bench(__doc__, [rastrigin, video_fit, video, ranks])
