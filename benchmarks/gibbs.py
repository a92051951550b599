"""Compact kernels and Gibbs sampling (Luttinen and Ilin 2012)."""

import copy
import json
import os
import warnings
from functools import partial

import gpytorch
import numpy
import scipy.linalg
import scipy.sparse
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import ScaleKernel

import kron_gp as kg
from kron_gp.kernels import CompactKernel, SphereKernel

import results
from common import OUTPUT, Bench, gaussian, rmse, row_parts, shown, term
from seas import KINDS, holdout

NOISE = "likelihood.noise_covar.noise"
STAGE = 40  # draws between checkpoints
DRAWS = {"tao": 400, "kaplan": 0}  # a chain, unless KRON_GP_DRAWS is set; 400 on Kaplan take a day or more


@torch.no_grad()
def lattice(bench, side):
    """The paper's Figure 1: cut-off 10, unit variance, noise deviation 0.3, data drawn from the model."""
    axis = torch.arange(side, dtype=torch.float64, device=bench.device)
    model = kg.GridGP(
        [axis, axis],
        axis.new_zeros(()).expand(side, side),
        term(1.0, CompactKernel(10.0), CompactKernel(10.0)),
        gaussian(0.09),
        gpytorch.means.ZeroMean(),
    )
    source = torch.Generator(bench.device).manual_seed(0)
    model.y = model.as_problem().priors[0].terms[0].sample(1, source)[0]
    model.y += 0.3 * torch.randn(side, side, generator=source, device=bench.device)
    return model


def one_draw(bench, side):
    model = lattice(bench, side).requires_grad_(False)
    result, seconds = bench.timed(
        lambda: kg.gibbs(model, 1, warmup=0, chains=1, progress=False), 3 if side < 2000 else 1
    )
    report = {"seconds": seconds, "misfit": float((result.mean - model.y).std()), "solver": model.plan().solver}
    if side <= (100 if bench.quick else 320):
        line = scipy.sparse.csr_matrix(model.kernel.base_kernel.factors[0](model.axes[0]).to_dense().cpu().numpy())
        matrix, y = scipy.sparse.kron(line, line, "coo"), model.y.flatten().cpu().numpy()
        lower = matrix.row >= matrix.col
        band = numpy.zeros((int((matrix.row - matrix.col).max()) + 1, side**2))
        band[(matrix.row - matrix.col)[lower], matrix.col[lower]] = matrix.data[lower]
        band[0] += 0.09
        weights, report["cholesky"] = bench.timed(
            lambda: scipy.linalg.solveh_banded(band, y, overwrite_ab=True, lower=True)
        )
        report["difference"] = float(abs(y - 0.09 * weights - model.predict().mean.flatten().cpu().numpy()).max())
    return report


def draws(bench):
    """time for one posterior draw, set-up included, beside one solve by sparse (banded) Cholesky"""
    sides = (32, 100) if bench.quick else (32, 100, 316, 1000, 3162, 10_000)
    runs = []
    for side in sides:
        runs.append(result := bench.apart(one_draw, side) if side > 2000 else one_draw(bench, side))
        other = f", Cholesky {result['cholesky']:.3g} s" if "cholesky" in result else ""
        right = abs(result["misfit"] - 0.3) < 0.03 and result.get("difference", 0) < 1e-4
        bench.check(right, f"{side**2:.0e} cells: {result['solver']} {result['seconds']:.3g} s{other}")
        cells = {"Cells": f"{side**2:,}", "One draw": f"{result['seconds']:.3g} s"}
        cells |= {"Banded Cholesky": f"{result['cholesky']:.3g} s"} if other else {}
        bench.row("draws", cells | ({"Peak": f"{result['peak']:.1f} GB"} if "peak" in result else {}))
    first = 0 if bench.quick else 2  # below 10^5 cells, fixed overhead would flatter the exponent
    slope = numpy.polyfit(2 * numpy.log(sides[first:]), numpy.log([r["seconds"] for r in runs[first:]]), 1)[0]
    bench.target(slope <= 1.1, f"time grows with exponent {slope:.2f} (target 1.1)")
    if not bench.quick:
        bench.target(runs[3]["seconds"] < 3, f"10^6 cells take {runs[3]['seconds']:.2f} s (target 3)")
        bench.target(runs[5]["peak"] < 16, f"10^8 cells take {runs[5]['peak']:.1f} GB (target 16)")


def worst(measure, result, pick):
    """ArviZ's `measure` of the draws, for the hyperparameter that `pick` finds the worst."""
    return float(pick([pick(values.values) for values in measure(result.to_arviz()).data_vars.values()]))


