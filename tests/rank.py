"""One rank of a sharded model, for test_scale.py. It checks itself against the dense computation."""

import json
import math
import os
import sys

import torch.distributed as dist
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

from dense import Dense, close, gradient, rand, rows_of, stations, two_terms

dist.init_process_group("gloo")
rank, axis = dist.get_rank(), int(sys.argv[1])
axes, y = stations(10, 17)
y[:2] = math.nan  # with three ranks along axis 0, the first has no data
edges = {1: [0, 99], 2: [0, 7, 99], 3: [0, 2, 7, 99]}[dist.get_world_size()]
own = tuple(slice(*edges[rank : rank + 2]) if number == axis else slice(None) for number in range(2))
block = [points[part] for points, part in zip(axes, own, strict=True)], y[own]
noise = 2 + rand(10, 17)  # few CG steps, since each is several exchanges
model = kg.GridGP(
    *block, two_terms(), kg.likelihoods.ScaledNoise(noise[own]), solver=kg.solvers.IgnoreGaps(1e-8), shard=axis
)
if sys.argv[2:] == ["die"] and rank == 1:
    os._exit(3)
whole = kg.GridGP(axes, y, two_terms(), kg.likelihoods.ScaledNoise(noise))
value, reference = model.log_marginal_likelihood(), Dense(whole)
assert abs(value - reference.evidence()) < 4 * model.diagnostics.standard_error
slopes = gradient(value, model)
assert (slopes - gradient(reference.evidence(), whole)).abs().max() < 3
mean, joint = reference.posterior(rows_of(axes))
posterior = model.predict()
close(posterior.mean, mean.view(10, 17)[own])
assert (
    (posterior.sampled_variance(300) - joint.diagonal().view(10, 17)[own]).abs() < 6 * posterior.variance_error
).all()
new = [None, [3.0, 30.0]] if axis == 0 else [rand(2, 2), None]
elsewhere = model.predict(new)
close(elsewhere.mean, whole.predict(new).mean[own])
assert elsewhere.sample(2).isfinite().all()

fitted = kg.GridGP(*block, ScaleKernel(kg.KroneckerKernel(MaternKernel(1.5), MaternKernel(1.5))), shard=axis)
result = kg.fit(fitted, progress=False, max_time=1000, max_iter=2)
report = {"value": value.item(), "gradient": slopes.tolist(), "fit": result.history[-1], "plan": model.plan().grid}
print(json.dumps(report))
dist.destroy_process_group()
