"""The Colorado station records: accuracy, and speed beside BoTorch's LatentKroneckerGP and GPBoost."""

import os

import numpy
import torch

import kron_gp as kg

from colorado_peers import OPTIMISER, SOLVER, LatentKronecker, botorch_fit, gpboost_fit
from common import (
    EQUAL,
    EXACT,
    POINTS,
    Bench,
    colorado_at,
    note,
    rmse,
    shown,
    stored_once,
    true_residual,
    unset_term,
    value_and_gradient,
)


def split_of(bench, since=1895):
    split = kg.datasets.colorado_anomalies(since=1994 if bench.quick else since)
    kept = slice(None, None, 4 if bench.quick else 1)
    return kg.datasets.Split([split.axes[0][kept], split.axes[1]], split.train[kept], split.test[kept], split.scale)


def validation(bench):
    """The last five years, with a fifth of their training cells in place of the test cells."""
    split = split_of(bench, 1993)
    held = numpy.random.default_rng(0).random(split.train.shape) < 0.2
    train, test = (numpy.where(hidden, numpy.nan, split.train) for hidden in (held, ~held))
    return kg.datasets.Split(split.axes, train, test, split.scale)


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
        cells = {"Point": point, "Likelihood": f"{value:,.2f}", "Exact": f"{EXACT[point]:,.2f}"}
        bench.row("colorado-accuracy", cells | {"True residual": f"{residual:.0e}"})


def job(bench, library, name, split):
    if library == "BoTorch":
        peer = LatentKronecker(bench, split, POINTS["A"], **SOLVER)
        return peer.value_and_gradient if name == "gradient" else lambda: peer.samples(16).mean().item()
    model = colorado_at(bench, "A", split)
    return lambda: value_and_gradient(model) if name == "gradient" else model.predict().sample(16).mean().item()


def measure(bench, library, name):
    job(bench, library, name, validation(bench))()
    runs = [bench.timed(job(bench, library, name, split_of(bench))) for _ in range(3)]
    return {"value": runs[0][0], "seconds": float(numpy.median([seconds for _, seconds in runs]))}


def beside_botorch(bench, name, label, least):
    own, other = (bench.apart(measure, library, name) for library in ("kron_gp", "BoTorch"))
    ratio = other["seconds"] / own["seconds"]
    cells = {"Job": label} | {
        library: f"{shown(run['seconds'])}, {run['peak']:.1f} GB"
        for library, run in (("kron_gp", own), ("BoTorch", other))
    }
    off = {"BoTorch's error": f"{other['value'] - own['value']:+,.0f} nats"} if name == "gradient" else {}
    bench.target(ratio >= least, f"{cells | off}: {ratio:.1f} times (target {least})")
    bench.target(own["peak"] < 2, f"peak memory {own['peak']:.2f} GB (target 2)")
    bench.ran("botorch")
    bench.row("colorado-speed", cells | {"Ratio": f"{ratio:.1f}"} | off)


@stored_once
def gradient(bench):
    """at A; each library in its own process, after a warm-up on five years, with the median of three runs"""
    beside_botorch(bench, "gradient", "Value and gradient", 25)


@stored_once
def samples(bench):
    """the same for 16 posterior samples"""
    beside_botorch(bench, "samples", "16 posterior samples", 5)


def fitted(bench, split, kernel):
    model, test = kg.GridGP(split.axes, bench.tensor(split.train), kernel), bench.tensor(split.test)
    result = kg.fit(model, progress=False)
    posterior = model.predict()
    mean, predicting = bench.timed(lambda: posterior.mean)
    bench.check(result.converged, str(result))
    return result, posterior, {"seconds": result.seconds + predicting, "rmse": rmse(mean, test) * split.scale}


def row(bench, table, model, run, **others):
    cells = {"Model": model, "Fit and mean": shown(run["seconds"]), "Test RMSE, °C": f"{run['rmse']:.3f}"} | others
    note(", ".join(cells.values()))
    bench.row(table, cells)


def scored(bench, name, kernel):
    split = split_of(bench)
    result, posterior, run = fitted(bench, split, kernel)
    (low, high), test = posterior.predictive().interval(), bench.tensor(split.test)
    coverage = float(((test > low) & (test < high)).sum() / test.isfinite().sum())
    row(bench, "colorado-fits", name, run, **{"95% coverage": f"{coverage:.1%}"})
    return result, run, coverage


def one_term(bench):
    """fit from defaults"""
    reached = scored(bench, "One term", unset_term())[0].history[-1]
    if not bench.quick:
        bench.check(reached > EXACT["B"] - 20, f"ends at {reached:,.2f}; the maximum is {EXACT['B']:,.2f}")


