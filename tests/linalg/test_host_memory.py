"""Limits on memory that the machine's free figure does not show."""

import subprocess
import sys

import pytest

from kron_gp.linalg import host_memory

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 3 * GB, "memory.current": 2.5 * GB, "memory.stat": f"anon 5\ninactive_file {GB // 2}"}),
        ("0::/job/step", {"job/memory.max": 3 * GB, "job/memory.current": 2 * GB, "job/step/memory.max": "max"}),
        (
            "5:cpu:/other\n4:memory:/slurm/job",
            {"memory/slurm/job/memory.limit_in_bytes": 3 * GB, "memory/slurm/job/memory.usage_in_bytes": 2 * GB},
        ),
    ],
    ids=["container", "nested", "version 1"],
)
def test_cgroups_count_what_is_in_use(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else str(int(content)))
    for root in ("PROC", "CGROUPS"):
        monkeypatch.setattr(host_memory, root, tmp_path)
    assert host_memory.available() == GB


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
def test_a_job_beyond_an_rlimit_is_refused_before_it_allocates():
    program = """if True:
        import resource, gpytorch, kron_gp, psutil, torch
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2)
        model = kron_gp.GridGP([torch.rand(9000, 5)], torch.rand(9000), gpytorch.kernels.RBFKernel())
        model.log_marginal_likelihood()"""
    assert (
        "MemoryError: The 9,000 x 9,000"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )
