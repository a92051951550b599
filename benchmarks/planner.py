"""The planner's choice beside every other method, on problems of every kind and size; and the fit of its constants.

`planner.py refit` measures other seeds than `choices` does, and rewrites the package's table.
"""

import ctypes
import gc
import math
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from scipy.ndimage import gaussian_filter

import kron_gp as kg
from kron_gp.inference.evidence import first_system
from kron_gp.inference.targets import OnGrid
from kron_gp.linalg import deadline
from kron_gp.linalg.engines import calibration, cost
from kron_gp.linalg.errors import ConvergenceError
from kron_gp.linalg.interface import Limits
from kron_gp.linalg.planning import planner

from common import Bench, at, gaussian, note, prior_draw, randn, term, value_and_gradient

PROBLEMS, FOR_REFIT = range(200), range(1000, 1200)
HOPELESS = 8  # times the cheapest planned cost, beyond which a method is not run
PATIENCE = 3  # times the best time so far, after which a method is stopped
MEASURABLE = 1e8  # bytes, below which the allocator's own habits hide a job's peak


class Draws:
    """The random parts of one problem."""

    def __init__(self, seed):
        self.source = numpy.random.default_rng(seed)

    def between(self, low, high):
        return math.exp(self.source.uniform(math.log(low), math.log(high)))

    def line(self, low, high):
        return torch.arange(round(self.between(low, high)), dtype=torch.float64)

    def sites(self, low, high, dimensions=2):
        count = round(self.between(low, high))
        return torch.tensor(self.source.uniform(0, count ** (1 / dimensions), (count, dimensions)))

    def kernel(self, low=1, high=20, smoothness=(0.5, 1.5, 2.5, math.inf)):
        nu = float(self.source.choice(smoothness))
        return at(RBFKernel() if nu == math.inf else MaternKernel(nu), self.between(low, high))

    def speckle(self, shape):
        return torch.tensor(self.source.random(shape) < self.between(0.01, 0.7))

    def records(self, shape):
        """Each site starts and ends at its own time."""
        ends = numpy.sort(self.source.uniform(-0.3, 1.3, (2, shape[0], 1)), 0) + [[[-0.1]], [[0.1]]]
        steps = numpy.linspace(0, 1, shape[1])
        return torch.tensor((steps < ends[0]) | (steps > ends[1]) | (self.source.random(shape) < 0.03))

    def clouds(self, shape):
        field = gaussian_filter(self.source.normal(size=shape), numpy.array(shape) / 16)
        return torch.tensor(field < numpy.quantile(field, self.between(0.03, 0.5)))

    def either(self, shape, *patterns):
        return patterns[self.source.integers(len(patterns))](shape)


def stations(draw, terms=1):
    axes = [draw.sites(8, 250), draw.line(20, 500)]
    kernels = [term(0.3**number, draw.kernel(1, 8), draw.kernel()) for number in range(terms)]
    return axes, sum(kernels[1:], kernels[0]), (draw.speckle, draw.records)


def sums(draw):
    return stations(draw, 2)


def seasons(draw):
    axes, cycle = [draw.sites(3, 80), draw.line(40, 400)], at(PeriodicKernel(), draw.between(0.5, 5))
    cycle.period_length = torch.tensor(float(draw.source.choice([7, 12, 52.18])), dtype=torch.float64)
    weather = term(1, draw.kernel(1, 8), draw.kernel(smoothness=(0.5, 1.5)))
    return axes, weather + term(1, draw.kernel(1, 8), cycle), (draw.speckle, draw.records)


def images(draw):
    return [draw.line(20, 260), draw.line(20, 260)], term(1, draw.kernel(), draw.kernel()), (draw.speckle, draw.clouds)


def maps(draw):
    side, kernel = draw.line(25, 180), ScaleKernel(draw.kernel(2, 15, (0.5, 1.5, 2.5))).double()
    return [side, side], kernel, (draw.speckle, draw.clouds)


def videos(draw):
    axes = [draw.line(8, 50) for _ in range(3)]
    return axes, term(1, *(draw.kernel(1, 8) for _ in axes)), (draw.speckle, draw.clouds)


def long_records(draw):
    sites = draw.sites(1, 8)
    axes = [sites, draw.line(500, 40_000 / len(sites))]
    return axes, term(1, draw.kernel(), draw.kernel(2, 100, (0.5, 1.5, 2.5))), (draw.speckle, draw.records)