def two_terms(bench):
    """fit from defaults"""
    _, run, coverage = scored(bench, "Two terms", unset_term() + unset_term())
    bench.target(run["rmse"] <= 0.79, f"test RMSE {run['rmse']:.3f} °C (target 0.79)")
    bench.target(run["seconds"] < 60, f"{run['seconds']:.0f} s (target 60)")
    bench.target(0.93 <= coverage <= 0.97, f"95% intervals cover {coverage:.1%} (target 93% to 97%)")


def solver_trial(bench, rank, lanczos):
    LatentKronecker(bench, validation(bench), POINTS["A"], rank, lanczos).value_and_gradient()
    value, seconds = bench.timed(LatentKronecker(bench, split_of(bench), POINTS["A"], rank, lanczos).value_and_gradient)
    return {"value": value, "seconds": seconds}


@stored_once
def peer_solver(bench):
    """BoTorch's preconditioner and Lanczos steps at A, one run after a warm-up: the quickest within 1%"""
    exact, times = value_and_gradient(colorado_at(bench, "A", split_of(bench))), {}
    for rank, lanczos in [tuple(SOLVER.values())] if bench.quick else ((0, 20), (0, 100), (15, 100), (100, 100)):
        run = bench.apart(solver_trial, rank, lanczos)
        note(f"rank {rank}, {lanczos} steps: {run['seconds']:.1f} s, {run['value'] - exact:+.0f} nats in {exact:,.0f}")
        times[rank, lanczos] = run["seconds"] if abs(run["value"] / exact - 1) < 0.01 else numpy.inf
    bench.ran("botorch")
    bench.target(times[tuple(SOLVER.values())] <= 1.1 * min(times.values()), f"{SOLVER} is within 10% of the best")


def fit_trial(bench, whole, optimiser, goal, allowed):
    return botorch_fit(bench, split_of(bench) if whole else validation(bench), optimiser, goal, allowed)


@stored_once
def peer_optimiser(bench):
    """BoTorch's time to our error on validation cells of the last five years, cut off after 120 s"""
    goal, runs = EQUAL * fitted(bench, validation(bench), unset_term())[2]["rmse"], {}
    for name in ("Adam 0.3", "L-BFGS") if bench.quick else ("Adam 0.1", "Adam 0.3", "Adam 0.6", "L-BFGS"):
        runs[name] = run = bench.apart(fit_trial, False, name, goal, 2 if bench.quick else 120)
        note(f"{name}: RMSE {run['rmse']:.4f} for a goal of {goal:.4f}, {run['steps']} steps, {run['seconds']:.0f} s")
    bench.ran("botorch")
    best = min(runs, key=lambda name: (max(runs[name]["rmse"], goal), runs[name]["seconds"]))
    bench.target(best == OPTIMISER, f"the best is {best}, and `botorch` uses {OPTIMISER}")


@stored_once
def botorch(bench):
    """the time to our test error, from our start; cut off after 200 times our time, or KRON_GP_PEER_SECONDS"""
    own = fitted(bench, split_of(bench), unset_term())[2]
    allowed = float(os.environ.get("KRON_GP_PEER_SECONDS", 3 if bench.quick else 200 * own["seconds"]))
    other = bench.apart(fit_trial, True, OPTIMISER, EQUAL * own["rmse"], allowed)
    ratio = f"{'' if other['reached'] else 'over '}{other['seconds'] / own['seconds']:.1f}"
    ending = "at equal error" if other["reached"] else "cut off"
    bench.ran("botorch")
    row(bench, "colorado-botorch", "kron_gp, to convergence", own)
    row(bench, "colorado-botorch", f"BoTorch, {ending} after {other['steps']} evaluations", other, Ratio=ratio)
    bench.target(other["seconds"] >= 30 * own["seconds"], f"{ratio} times (target 30)")


@stored_once
def gpboost(bench):
    """beside GPBoost, whose smoothness is chosen on validation cells and off the clock"""
    smoothness = min((0.5, 1.5), key=lambda nu: gpboost_fit(validation(bench), nu)["rmse"])
    own, other = fitted(bench, split_of(bench), unset_term())[2], gpboost_fit(split_of(bench), smoothness)
    bench.ran("gpboost")
    row(bench, "colorado-gpboost", "kron_gp, one term", own)
    ratio = f"{other['seconds'] / own['seconds']:.1f}"
    row(bench, "colorado-gpboost", f"GPBoost, smoothness {smoothness}", other, Ratio=ratio)


if __name__ == "__main__":
    parts = [accuracy, gradient, samples, one_term, two_terms, peer_solver, peer_optimiser, botorch, gpboost]
    Bench(__doc__, parts, [measure, solver_trial, fit_trial])
