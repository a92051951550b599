"""One of three ranks, for test_scale.py, in the cases where ranks differ. Rank 2 stays outside the model's group."""

import itertools
import os

if os.environ["RANK"] == "1":
    os.environ["MKL_ENABLE_INSTRUCTIONS"] = "AVX2"

import pytest
import torch
import torch.distributed as dist
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg
from kron_gp.linalg import memory
from kron_gp.linalg.engines.iterative import base
from kron_gp.linalg.sharding import Sharding

from dense import Dense, close, gaussian, matern, one_term, randn, stations, term

PLAIN_CG = kg.solvers.IgnoreGaps(1e-9, preconditioner="none")
dist.init_process_group("gloo")
rank, group = dist.get_rank(), dist.new_group([0, 1])
axes, y = stations(7, 12)
own = slice(0, 1) if rank == 0 else slice(1, None)


def sharded(axes=axes, y=y, kernel=one_term, likelihood=None, own=own):
    return kg.GridGP([axes[0][own], axes[1]], y[own], kernel(), likelihood, shard=0, group=group)


def fails_on_rank_one(model, owner, name, failing_call):
    """That call of `owner.name` runs out of memory on rank 1, and every rank must see the error."""
    original, calls = getattr(owner, name), itertools.count()

    def failing(*arguments):
        if rank and next(calls) == failing_call:
            raise MemoryError("none left")
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError, match="none left"):
        patch.setattr(owner, name, failing)
        model.log_marginal_likelihood()


def errors_reach_every_rank():
    with pytest.raises(ValueError, match="not be empty"):
        sharded(own=slice(0, 7 * rank))
    with pytest.raises(ValueError, match="same order"):
        sharded([axes[0], axes[1].flip(0) if rank else axes[1]])
    with pytest.raises(ValueError, match="same parameters"):
        sharded(kernel=lambda: term(1.0, matern(1.5, 1.0, ard_num_dims=1 + rank), matern(0.5, 1.0)))
    model = sharded()
    fails_on_rank_one(model, memory, "empty", 20)
    assert model.log_marginal_likelihood().isfinite()
    assert model.to("meta").sharding.points.is_meta


def a_failure_in_any_exchange_of_a_solve_reaches_every_rank():
    """Between two flags too, where the rank that fails has to play out the others' exchanges."""
    model = sharded()
    for failing_call in range(5, 40):
        fails_on_rank_one(model, Sharding, "lines", failing_call)
    assert model.log_marginal_likelihood().isfinite()


def steps_share_their_flags():
    model = kg.GridGP(
        [axes[0][own], axes[1]], y[own], one_term(), gaussian(1e-3), solver=PLAIN_CG, shard=0, group=group
    )
    posterior, flags, check = model.predict(), [], Sharding.check
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sharding, "check", lambda *arguments: flags.append(1) or check(*arguments))
        close(posterior.mean, kg.GridGP(axes, y, one_term(), gaussian(1e-3)).predict().mean[own], 1e-5)
    assert len(flags) < 1.5 * posterior.diagnostics.steps  # and a step has four exchanges


def a_noise_for_each_site():
    def noise(rows):
        likelihood = kg.likelihoods.ScaledNoise(shape=(len(y[rows]), 1)).double()
        likelihood.raw_noise.data = randn(7, 1)[rows]
        return likelihood

    model, whole = sharded(likelihood=noise(own)), kg.GridGP(axes, y, one_term(), noise(slice(None)))
    close(model.predict().mean, whole.predict().mean[own], 1e-5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "probe_count", lambda cells: 2000)
        model.log_marginal_likelihood().backward()
    Dense(whole).evidence().backward()
    close(model.likelihood.raw_noise.grad, whole.likelihood.raw_noise.grad[own], 0.06)
    model = sharded(
        kernel=lambda: ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())), likelihood=noise(own)
    )
    result = kg.fit(model, progress=False, max_iter=3, tolerance=1.0)
    assert result.history[-1] > result.history[0] + 5
    assert result.standard_errors["likelihood.noise"].shape == (len(y[own]), 1)


def eigenvalues_that_repeat():
    turns = torch.arange(7, dtype=torch.float64) * (2 * torch.pi / 7)
    ring, eigh = [torch.stack([turns.cos(), turns.sin()], 1), axes[1]], torch.linalg.eigh

    with pytest.MonkeyPatch.context() as patch:
        if rank:
            patch.setattr(
                torch.linalg, "eigh", lambda m: eigh(m + 1e-15 * randn(*m.shape)) if m.dim() == 2 else eigh(m)
            )
        mean = sharded(ring, likelihood=gaussian(0.01)).predict().mean
    close(mean, kg.GridGP(ring, y, one_term(), gaussian(0.01)).predict().mean[own], 1e-4)


if rank < 2:
    errors_reach_every_rank()
    a_failure_in_any_exchange_of_a_solve_reaches_every_rank()
    steps_share_their_flags()
    a_noise_for_each_site()
    eigenvalues_that_repeat()
dist.barrier()
dist.destroy_process_group()
