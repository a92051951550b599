"""Train with Adam on a GPU if there is one, and on several under torchrun.

python examples/train_gpu.py
torchrun --standalone --nproc-per-node 4 examples/train_gpu.py --side 400
"""

import argparse
import os

import torch
import torch.distributed as dist
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=40, help="cells along each of three axes")
parser.add_argument("--steps", type=int, default=30)
options = parser.parse_args()

rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
if ranks > 1:
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

# Each rank makes, or would load, only its own block of the first axis.
torch.manual_seed(rank)
line = torch.arange(options.side, device=device)
axes = [line.tensor_split(ranks)[rank], line, line]
truth = torch.sin(axes[0][:, None, None] / 3 + line[:, None] / 5) * torch.cos(line / 4)
y = (truth + 0.3 * torch.randn_like(truth)).masked_fill(torch.rand_like(truth) < 0.4, torch.nan)

kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel(), MaternKernel()))
model = kg.GridGP(axes, y, kernel, shard=0 if ranks > 1 else None)
optimiser = torch.optim.Adam(model.parameters(), lr=0.4)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
for step in range(options.steps):
    optimiser.zero_grad()
    loss = -model.log_marginal_likelihood()
    loss.backward()
    optimiser.step()
    schedule.step()
    if rank == 0:
        print(f"step {step}: {-loss.item():,.1f} ± {model.diagnostics.standard_error:.1f} nats")

error = (model.predict().mean - truth)[y.isnan()].square().mean().sqrt()
print(f"rank {rank}: RMSE in the gaps {error:.3f}")
if ranks > 1:
    dist.destroy_process_group()
