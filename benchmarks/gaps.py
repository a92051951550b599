"""The stress test of Evans and Nair (2018): every method, from 10% to 90% gaps at random."""

import math

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import kron_gp as kg
from kron_gp.solvers import FillGaps, IgnoreGaps, PenalizeGaps

from common import Bench, note, true_residual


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
    note(str(kg.fit(model, progress=False)).replace("\n", "\n       "))
    return model


def sweep(bench, complete, methods, repeats, limit=math.inf):
    """`methods` maps names to a solver and the shares of gaps to run it on."""
    draws = torch.rand(complete.y.shape, generator=torch.Generator().manual_seed(1)).to(bench.device)
    worst, slowest = 0.0, 0.0
    for share in (0.1, 0.5, 0.9) if bench.quick else (0.1, 0.3, 0.5, 0.7, 0.9):
        y, times, cells = complete.y.masked_fill(draws < share, math.nan), {}, []
        for name, solver in {"auto": None, **methods}.items():
            model = kg.GridGP(complete.axes, y, complete.kernel, complete.likelihood, complete.mean, solver)

            def solve(model=model):
                posterior = model.predict()
                return posterior.mean, posterior

            try:
                (_, posterior), times[name] = bench.timed(solve, repeats)
            except kg.ConvergenceError:
                cells.append(f"{name} over {solver.max_iter} steps")
                continue
            report = posterior.diagnostics
            chosen = f" = {report.solver}/{report.preconditioner}" if solver is None else ""
            cells.append(f"{name}{chosen} {times[name]:.3g} s ({report.steps})")
            residual = true_residual(model, posterior) if solver is None or y.numel() < 1e6 else report.residual
            if residual > 1.05e-6:
                bench.check(False, f"{name} at {share:.0%} gaps has a true residual of {residual:.1e}")
        note(f"{share:.0%}: {', '.join(cells)}")
        worst, slowest = max(worst, times["auto"] / min(times.values())), max(slowest, times["auto"])
    bench.target(
        worst <= 1.5, f"the automatic choice takes at most {worst:.2f} times the best method's time (target 1.5)"
    )
    if limit < math.inf:
        bench.target(slowest < limit, f"its slowest solve takes {slowest:.1f} s (target {limit})")


def rastrigin(bench):
    """100 x 100, with CG steps in brackets"""
    line = bench.tensor(torch.linspace(-5.12, 5.12, 100))
    wave = line**2 - 10 * torch.cos(2 * math.pi * line)
    y = (wave[:, None] + wave) / 10 + 0.02 * bench.tensor(
        torch.randn(100, 100, generator=torch.Generator().manual_seed(0))
    )
    methods = {
        "fill": FillGaps(),
        "fill+rank": FillGaps(rank=100),
        "ignore": IgnoreGaps(preconditioner="none"),
        "ignore+rank": IgnoreGaps(preconditioner="eigen", rank=1000),
        "whitened": IgnoreGaps(preconditioner="whitened"),
        "penalize": PenalizeGaps(),
    }
    sweep(bench, fit_complete([line, line], y), methods, 1 if bench.quick else 3)


def video(bench):
    """a 3840 x 2160 x 2 membrane; the unpreconditioned methods are cut off, since they need thousands of steps"""
    axes, y, _ = membrane(bench, (192, 108, 2) if bench.quick else (3840, 2160, 2))
    methods = {
        "fill": FillGaps(),
        "ignore+rank": IgnoreGaps(preconditioner="eigen", rank=5000, max_iter=100),
        "whitened": IgnoreGaps(preconditioner="whitened"),
        "ignore": IgnoreGaps(preconditioner="none", max_iter=2),
        "penalize": PenalizeGaps(max_iter=2),
    }
    sweep(bench, fit_complete(axes, y), methods, 1, limit=300)


if __name__ == "__main__":
    Bench(__doc__, [rastrigin, video])
