import gc
import os
from pathlib import Path

import hypothesis
import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def shared():
    """The folder of real data sets, which is not part of the repository."""
    folder = Path(os.environ.get("KRON_GP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the real data sets: set KRON_GP_DATA to their folder")
    return folder


@pytest.fixture
def iterative(monkeypatch):
    """Make the planner treat small problems as it treats large ones."""
    from kron_gp.linalg.planning import planner

    monkeypatch.setattr(planner, "_direct", lambda survey, markov: [])


@pytest.fixture
def unrefined(monkeypatch):
    """Let a `LaplaceGP` predict by Laplace's approximation itself, however sparse its counts."""
    monkeypatch.setattr("kron_gp.dropin.laplace_gp.too_wide", lambda *arguments: torch.tensor(False))


@pytest.fixture
def gpu_path(monkeypatch):
    """Take the methods, plans and sizes of chunks that an H100 would, on the CPU."""
    from kron_gp.linalg import memory
    from kron_gp.linalg.engines import cost

    monkeypatch.setattr(memory, "on_cpu", lambda device: False)
    monkeypatch.setattr(cost, "rates_of", lambda device: cost.gpu((9, 0), 132))


@pytest.fixture(params=["simulated", "cuda"])
def gpu(request):
    """A device that takes the GPU's path: the CPU under `gpu_path`, and a real one where there is one."""
    if request.param == "simulated":
        request.getfixturevalue("gpu_path")
    elif not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return "cpu" if request.param == "simulated" else "cuda"


@pytest.fixture
def small_lattices(monkeypatch):
    """Treat lattices of a few hundred points as long ones: by FFT, and with no dense fallback."""
    from kron_gp.inference import points
    from kron_gp.kernels import axis, lattices
    from kron_gp.linalg.factors import tabulated

    for module in (tabulated, lattices, axis, points):
        monkeypatch.setattr(module, "DENSE_UP_TO", 50)
    monkeypatch.setattr(lattices, "LATTICE_FROM", 50)
    monkeypatch.setattr(lattices, "FFT_FLOPS", 1)
    monkeypatch.setattr(axis, "_TABULATED_CROSS_FROM", 0)
    monkeypatch.setattr(axis, "_ON_DEMAND_FROM", 0)


@pytest.fixture
def botorch():
    """Importing it changes GPyTorch's global settings. They hold for this test alone."""
    import gpytorch

    settings = gpytorch.settings
    flags = settings.fast_computations.covar_root_decomposition, settings.fast_computations.log_prob
    changed = [(flag, "_default", False) for flag in (*flags, settings.fast_computations.solves)]
    changed += [(size, "_global_value", 4096) for size in (settings.max_cholesky_size, settings.max_eager_kernel_size)]
    changed.append((settings.cholesky_max_tries, "_global_value", 6))
    with pytest.MonkeyPatch.context() as patch:
        for setting, name, value in changed:
            patch.setattr(setting, name, value)
        yield pytest.importorskip("botorch")