def chain(bench, side, method, count):
    import arviz

    model = lattice(bench, side)
    result, seconds = bench.timed(lambda: kg.gibbs(model, count, warmup=40, chains=1, method=method, progress=False))
    effective = worst(arviz.ess, result, numpy.min)
    return {"effective": effective, "each": seconds / effective, "noise": float(result.samples[NOISE].mean())}


def mixing(bench):
    """time for one effective draw of the worst-mixing of the four hyperparameters, warm-up included"""
    side = 20 if bench.quick else 100
    for method, count in (("whitened", 400), ("collapsed", 100)):
        count = 40 if bench.quick else count
        found = bench.apart(chain, side, method, count)
        name = f"{side**2:,} cells, {method}"
        text = f"{name}: {found['effective']:.0f} effective of {count}, {found['each']:.2f} s each"
        bench.check(abs(found["noise"] - 0.09) < 0.03, text)
        cells = {"Sampler": name, "Effective draws": f"{found['effective']:.0f} of {count}"}
        bench.row("mixing", cells | {"Time for each": f"{found['each']:.2f} s"})


def resumed(bench, name, model, draws):
    """The result and the time of a run in stages. One that was stopped goes on from its last stage."""
    OUTPUT.mkdir(exist_ok=True)
    stem = f"gibbs-{name}-{model.y.shape[1]}-{results.commit()}"
    checkpoint, log = OUTPUT / f"{stem}.kgp", OUTPUT / f"{stem}.json"
    done, seconds = json.loads(log.read_text()) if log.exists() else (0, 0.0)
    options = {"warmup": 20, "method": "whitened", "checkpoint": checkpoint, "checkpoint_seconds": 1e9}
    for count in [*range(done + STAGE, draws, STAGE), draws]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The chains may not have mixed")  # R-hat is in the table
            result, spent = bench.timed(partial(kg.gibbs, model, count, progress=False, **options))
        log.write_text(json.dumps([count, seconds := seconds + spent]))
        print(f"       {count} of {draws} draws after {seconds:.0f} s", flush=True)
    checkpoint.unlink()
    log.unlink()
    return result, seconds


def reconstruction(bench, name, kind, count):
    """area-weighted RMSE in °C with that many terms of compact kernels"""
    import arviz

    axes, train, test, weights = holdout(bench, name, kind)
    terms = [ScaleKernel(kg.KroneckerKernel(SphereKernel(CompactKernel()), CompactKernel())) for _ in range(count)]
    # Kaplan's analysis has no noise of its own; a floor of 0.1 °C keeps CG well conditioned.
    noise = kg.likelihoods.ScaledNoise(1 / weights, noise_constraint=GreaterThan(0.01))
    model = kg.GridGP(axes, train, sum(terms[1:], terms[0]), noise)
    fitted = copy.deepcopy(model)
    fit = kg.fit(fitted, progress=False)
    error, empty = rmse(fitted.predict().mean, test, weights), rmse(0 * test, test, weights)
    bench.check(error < empty, f"RMSE {error:.3f} at the maximum, climatology {empty:.3f}; {fit}")
    cells = {"Data": f"{name}, {train.shape[1]:,} months", "Hold-out": kind, "Terms": str(count)}
    cells |= {"Zero": f"{empty:.3f}", "At the maximum": f"{error:.3f}" + f" ({fit.status})" * (not fit.converged)}
    if draws := 10 if bench.quick else int(os.environ.get("KRON_GP_DRAWS", DRAWS[name])):
        result, seconds = resumed(bench, f"{name}-{kind}-{count}", model, draws)
        r_hat = worst(arviz.rhat, result, numpy.max)
        effective = worst(arviz.ess, result, numpy.min)
        error = rmse(result.mean, test, weights)
        bench.check(error < empty, f"RMSE {error:.3f} from {effective:.0f} effective draws in {seconds:.0f} s")
        bench.target(r_hat < 1.05, f"R-hat {r_hat:.3f} (target 1.05)")
        cells |= {"Sampled": f"{error:.3f}", "R-hat": f"{r_hat:.3f}"}
        cells |= {"Effective draws": f"{effective:.0f} of {2 * draws}", "Time to sample": shown(seconds)}
    bench.row("gibbs-reconstruction", cells)


if __name__ == "__main__":
    tables = row_parts(reconstruction, DRAWS, KINDS, (1, 2))
    Bench(__doc__, [draws, mixing, *tables], [one_draw, chain])
