"""`kron-gp demo`."""

import argparse
import sys
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel

from .. import datasets
from ..extras import extra
from ..kernels import WhiteKernel
from ..library import GridGP, KroneckerKernel, fit
from . import options as shared


def add_to(commands: Any) -> argparse.ArgumentParser:
    text = "Fill gaps in the bundled Colorado temperature records, beside kriging each month alone."
    parser = commands.add_parser("demo", help=text, description=text, epilog="example:\n  kron-gp demo --since 1895")
    parser.add_argument("--since", type=int, default=1980, metavar="YEAR", help="first year, from 1895 (default 1980)")
    parser.add_argument("-o", "--output", default="kron_gp_demo.png", help="the plot (default %(default)s)")
    shared.add_running(parser, "the held-out cells")
    return parser


def _term(time: Kernel) -> Kernel:
    return ScaleKernel(KroneckerKernel(MaternKernel(1.5), time))


def _figure(split: datasets.Split, mean: Any, spread: Any, errors: dict[str, Any]) -> Any:
    figure, panels = extra("matplotlib.pyplot", "plot").subplot_mosaic(
        "aaa;bcd", figsize=(12, 6.4), layout="constrained"
    )
    train, test, years = split.scale * split.train, split.scale * split.test, 1895 + split.axes[1] / 12
    shown = slice(-180, None)
    site = int(abs((train[:, shown] == train[:, shown]).mean(1) - 0.6).argmin())
    centre, band = mean[site, shown], 1.96 * spread[site, shown]
    panels["a"].fill_between(
        years[shown], centre - band, centre + band, alpha=0.3, linewidth=0, label="95% predictive interval"
    )
    panels["a"].plot(years[shown], centre, linewidth=0.9, label="mean")
    panels["a"].plot(years[shown], train[site, shown], "k.", markersize=3, label="training")
    panels["a"].plot(years[shown], test[site, shown], "rx", markersize=5, label="held out")
    panels["a"].set(ylabel="tmax anomaly (°C)", title="One station")
    panels["a"].legend(ncols=4, loc="lower left")
    for name, values, title in (("b", train, "Observed in the last month (°C)"), ("c", mean, "Filled (°C)")):
        limits = {"vmin": mean[:, -1].min(), "vmax": mean[:, -1].max()}
        figure.colorbar(panels[name].scatter(*split.axes[0].T, c=values[:, -1], s=22, cmap="coolwarm", **limits))
        panels[name].set(title=title, xlabel="longitude", ylabel="latitude")
    for name, values in errors.items():
        panels["d"].hist(values, bins=61, range=(-4, 4), histtype="step", label=name)
    panels["d"].set(title="Errors on held-out cells (°C)")
    panels["d"].legend(fontsize=8, loc="upper left")
    return figure


def run(options: argparse.Namespace) -> None:
    shared.check_outputs([], [(options.output, shared.PICTURE_SUFFIXES)], options.overwrite)
    split = datasets.colorado_anomalies(since=options.since, seed=options.seed)
    y, test = (torch.as_tensor(values, device=options.device) for values in (split.train, split.test))
    held = ~test.isnan()
    period = f"{options.since} to 1997" + " (the records begin in 1895; see --since)" * (options.since > 1895)
    print(f"Colorado tmax anomalies, {period}")
    print(
        f"{len(y)} stations x {y.shape[1]} months: {int((~y.isnan()).sum()):,} "
        f"cells to train on, {int(held.sum()):,} held out\n"
    )
    errors, rows = {}, []
    for name, kernel in (
        ("kriging each month", _term(WhiteKernel())),
        ("kron_gp, two terms", _term(MaternKernel(0.5)) + _term(MaternKernel(0.5))),
    ):
        model = GridGP(split.axes, y, kernel)
        result = fit(model, tolerance=1.0, progress=not options.quiet)
        predictive = model.predict().predictive()
        mean, spread = split.scale * predictive.mean, split.scale * predictive.stddev
        error = (mean - split.scale * test)[held]
        coverage = float((error.abs() <= 1.96 * spread[held]).double().mean())
        rows.append(
            f"{name:<20} {float(error.square().mean().sqrt()):>11.3f} °C {coverage:>13.1%} {result.seconds:>7.0f} s"
        )
        errors[name] = error.cpu().numpy()
    print(model.plan(), f"\n{'':<20} {'test RMSE':>14} {'95% coverage':>13} {'fit':>9}", *rows, sep="\n")
    try:
        shared.headless()
    except ModuleNotFoundError as missing:
        print(f"No plot was saved. {missing}", file=sys.stderr)
        return
    shared.save_figure(_figure(split, mean.cpu().numpy(), spread.cpu().numpy(), errors), options.output)
    print(f"Wrote {options.output}")
