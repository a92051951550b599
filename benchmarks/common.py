"""What the benchmarks share: options, timing, child processes, and the report with its exit code."""

import argparse
import contextlib
import copy
import importlib.metadata
import itertools
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import traceback
from pathlib import Path

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

import results

EQUAL = 1.01  # an RMSE within this factor of ours
DATA = Path(os.environ.get("KRON_GP_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
OUTPUT = Path(__file__).resolve().parent / "output"
SAID = []  # by the part that is running

# Scale, space and time lengthscales, noise; then the exact log marginal likelihood on the Colorado split.
POINTS = {"A": (1.0, 3.6692966676, 1.0, 0.0820849986), "B": (94.226, 4.1644, 189.06, 0.10158)}
EXACT = {"A": -115_166.63, "B": -85_990.07}


def stored_once(part):
    """Marks a part with a peer's long run. Once it has a stored result, it runs only when it is named."""
    part.once = True
    return part


class Bench:
    """Runs the chosen `parts`. A wrong answer or a failure makes the exit code non-zero; a missed target is printed.

    What a part says is stored as it ends: in `results/` for a full run on the script's own `device`, else in `output/`.
    `children` are the functions that `apart` may run.
    """

    def __init__(self, description, parts, children=(), device="cpu"):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(part.__name__ for part in parts)}")
        parser.add_argument("--quick", action="store_true", help="small sizes, about a minute")
        parser.add_argument("--device", default=device)
        parser.add_argument("--child", help=argparse.SUPPRESS)
        options = parser.parse_args()
        self.quick, self.device, self.wrong = options.quick, torch.device(options.device), []
        if self.device.type == "cuda" and not torch.cuda.is_available():
            sys.exit("torch finds no CUDA device. To try the script without one, pass --device cpu.")
        if options.child:
            name, arguments = json.loads(options.child)
            result = {child.__name__: child for child in children}[name](self, *arguments)
            print(json.dumps(result | {"peak": self.peak()}))
            return
        names = [part.__name__ for part in parts]
        if unknown := set(options.parts) - set(names):
            parser.error(f"no part called {unknown.pop()}")
        kept = not self.quick and self.device.type == device
        path = (results.FOLDER if kept else OUTPUT) / f"{Path(sys.argv[0]).stem}.json"
        for name, part in zip(names, parts, strict=True):
            done = kept and hasattr(part, "once") and name in results.read(path)
            if name in options.parts or not (options.parts or done):
                print(f"\n## {name}: {part.__doc__}", flush=True)
                if record := self.run(part):
                    results.store(path, names, name, record)
        print(f"\nThe results are in {path}.")
        sys.exit(f"WRONG: {'; '.join(self.wrong)}" if self.wrong else 0)

    def run(self, part):
        """The part's record, or None if it could not run."""
        SAID.clear()
        self.tables, self.versions, commit = {}, {}, results.commit()
        self.ran("torch")
        try:
            part(self)
        except FileNotFoundError as error:
            print(f"skipped: {error}")
            return None
        except Exception:
            traceback.print_exc()
            self.wrong.append(f"{part.__name__} failed")
            return None
        on_gpu = self.device.type == "cuda"
        hardware = torch.cuda.get_device_name(self.device) if on_gpu else results.processor(torch.get_num_threads())
        return {"commit": commit, "hardware": hardware, "versions": self.versions, "said": SAID, "tables": self.tables}

    def ran(self, *packages):
        """Record the versions of the peers that this part ran."""
        for name in packages:
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                self.versions[name] = importlib.metadata.version(name)

    def on(self, device):
        """The same run, on another device."""
        other = copy.copy(self)
        other.device = torch.device(device)
        return other

    def small(self):
        """The same run, at the sizes of --quick."""
        other = copy.copy(self)
        other.quick = True
        return other

    def row(self, table, cells):
        """Add a row, as text by column, to a table in the docs."""
        self.tables.setdefault(table, []).append(cells)

    def tensor(self, values):
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def timed(self, work, repeats=1):
        """The result and the best time."""
        best = float("inf")
        for _ in range(repeats):
            result, started = None, time.perf_counter()
            result = work()
            if self.device.type == "cuda":
                torch.cuda.synchronize()
            best = min(best, time.perf_counter() - started)
        return result, best

    def medians(self, repeats, *works):
        """Each one's median time after a warm-up. They take turns, so that a busy spell slows all alike."""
        rounds = [[self.timed(work)[1] for work in works] for _ in range(2 if self.quick else 1 + repeats)]
        return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]

    def peak(self):
        """This process's peak memory in GB."""
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated() / 1e9
        if Path("/proc/self/status").exists():  # ru_maxrss would include the parent's peak
            return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9

    def reset_peak(self):
        """Start the peak afresh, where the system allows that, and return it."""
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats()
        else:
            with contextlib.suppress(OSError):
                Path("/proc/self/clear_refs").write_text("5")
        return self.peak()

    def apart(self, child, *arguments, timeout=None):
        """Run `child` in a process of its own, for a clean peak of memory and clean global settings."""
        call = ["--device", str(self.device), "--child", json.dumps([child.__name__, arguments])]
        command = [sys.executable, sys.argv[0], *call, *["--quick"] * self.quick]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=timeout)
        if done.returncode:
            raise RuntimeError(f"its process ended with status {done.returncode}")
        return json.loads(done.stdout.splitlines()[-1])

    def check(self, right, text):
        note(text, "ok" if right else "WRONG")
        self.wrong += [] if right else [text]

    def target(self, met, text):
        note(text, "" if self.quick else "met" if met else "MISSED")

    def save(self, figure, name):
        OUTPUT.mkdir(exist_ok=True)
        figure.savefig(OUTPUT / name, dpi=90, bbox_inches="tight")
        print(f"       figure: {OUTPUT / name}")


