"""BoTorch's LatentKroneckerGP and GPBoost on station records, each at the best settings that were found for it."""

import contextlib
import time
import warnings

import gpytorch
import numpy
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg
from kron_gp.training.initial import initialise

from common import at, gaussian, rmse, term

# `colorado.py peer_solver` and `colorado.py peer_optimiser` rank these.
SOLVER = {"rank": 0, "lanczos": 100}
OPTIMISER = "Adam 0.6"


class Finished(Exception):
    """Ends an optimiser's loop from within."""


class LatentKronecker:
    """A Matérn kernel of that `smoothness` x Matérn-1/2 in iterative mode, with its parameters on the log scale.

    `point` holds the scale, the two lengthscales and the noise.
    """

    def __init__(self, bench, split, point, rank, lanczos, smoothness=1.5):
        from botorch.models.latent_kronecker_gp import LatentKroneckerGP

        def positive():
            return gpytorch.constraints.Positive(torch.exp, torch.log)

        warnings.simplefilter("ignore")
        self.space, months = (MaternKernel(nu, lengthscale_constraint=positive()) for nu in (smoothness, 0.5))
        self.time = ScaleKernel(at(months, point[2]), outputscale_constraint=positive()).double()
        self.noise = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive()).double()
        self.time.outputscale, self.noise.noise = point[0], point[3]
        self.sites, self.y, self.rank, self.lanczos = *map(bench.tensor, (split.axes[0], split.train)), rank, lanczos
        kernels = {"covar_module_X": at(self.space, point[1]), "covar_module_T": self.time}
        steps = bench.tensor(split.axes[1])[:, None]
        self.model = LatentKroneckerGP(self.sites, steps, self.y, self.noise, outcome_transform=None, **kernels)
        self.model.to(self.y)

    @contextlib.contextmanager
    def settings(self):
        with (
            self.model.use_iterative_methods(),
            gpytorch.settings.max_cholesky_size(0),
            gpytorch.settings.max_preconditioner_size(self.rank),
            gpytorch.settings.max_lanczos_quadrature_iterations(self.lanczos),
            gpytorch.settings.skip_posterior_variances(),  # they would be dense
        ):
            yield

    def point(self):
        parts = self.time.outputscale, self.space.lengthscale, self.time.base_kernel.lengthscale, self.noise.noise
        return [part.item() for part in parts]

    def value_and_gradient(self):
        model = self.model.train()
        model.zero_grad()
        torch.manual_seed(0)  # fixed probes, which a line search needs
        with self.settings():
            objective = gpytorch.mlls.ExactMarginalLogLikelihood(self.noise, model)
            value = objective(model(*model.train_inputs), model.train_targets)
            (-value).backward()
        return value.item() * len(model.train_targets)

    @torch.no_grad()
    def mean(self):
        with self.settings():
            return self.model.train().eval().posterior(self.sites).mean.view(self.y.shape)

    @torch.no_grad()
    def samples(self, count):
        with self.settings():
            return self.model.train().eval().posterior(self.sites).rsample(torch.Size([count]))


def exact_error(bench, split, point, smoothness):
    kernel = term(point[0], at(MaternKernel(smoothness), point[1]), at(MaternKernel(0.5), point[2]))
    model = kg.GridGP(split.axes, bench.tensor(split.train), kernel, gaussian(point[3]), gpytorch.means.ZeroMean())
    return rmse(model.predict().mean, bench.tensor(split.test)) * split.scale


def botorch_fit(bench, split, optimiser, goal, allowed, smoothness=1.5):
    """From our own start, until a point has RMSE `goal` or `allowed` seconds have passed; and then its mean.

    Each point is scored exactly and off the clock, so the peer is told for free when it may stop.
    """
    kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(smoothness), MaternKernel(0.5)))
    start = kg.GridGP(split.axes, bench.tensor(split.train), kernel)
    initialise(start)
    factors = start.kernel.base_kernel.factors
    point = [x.item() for x in (start.kernel.outputscale, *(f.lengthscale for f in factors), start.likelihood.noise)]
    peer = LatentKronecker(bench, split, point, smoothness=smoothness, **SOLVER)
    report, best = {"seconds": 0.0, "steps": 0, "rmse": numpy.inf}, {}

    def loss():
        if (error := exact_error(bench, split, peer.point(), smoothness)) < report["rmse"]:
            report["rmse"] = error
            best.update({name: value.clone() for name, value in peer.model.named_parameters()})
        if error <= goal or report["seconds"] > allowed:
            raise Finished
        value, seconds = bench.timed(peer.value_and_gradient)
        report.update(seconds=report["seconds"] + seconds, steps=report["steps"] + 1)
        return torch.tensor(-value / len(peer.model.train_targets))

    if optimiser == "L-BFGS":
        stepper = torch.optim.LBFGS(peer.model.parameters(), line_search_fn="strong_wolfe")
    else:
        stepper = torch.optim.Adam(peer.model.parameters(), lr=float(optimiser.split()[1]))
    with contextlib.suppress(Finished):
        while True:
            stepper.step(loss)
    for name, parameter in peer.model.named_parameters():
        parameter.data.copy_(best[name])
    report["seconds"] += bench.timed(peer.mean)[1]
    return report | {"reached": report["rmse"] <= goal}


def gpboost_fit(split, smoothness):
    """Vecchia with 20 neighbours, and a Matérn kernel with one range in space and one in time."""
    import gpboost

    def rows(values):
        sites, steps = numpy.isfinite(values).nonzero()
        return numpy.column_stack([split.axes[1][steps], split.axes[0][sites]]), values[sites, steps]

    (points, y), (new, truth), started = rows(split.train), rows(split.test), time.perf_counter()
    options = {"cov_fct_shape": smoothness, "gp_approx": "vecchia", "num_neighbors": 20}
    model = gpboost.GPModel(gp_coords=points, cov_function="matern_space_time", **options)
    model.fit(y=y, params={"delta_rel_conv": 1e-4})
    errors = model.predict(gp_coords_pred=new)["mu"] - truth
    return {"seconds": time.perf_counter() - started, "rmse": float(numpy.sqrt((errors**2).mean()) * split.scale)}