def curves(draw):
    axes = [draw.sites(40, 600, 4), draw.line(15, 60).log1p()]

    def unfinished(shape):
        return torch.tensor(numpy.arange(shape[1]) >= draw.source.integers(1, 1.2 * shape[1], (shape[0], 1)))

    return axes, term(1, draw.kernel(1, 4, (2.5, math.inf)), draw.kernel(0.5, 2, (2.5, math.inf))), (unfinished,)


def outputs(draw):
    axes, tasks = [draw.sites(5, 80), draw.line(20, 200), torch.arange(3.0).double()], IndexKernel(3).double()
    tasks.initialize(covar_factor=torch.ones(3, 1).double(), raw_var=torch.zeros(3).double())
    return axes, term(1, draw.kernel(1, 8), draw.kernel(), tasks), (draw.speckle, draw.clouds)


def complete(draw):
    return *stations(draw, int(draw.source.integers(1, 3)))[:2], (lambda shape: torch.zeros(shape, dtype=torch.bool),)


def uneven_noise(draw):
    return stations(draw)


KINDS = [stations, sums, images, maps, videos, long_records, curves, outputs, complete, uneven_noise, seasons]


def problem(bench, seed):
    """Its kind, and a function that makes the model afresh."""
    kind, draw = KINDS[seed % len(KINDS)], Draws(seed)
    axes, kernel, patterns = kind(draw)
    shape, noise = tuple(map(len, axes)), torch.tensor(draw.between(0.003, 0.3))
    if kind is uneven_noise:
        noise = noise * randn(bench, *shape, seed=2).exp()
    y = prior_draw(bench, axes, kernel).view(shape) + noise.sqrt() * randn(bench, *shape)
    y = y.masked_fill(draw.either(shape, *patterns), math.nan)
    likelihood = FixedNoiseGaussianLikelihood(noise) if noise.dim() else gaussian(float(noise))
    return kind.__name__, lambda: kg.GridGP(axes, y, kernel, likelihood)


def forced(model, number, limit, variances):
    """The times of the likelihood's parts by offer `number`. None if it failed, or took over `limit` seconds."""
    times = {}

    def timed(name, work):
        started = time.perf_counter()
        result = work()
        times[name] = time.perf_counter() - started
        return result

    system = first_system(model.as_problem()).system
    method = planner.offers(system)[number]
    with torch.enable_grad():
        problem = model.as_problem()
        system = problem.prior().system(system.noise, system.mask)
    engine, residuals = method.build(system, Limits()), system.restrict(problem.flat(model.y).nan_to_num())
    try:
        with deadline.after(limit), torch.no_grad():
            timed("first", lambda: engine.solve(residuals))
            times["steps"] = engine.steps
            timed("solve", lambda: engine.solve(residuals))
            found = timed("logdet", engine.logdet)
            timed("gradient", lambda: found.gradient(torch.ones_like(found.value)))
            if variances and not method.steps:
                timed("variance", lambda: OnGrid(problem.prior(), None).explained(engine))
    except (deadline.OutOfTime, ConvergenceError):
        pass
    return times


def by_method(model, method_number, limit):
    """The seconds for a value and its gradient by that offer; infinite if it fails or exceeds the `limit`."""

    def choose(system, *_):
        methods = [planner.offers(system)[method_number]]
        return planner.Choice(lambda: methods, None, True, None, "auto", Limits())

    with patch("kron_gp.inference.problem.choose", choose):
        return seconds_for(model, limit)


def seconds_for(model, limit=math.inf):
    started = time.perf_counter()
    try:
        with deadline.after(limit):
            value_and_gradient(model)
    except (deadline.OutOfTime, ConvergenceError):
        return math.inf
    return time.perf_counter() - started


def hopeful(model):
    """The offers that are worth running, with their numbers, the cheapest first."""
    offered = sorted(enumerate(planner.offers(first_system(model.as_problem()).system)), key=lambda o: o[1].likelihood)
    return [(n, method) for n, method in offered if method.likelihood < HOPELESS * offered[0][1].likelihood]


def peak_over_plan(bench, model):
    """For a value, its gradient, the mean and the variances. None if the job is too small to measure."""
    planned = model.plan().memory
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = bench.reset_peak()
    value_and_gradient(model)
    model.predict().variance.sum()
    peak = 1e9 * (bench.peak() - before)
    return peak / planned if max(peak, planned) > MEASURABLE else None


