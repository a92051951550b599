"""Grids beyond one process's memory: sharded over ranks on loopback, or streamed in slabs."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import kron_gp as kg
from kron_gp.linalg.planning import planner

from dense import Dense, close, gappy, gaussian, matern, one_term, randn, rbf, rows_of, stations, term


def launch(ranks, *arguments, script="rank.py"):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(ranks), "OMP_NUM_THREADS": "1"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    shared["PYTHONPATH"] = os.pathsep.join(sys.path)  # for a clone that is not installed
    command = [sys.executable, str(Path(__file__).parents[1] / script), *arguments]
    processes = [
        subprocess.Popen(
            command,
            env=os.environ | shared | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(ranks)
    ]
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def reports(ranks, axis):
    results = launch(ranks, str(axis))
    assert all(code == 0 for _, _, code in results), "\n".join(errors for _, errors, _ in results)
    return [json.loads(output.splitlines()[-1]) for output, _, _ in results]


@pytest.mark.parametrize(("ranks", "axis"), [(2, 1), pytest.param(3, 0, marks=pytest.mark.long)])
def test_uneven_shards_match_one_process(ranks, axis):
    (single,) = reports(1, axis)
    for report in reports(ranks, axis):
        assert "sharded" in report["plan"]
        close(report["value"], single["value"], 1e-6)
        close(report["gradient"], single["gradient"], 1e-4)
        assert abs(report["fit"] - single["fit"]) < 0.5


@pytest.mark.long
def test_ranks_that_differ_in_a_group_of_their_own():
    results = launch(3, script="uneasy_rank.py")
    assert [result[2] for result in results] == [0, 0, 0], [result[1][-2000:] for result in results]


@pytest.mark.long
def test_a_dead_rank_ends_the_job():
    (_, errors, code), _ = launch(2, "0", "die")
    assert code != 0
    assert "Connection" in errors


def test_sharding_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        kg.GridGP(*stations(), one_term(), shard=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_grid_too_large_for_vectors_is_streamed(dtype, monkeypatch):
    monkeypatch.setattr(planner, "_LEAST_VECTORS", 1e12)
    monkeypatch.setattr("kron_gp.inference.streamed._SLAB", 100)
    axes, y = [torch.arange(30.0), torch.arange(12.0), torch.arange(4.0)], gappy(randn(30, 12, 4).float().double(), 0.4)
    model = kg.GridGP(axes, y, term(2.0, rbf(9.0), rbf(3.0), matern(1.5, 2.0)), gaussian(0.01))
    model.mean.constant = 0.5
    expected = Dense(model).posterior(rows_of(axes))[0]
    posterior = model.to(dtype).predict()
    close(posterior.mean, expected, 1e-4)
    assert posterior.mean.dtype == dtype
    assert posterior.diagnostics.preconditioner == model.plan().preconditioner == "whitened, in slabs"
    assert 0 < posterior.diagnostics.residual <= 1e-6
    with pytest.raises(MemoryError, match="slab by slab"):
        _ = posterior.variance
