"""GPyTorch and BoTorch on the main jobs. Each runs until it has our error, or its time is up."""

import math

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from kron_gp.datasets import Split

from colorado_peers import OPTIMISER, botorch_fit
from common import rmse
from gpu_jobs import trained_plain

INDUCING, MINIBATCH, SCORED_EVERY = 1024, 4096, 25
NATURAL_RATE, ADAM_RATE = 0.1, 0.03


def latent_kronecker(bench, split, goal, allowed):
    """Only its mean is timed, since its variances would be dense."""
    report = botorch_fit(bench, split, OPTIMISER, goal, allowed)
    return report | {"name": "BoTorch LatentKroneckerGP"}


def separable_image(bench, split, goal, allowed):
    """It has no isotropic kernel, so it gets a product of exponentials along the rows and the columns."""
    split = Split([split.axes[0][:, None], split.axes[1]], split.train, split.test, split.scale)
    report = botorch_fit(bench, split, OPTIMISER, goal, allowed, smoothness=0.5)
    return report | {"name": "BoTorch LatentKroneckerGP, separable"}


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.mean, self.kernel = gpytorch.means.ConstantMean(), ScaleKernel(MaternKernel(2.5, ard_num_dims=3))
        self.kernel.base_kernel.lengthscale = 0.15

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def svgp(bench, split, goal, allowed):
    """Natural gradients on the variational distribution, and Adam on the rest. It is scored off the clock."""
    train, test = bench.tensor(split.train), bench.tensor(split.test)
    cells = torch.ones_like(train).nonzero() / bench.tensor(train.shape)
    seen, scored = train.isfinite().flatten(), test.isfinite().flatten()
    x, y, hidden, truth = cells[seen], train.flatten()[seen], cells[scored], test.flatten()[scored]
    torch.manual_seed(0)
    model = Sparse(x[torch.randperm(len(x), device=x.device)[: 16 if bench.quick else INDUCING]].clone()).to(y)
    natural = gpytorch.optim.NGD(model.variational_parameters(), num_data=len(y), lr=NATURAL_RATE)
    adam = torch.optim.Adam(model.hyperparameters(), lr=ADAM_RATE)

    def steps():
        for _ in range(2 if bench.quick else SCORED_EVERY):
            chosen = torch.randint(len(y), (min(MINIBATCH, len(y)),), device=y.device)
            model.zero_grad()
            latent = model.train()(x[chosen])
            fit = (y[chosen] * latent.mean - (latent.mean + latent.variance / 2).exp()).mean()
            (model.variational_strategy.kl_divergence() / len(y) - fit).backward()
            natural.step()
            adam.step()

    @torch.no_grad()
    def marginals(points):
        parts = map(model.eval(), points.split(MINIBATCH))
        return torch.cat([torch.stack([part.mean, part.variance]) for part in parts], 1)

    seconds, error = 0.0, math.inf
    while error > goal and seconds < allowed:
        seconds += bench.timed(steps)[1]
        error = min(error, rmse(marginals(hidden)[0], truth))
    seconds += bench.timed(lambda: marginals(cells))[1]
    return {"name": "GPyTorch SVGP", "seconds": seconds, "rmse": error, "reached": error <= goal}


def product_kernel(bench, split, goal, allowed):
    """The same model and the same steps of Adam, so it is not stopped early."""
    with gpytorch.settings.fast_pred_var():
        (_, report), seconds = bench.timed(lambda: trained_plain(bench, split, gpytorch.kernels.ProductKernel))
    return {"name": "GPyTorch ExactGP", "seconds": seconds, "rmse": report["rmse"], "reached": True}