def choices(bench):
    """value and gradient; an exact choice is set beside the exact methods, and an estimate beside all"""
    warnings.simplefilter("ignore")
    ratios, memories = defaultdict(list), defaultdict(list)
    for seed in PROBLEMS[: len(KINDS) if bench.quick else None]:
        kind, make = problem(bench, seed)
        if (share := peak_over_plan(bench, make())) is not None:  # which also warms up
            memories[kind].append(share)
        best = own = seconds_for(model := make())
        chosen, winner = model.diagnostics, None
        for number, method in hopeful(make()):
            same = (method.name, method.preconditioner) == (chosen.solver, chosen.preconditioner)
            if (chosen.logdet == "exact" and method.steps) or (same and method.name != "StateSpace"):
                continue
            if (seconds := by_method(make(), number, best)) < best:
                best, winner = seconds, method.family
        ratios[kind].append(own / best)
        if own > 2 * best or (share and not 1 / 1.5 < share < 1.5):
            ran = f"{chosen.solver} ({chosen.preconditioner}) {own:.2f} s, {winner} {best:.2f} s"
            print(f"       {seed} {kind} {tuple(model.y.shape)}: {ran}; peak over plan {share or 1:.2f}", flush=True)
    ratios["all"], memories["all"] = ([x for own in table.values() for x in own] for table in (ratios, memories))
    for kind, own in ratios.items():
        shares = memories[kind]
        cells = {"Kind": kind.replace("_", " "), "Within twice the best": f"{sum(r <= 2 for r in own)} of {len(own)}"}
        cells |= {
            "Worst": f"{max(own):.1f}",
            "Peak over plan": f"{min(shares):.2f} to {max(shares):.2f}" if shares else "",
        }
        note(cells)
        bench.row("planner", cells)
    close = numpy.mean(numpy.array(ratios["all"]) <= 2)
    bench.target(close >= 0.95 and max(ratios["all"]) < 5, f"{close:.1%} within twice (target 95%), and none 5 times")
    within = [1 / 1.5 <= share <= 1.5 for share in memories["all"]]
    bench.target(all(within), f"memory within 1.5 times on {sum(within)} of the {len(within)} over 100 MB")


def measurements(bench, seeds):
    """For each method that ran on each problem: its counted costs in seconds, beside the measured ones."""
    for seed in seeds:
        kind, make = problem(bench, seed)
        best, second = math.inf, cost.rates_of(bench.device).second
        for number, method in hopeful(make()):
            limit = min(PATIENCE * best, 6) + 0.2
            times = forced(make(), number, limit, method.variance < second)
            counted = {"steps": method.steps, "setup": method.setup / second, "logdet": method.logdet / second}
            counted |= {"solve": (method.fixed + method.column) / second, "variance": method.variance / second}
            if "gradient" in times:
                best = min(best, times["first"] + times["logdet"] + times["gradient"])
            yield {"seed": seed, "kind": kind, "family": method.family, "counted": counted, "times": times}


def fitted(runs):
    """The median ratio of each part, in units in which a likelihood's median ratio is one."""
    ratios, whole = defaultdict(lambda: defaultdict(list)), []
    for run in runs:
        counted, times, own = run["counted"], run["times"], ratios[run["family"]]
        if "gradient" not in times:
            continue
        steps = max(times["steps"], 1) / counted["steps"] if counted["steps"] else 1
        found = {"setup": times["first"] - times["solve"], "solve": times["solve"] / steps}
        found |= {"logdet": (times["logdet"] + times["gradient"]) / steps, "variance": times.get("variance", 0)}
        total = counted["setup"] + steps * (counted["solve"] + counted["logdet"])
        whole.append((times["first"] + times["logdet"] + times["gradient"]) / total)
        own["steps"] += [steps] if times["steps"] else []
        for part, seconds in found.items():
            if seconds > 0.005 and 0.05 * total < counted[part] < math.inf:  # small parts are all overhead
                own[part].append(seconds / counted[part])
    unit = numpy.median(whole)
    return {
        family: {
            part: float(f"{numpy.median(own[part]) / (1 if part == 'steps' else unit):.2g}")
            for part in calibration.Factors._fields
            if len(own[part]) >= 3
        }
        for family, own in sorted(ratios.items())
    }


def write_table(runs):
    rows = []
    for family, parts in fitted(runs).items():
        rows.append(f'    "{family}": Factors({", ".join(f"{k}={v:g}" for k, v in parts.items() if v != 1)}),\n')
    source = Path(calibration.__file__)
    head, mark, _ = source.read_text().partition("Factors] = {")
    source.write_text(f"{head}{mark}\n{''.join(rows)}}}\n")
    print(*rows, f"These are now in {source}.")


def refit():
    warnings.simplefilter("ignore")
    with patch.dict(calibration.FACTORS, clear=True):
        write_table(list(measurements(SimpleNamespace(device=torch.device("cpu")), FOR_REFIT)))


if __name__ == "__main__":
    refit() if sys.argv[1:] == ["refit"] else Bench(__doc__, [choices])