def row_parts(job, *choices):
    """A part for each combination of `job`'s arguments, named after them, since one row can take hours."""

    def row_part(arguments):
        def part(bench):
            job(bench, *arguments)

        part.__name__, part.__doc__ = "_".join(map(str, arguments)), job.__doc__
        return part

    return [row_part(arguments) for arguments in itertools.product(*choices)]


def note(text, verdict=""):
    SAID.append(f"{verdict} {text}".strip())
    print(f"{verdict:6} {text}", flush=True)


def shown(seconds):
    if seconds < 0.1:
        return f"{1000 * seconds:.{int(seconds < 0.01)}f} ms"
    return f"{seconds:,.{2 if seconds < 1 else 1 if seconds < 10 else 0}f} s"


def data_file(name):
    if not (DATA / name).exists():
        raise FileNotFoundError(f"{name} is not in {DATA}; set KRON_GP_DATA to the folder that holds it")
    return DATA / name


def pyplot():
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot

    return matplotlib.pyplot


def randn(bench, *shape, seed=0):
    """Drawn on the CPU, so that every device gets the same problem."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(bench.device, torch.float64)


def at(kernel, lengthscale):
    kernel = kernel.double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def term(scale, *factors):
    kernel = ScaleKernel(kg.KroneckerKernel(*factors)).double()
    kernel.outputscale = torch.tensor(scale, dtype=torch.float64)
    return kernel


def gaussian(noise):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.GreaterThan(1e-9)
    ).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return likelihood


@torch.no_grad()
def prior_draw(bench, axes, kernel):
    model = kg.GridGP(axes, randn(bench, 1).expand(*map(len, axes)), kernel)
    source = torch.Generator().manual_seed(0)  # on the CPU, as in `randn`
    return sum(own.sample(1, source)[0] for own in model.as_problem().priors[0].terms)


def unset_term(smoothness=0.5):
    return ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(smoothness)))


def colorado_at(bench, point, split, **options):
    scale, space, months, noise = POINTS[point]
    kernel = term(scale, at(MaternKernel(1.5), space), options.pop("time", None) or at(MaternKernel(0.5), months))
    return kg.GridGP(
        split.axes, bench.tensor(split.train), kernel, gaussian(noise), gpytorch.means.ZeroMean(), **options
    )


def value_and_gradient(model):
    model.zero_grad()
    value = model.log_marginal_likelihood()
    value.backward()
    return value.item()


@torch.no_grad()
def true_residual(model, posterior):
    """‖y - (K + σ² I) α‖ / ‖y‖ on the observed cells, for the α behind `posterior`, by plain dense factors."""
    weights = posterior.fields[0].weights[0]
    total = model.likelihood.noise * weights
    for leaf in model.as_problem().leaves:
        part = weights
        for factor, axis in zip(leaf.factors, model.axes, strict=True):
            differences = (axis[:, None] - axis).flatten(0, 1)
            matrix = factor(differences, 0 * differences, diag=True).view(len(axis), -1)
            part = torch.tensordot(part, matrix, ([0], [1]))
        total = total + leaf.summand.scalings[0].outputscale * part
    centred = model.y - getattr(model.mean, "constant", 0)
    return float((centred - total).nan_to_num().norm() / centred.nan_to_num().norm())


def rmse(predicted, truth, weights=1.0):
    weights = torch.as_tensor(weights).to(truth) + 0 * truth
    return float(((weights * (predicted - truth) ** 2).nansum() / weights.nansum()).sqrt())
