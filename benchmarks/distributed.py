"""A grid sharded over local processes: memory for each rank, and bytes exchanged in each CG step."""

import math
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import torch
import torch.distributed as dist
from gpytorch.kernels import MaternKernel

import kron_gp as kg

from common import Bench, at, gaussian, term


def one_rank(bench, rank, ranks, port):
    on_gpu = bench.device.type == "cuda"
    torch.cuda.set_device(rank) if on_gpu else torch.set_num_threads(1)
    dist.init_process_group("nccl" if on_gpu else "gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=ranks)
    side, device = 30 if bench.quick else 200, torch.device("cuda", rank) if on_gpu else bench.device
    axis = torch.arange(side, dtype=torch.float64, device=device)
    own = axis.tensor_split(ranks)[rank]
    draws = torch.stack(
        [torch.randn(2, side, side, generator=torch.Generator().manual_seed(int(row))) for row in own], 1
    ).to(axis)
    y = draws[0].masked_fill(draws[1] < -0.5, math.nan)
    model = kg.GridGP(
        [own, axis, axis], y, term(1.0, *(at(MaternKernel(1.5), 2.0) for _ in range(3))), gaussian(0.3), shard=0
    )
    before, posterior = bench.reset_peak(), model.predict()
    mean, seconds = bench.timed(lambda: posterior.mean)
    steps, total = posterior.diagnostics.steps, model.sharding.total(mean.square().sum()).item()
    dist.destroy_process_group()
    return {
        "used": bench.peak() - before,
        "sent": model.sharding.bytes_sent / steps,
        "seconds": seconds,
        "steps": steps,
        "total": total,
        "cells": side**3,
    }


def shards(bench):
    """the posterior mean of a 200 x 200 x 200 grid with 31% gaps, one thread a rank"""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    counts = [n for n in (1, 2, 4) if bench.device.type != "cuda" or n <= torch.cuda.device_count()]
    first = None
    for ranks in counts[: 2 if bench.quick else 3]:
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        with ThreadPoolExecutor(ranks) as pool:
            result, *others = pool.map(
                lambda rank, ranks=ranks, port=port: bench.apart(one_rank, rank, ranks, port), range(ranks)
            )
        first, used = first or result, max(own["used"] for own in (result, *others))
        text = (
            f"{used:.2f} GB a rank, {result['sent'] / 1e6:.1f} MB sent by a rank in a step, "
            f"{result['steps']} steps, {result['seconds']:.1f} s"
        )
        bench.check(abs(result["total"] / first["total"] - 1) < 1e-5, f"{ranks} ranks: {text}")
        cells = {"Ranks": str(ranks), "Memory a rank": f"{used:.2f} GB", "CG steps": str(result["steps"])}
        bench.row("shards", cells | {"Sent by a rank in a step": f"{result['sent'] / 1e6:.0f} MB"})


if __name__ == "__main__":
    Bench(__doc__, [shards], [one_rank])
