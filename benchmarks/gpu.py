"""About five minutes on a GPU, beside the CPU and GPyTorch. It prints a table to paste into a report."""

import copy
import platform
import sys
from importlib.metadata import version

import torch
from gpytorch.kernels import MaternKernel

import kron_gp as kg

from batches import colorado, series, small_models, wind
from common import Bench, at, term, value_and_gradient
from speed import grid_and_peer


def timed(bench, work, repeats=3):
    values = []
    (seconds,) = bench.medians(repeats, lambda: values.append(work()))
    return {"seconds": seconds, "value": values[-1]}


def model_case(build):
    def run(bench, peer):
        if peer:
            return None
        model = build(bench)
        result = timed(bench, lambda: value_and_gradient(model))
        return result | {"error": model.diagnostics.standard_error, "method": model.diagnostics.solver}

    return run


def grid_case(gaps):
    def run(bench, peer):
        model, plain = grid_and_peer(bench, (12 if bench.quick else 60 if gaps else 100,) * 3, gaps)
        if peer:
            return timed(bench, plain, 1)
        result = timed(bench, lambda: value_and_gradient(model))
        return result | {"error": model.diagnostics.standard_error, "method": model.diagnostics.solver}

    return run


def counts(bench):
    side = 12 if bench.quick else 50
    rates = torch.sin(torch.arange(side, dtype=torch.float64) / 5)
    y = torch.poisson((rates[:, None, None] + rates[:, None] + rates).exp(), torch.Generator().manual_seed(0))
    kernel = term(1.0, *(at(MaternKernel(2.5), 8.0) for _ in range(3)))
    return kg.GridGP([torch.arange(side)] * 3, bench.tensor(y), kernel, kg.likelihoods.Poisson(), logdet="fiedler")


CASES = {
    "64 members of 120 rows": lambda bench, peer: small_models(bench, "dense" if peer else "grid"),
    "100³, complete": grid_case(gaps=False),
    "60³, half gaps": grid_case(gaps=True),
    "50³ counts, Laplace with Fiedler": model_case(counts),
    "One series of 100,000 times": model_case(series),
    "12 sites x 6,574 days": model_case(wind),
    "Colorado": model_case(colorado),
}


def table(bench):
    """seconds for one value and gradient in float64; medians after a warm-up"""
    host, rows = copy.copy(bench), []
    host.device, on_gpu = torch.device("cpu"), bench.device.type == "cuda"
    for name, run in list(CASES.items())[: -1 if bench.quick else None]:
        ours, cpu, peer = run(bench, False), run(host, False), run(bench, True)
        allowed = 1e-6 * abs(cpu["value"]) + 6 * max(ours.get("error", 0), cpu.get("error", 0))
        agree = abs(ours["value"] - cpu["value"]) <= allowed
        bench.check(agree, f"{name}: {ours['value']:,.2f} nats, and {cpu['value']:,.2f} on the CPU")
        times = [f"{run['seconds']:.3g}" if run else "" for run in (ours, cpu, peer)]
        rows.append([name, ours.get("method", ""), *times, "yes" if agree else "NO"])
    device = torch.cuda.get_device_name(bench.device) if on_gpu else "no GPU: both columns are the CPU"
    packages = ", ".join(f"{name} {version(name)}" for name in ("kron_gp", "torch", "gpytorch"))
    print(f"\n{device}; {platform.machine()} with {torch.get_num_threads()} threads; {packages}", end="")
    print("; quick sizes\n" if bench.quick else "\n")
    heads = ["Problem", "Method", f"Seconds on {bench.device}", "On the CPU", f"GPyTorch on {bench.device}", "Agree"]
    for row in (heads, ["---"] * len(heads), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    if not any(argument.startswith(("--device", "-h", "--help")) for argument in sys.argv):
        if not torch.cuda.is_available():
            sys.exit("torch finds no CUDA device. To try the script without one, pass --device cpu.")
        sys.argv += ["--device", "cuda"]
    Bench(__doc__, [table])
