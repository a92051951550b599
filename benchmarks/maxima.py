"""Whether `kg.fit`, from defaults, ends at the maximum."""

import time
import warnings

import torch
from drawn import KINDS, STARTS, Drawn
from gpytorch.kernels import PeriodicKernel, RBFKernel, RQKernel, ScaleKernel

import kron_gp as kg

from common import Bench, note, shown

PROBLEMS, SHARE = 300, 0.97  # the rules of `fit` were chosen on seeds from 1,000 on


def drawn(bench):
    """small problems drawn from their model, beside the best of ten dense L-BFGS climbs"""
    outcomes = {name: [] for name in KINDS}
    for problem in map(Drawn, range(12 if bench.quick else PROBLEMS)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fit stopped")
            result = kg.fit(problem.model(), progress=False)
        started = time.perf_counter()
        shortfall = problem.best() - result.history[-1]
        outcomes[problem.name].append((shortfall, result.seconds, time.perf_counter() - started))
    outcomes["all"] = [outcome for each in outcomes.values() for outcome in each]
    for name, each in outcomes.items():
        shortfalls, ours, dense = torch.tensor(each).T
        cells = {"Kind": name, "Within 1 nat": f"{int((shortfalls < 1).sum())} of {len(each)}"}
        cells |= {"Largest shortfall": f"{max(float(shortfalls.max()), 0):.1f}", "Mean time": shown(float(ours.mean()))}
        bench.row("maxima", cells | {f"{STARTS} dense climbs": shown(float(dense.mean()))})
        note(str(cells))
    share = float((shortfalls < 1).double().mean())
    bench.target(share >= SHARE, f"{share:.1%} end within 1 nat (target {SHARE:.0%})")


def textbook():
    """Rasmussen and Williams (2006), section 5.4.3: a trend, a season that drifts, irregularities, and short noise."""
    parts = [RBFKernel(), PeriodicKernel() * RBFKernel(), RQKernel(), RBFKernel()]
    return sum(map(ScaleKernel, parts[1:]), ScaleKernel(parts[0])).double()


def mauna_loa(bench):
    """monthly carbon dioxide from 1958 to 2001, from defaults and from the book's values"""
    from statsmodels.datasets import co2

    monthly = co2.load_pandas().data["co2"].resample("MS").mean()
    years, y = (
        bench.tensor((monthly.index.year + (monthly.index.month - 0.5) / 12).values.copy()),
        bench.tensor(monthly.values.copy()),
    )
    ours, book = (kg.GridGP([years], y, textbook()) for _ in range(2))
    for term, deviation, lengthscale in zip(
        book.kernel.kernels, (66, 2.4, 0.66, 0.18), (67, 90, 1.2, 1.6 / 12), strict=True
    ):
        term.outputscale = deviation**2
        getattr(term.base_kernel, "kernels", [term.base_kernel])[-1].lengthscale = lengthscale
    season = book.kernel.kernels[1].base_kernel.kernels[0]
    season.period_length, season.lengthscale, book.likelihood.noise = 1.0, 1.3**2, 0.19**2
    result, reference = (kg.fit(model, progress=False) for model in (ours, book))
    period = ours.kernel.kernels[1].base_kernel.kernels[0].period_length.item()
    bench.check(result.converged and abs(period - 1) < 0.01, str(result))
    bench.target(result.history[-1] > reference.history[-1] - 1, f"from the book's values: {reference}")
    for name, each in (("Defaults", result), ("The book's values", reference)):
        cells = {"Start": name, "Log likelihood": f"{each.history[-1]:.1f}", "Time": shown(each.seconds)}
        bench.row(
            "mauna-loa",
            cells | {"Period": f"{next(x for n, x in each.parameters.items() if 'period' in n).item():.4f}"},
        )


if __name__ == "__main__":
    Bench(__doc__, [drawn, mauna_loa])
