"""The CUDA tests, and then the main jobs on a GPU: checked against the CPU, and timed beside GPyTorch or BoTorch.

It installs nothing, and ends within eight minutes. At full size every run has a process of its own, so that one which
hangs or spoils the CUDA context costs only its own row. With --quick all run in this one.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import gpu_jobs as jobs
import gpu_peers as peers
import results
from common import EQUAL, Bench, note, shown

STARTED = time.monotonic()
TESTS_SECONDS, JOB_SECONDS, PEER_SECONDS = 120, 70, 20  # a part may also use what those before it left
TESTS = [str(Path(__file__).parents[1] / "tests" / name) for name in ("test_devices.py", "test_gpu_path.py")]
# What two devices may differ by, beyond their estimates' errors: in nats; and as shares of the deviation and variance.
NATS, MEAN, VARIANCE = 1.0, 0.05, 0.03
# For each: its name in the table, its data, our run, the peer's, and the target over two CPU cores.
JOBS = {
    "colorado": ("Colorado", jobs.colorado, jobs.fit_colorado, peers.latent_kronecker, 30),
    "image": ("An image under clouds", jobs.image, jobs.fit_image, peers.separable_image, 30),
    "counts": ("Counts, by Laplace with Fiedler", jobs.counts, jobs.fit_counts, peers.svgp, None),
    "batch": ("A batch", jobs.batch, jobs.train_batch, peers.product_kernel, None),
    "loop": ("A GPyTorch training loop", jobs.loop, jobs.train_loop, peers.product_kernel, None),
}
OVER_THE_PEER = 10


def left(parts_done):
    return STARTED + TESTS_SECONDS + parts_done * JOB_SECONDS - time.monotonic()


def tests(bench):
    """those that need a CUDA device"""
    arguments = ["-q", "-k", "cuda", "--tb=short", "-p", "no:cacheprovider", *TESTS]
    if bench.device.type != "cuda":
        note("skipped, since the device is not CUDA")
        return
    try:
        command = [sys.executable, "-m", "pytest", *arguments]
        status = pytest.main(arguments) if bench.quick else subprocess.run(command, timeout=left(0)).returncode
    except subprocess.TimeoutExpired:
        status = "out of time"
    bench.check(status == 0, "the CUDA tests pass" if status == 0 else f"the CUDA tests end with status {status}")


def ours(bench, name):
    _, data, run, *_ = JOBS[name]
    if not bench.quick:
        if bench.device.type == "cpu":
            torch.set_num_threads(2)
        run(bench.small(), data(bench.small()))  # to start the libraries off the clock
    split = data(bench)
    report, seconds = bench.timed(lambda: run(bench, split))
    return report | {"seconds": seconds}


def peer(bench, name, goal):
    _, data, _, run, _ = JOBS[name]
    if not bench.quick:
        run(bench.small(), data(bench.small()), 0, 0.01)
    return run(bench, data(bench), goal, 0.01 if bench.quick else PEER_SECONDS)


def attempt(bench, child, name, *arguments):
    """What `child` reports; None, after saying why, if it fails or overruns."""
    try:
        if bench.quick:
            return child(bench, name, *arguments)
        return bench.apart(child, name, *arguments, timeout=left(list(JOBS).index(name) + 1))
    except Exception as error:
        cause = "out of time" if isinstance(error, subprocess.TimeoutExpired) else f"{type(error).__name__}: {error}"
        bench.check(False, f"{name}, {child.__name__} on {bench.device}: {cause}")
        return None


def agreement(bench, name, own, host):
    """Each device fits on its own and draws its own probes, so they agree only within their errors."""
    means, variances = (torch.tensor([run[key] for run in (own, host)]) for key in ("mean", "variance"))
    typical = variances[1].mean()
    nats, mean = abs(own["value"] - host["value"]), float((means.diff(dim=0).square().mean() / typical).sqrt())
    variance = float(variances.diff(dim=0).square().mean().sqrt() / typical)
    sampling = float((own["variance_error"] + host["variance_error"]) / typical)
    right = nats <= NATS + 4 * (own["error"] + host["error"]) and mean <= MEAN and variance <= VARIANCE + 2 * sampling
    text = f"{nats:.2g} nats, {mean:.1%} of a deviation, {variance:.1%} of a variance"
    bench.check(right, f"{name} differs from the CPU by {text}")
    return text if right else f"WRONG: {text}"


def row(bench, name):
    label, *_, target = JOBS[name]
    beside = not bench.quick and bench.device.type == "cuda" and (os.cpu_count() or 1) >= 6
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(attempt, bench.on("cpu"), ours, name) if beside else None
        own = attempt(bench, ours, name)
        host = None if waiting else attempt(bench.on("cpu"), ours, name)  # before the peer can use up the time
        other = own and attempt(bench, peer, name, EQUAL * own["rmse"])
        host = waiting.result() if waiting else host
    cells = {"Job": label, "Method": "", "Time": "failed"}
    if own:
        cells |= {"Method": own["method"], "Time": shown(own["seconds"]), "RMSE": f"{own['rmse']:.3f}"}
        cells |= {"Two CPU cores": "failed", "Peer": "failed"}
    if own and host:
        ratio = host["seconds"] / own["seconds"]
        cells["Two CPU cores"] = f"{shown(host['seconds'])}, {ratio:.1f} times"
        cells["Difference from the CPU"] = agreement(bench, name, own, host)
        if target:
            bench.target(ratio >= target, f"{ratio:.1f} times as fast as two CPU cores (target {target})")
    if own and other:
        ratio = f"{'' if other['reached'] else 'over '}{other['seconds'] / own['seconds']:.1f} times"
        cells["Peer"] = f"{other['name']}: {shown(other['seconds'])}, {ratio}, RMSE {other['rmse']:.3f}"
        met = other["seconds"] >= OVER_THE_PEER * own["seconds"]
        bench.target(met, f"{other['name']} takes {ratio} as long (target {OVER_THE_PEER})")
    bench.row("gpu", cells)
    bench.ran("gpytorch", "botorch")
    print(results.markdown([cells]), flush=True)


def part(name):
    def run(bench):
        row(bench, name)

    run.__name__, run.__doc__ = name, JOBS[name][0]
    return run


if __name__ == "__main__":
    Bench(__doc__, [tests, *map(part, JOBS)], [ours, peer], device="cuda")
