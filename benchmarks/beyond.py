"""Beyond the exact grid: strays beside station records, downscaling an image, and a map of five classes."""

import math
import time

import gpytorch
import numpy
import pandas
import scipy.ndimage
import torch
import xarray
from gpytorch.kernels import MaternKernel, ScaleKernel

import kron_gp as kg

from common import Bench, data_file, gaussian, note, rmse, shown, unset_term, value_and_gradient

STRAYS, COARSER, CLASSES = 600, 4, 5
PEER = (12, 20, 28), 0.05, 1024  # inducing points along a side, of which the best counts; Adam's rate; the minibatch


def strays(bench):
    """value and gradient on the ozone records, with and without 600 readings off their grid"""
    table, source = pandas.read_csv(data_file("ozone2.csv")), numpy.random.default_rng(0)
    days = pandas.to_datetime(table["date"])
    rows, y = numpy.column_stack([table["lon"], table["lat"], (days - days.min()).dt.days]), table["ozone"].to_numpy()
    y, near = (y - y.mean()) / y.std(), source.choice(len(y), STRAYS)
    more = numpy.vstack([rows, rows[near] + source.normal(0, 0.3, (STRAYS, 3))]), numpy.append(y, y[near])
    plain, mixed = (kg.GridGP.from_points(x, bench.tensor(values), unset_term()) for x, values in ((rows, y), more))
    times = bench.medians(5, lambda: value_and_gradient(plain), lambda: value_and_gradient(mixed))
    bench.check(mixed.diagnostics.logdet == "exact", mixed.plan().reason)
    bench.target(
        times[1] < 6 * times[0], f"{shown(times[0])} and {shown(times[1])}: {times[1] / times[0]:.1f} times (target 6)"
    )
    bench.row(
        "strays", {"Grid alone": shown(times[0]), "With strays": shown(times[1]), "Ratio": f"{times[1] / times[0]:.1f}"}
    )


def squares(rows, columns, size):
    lower = size * torch.cartesian_prod(torch.arange(rows), torch.arange(columns)).double()
    return torch.cat([lower, lower + size], 1)


def downscaling(bench):
    """the MODIS image, from its means over 4 x 4 pixels back to single pixels"""
    image = xarray.load_dataset(data_file("modis_lst.nc"))["truth"].values.astype(float).squeeze()
    image = image[:100, :120] if bench.quick else image
    rows, columns = (size // COARSER for size in image.shape)
    coarse = image.reshape(rows, COARSER, columns, COARSER).mean((1, 3))  # NaN where a pixel is missing
    known = numpy.isfinite(coarse).repeat(COARSER, 0).repeat(COARSER, 1)
    truth = bench.tensor(numpy.where(known, image, math.nan)).flatten()

    def ours():
        bases = [kg.kernels.AveragedKernel(MaternKernel(nu, ard_num_dims=2)) for nu in (0.5, 1.5)]
        rough, smooth = (ScaleKernel(kg.KroneckerKernel(base)) for base in bases)
        exact = gaussian(1e-3).requires_grad_(False)  # the means have no error of their own
        model = kg.GridGP([squares(rows, columns, COARSER)], bench.tensor(coarse).flatten(), rough + smooth, exact)
        kg.fit(model, progress=False)
        return model.predict([squares(*image.shape, 1)]).predictive()

    found, seconds = bench.timed(ours)
    nearest = scipy.ndimage.distance_transform_edt(numpy.isnan(coarse), return_distances=False, return_indices=True)
    cubic = scipy.ndimage.zoom(coarse[tuple(nearest)], COARSER, order=3, mode="reflect", grid_mode=True)
    errors = rmse(found.mean, truth), rmse(bench.tensor(cubic).flatten(), truth)
    inside = float(((found.mean - truth).abs() <= 1.96 * found.stddev).sum() / truth.isfinite().sum())
    bench.target(errors[0] < errors[1], f"RMSE {errors[0]:.4f} in {seconds:.0f} s, against {errors[1]:.4f} for bicubic")
    bench.target(0.9 <= inside <= 0.98, f"95% intervals cover {inside:.1%} (target 90% to 98%)")
    bench.row(
        "downscaling",
        {
            "Method": "AveragedKernel",
            "RMSE": f"{errors[0]:.3f}",
            "Time": shown(seconds),
            "95% coverage": f"{inside:.1%}",
        },
    )
    bench.row("downscaling", {"Method": "Bicubic splines", "RMSE": f"{errors[1]:.3f}"})


def labelled_map(bench):
    """Labels drawn from smoothed noise, which no kernel here matches exactly; and which of them are hidden."""
    side, source = 60 if bench.quick else 300, numpy.random.default_rng(0)
    scales = [scipy.ndimage.gaussian_filter(source.normal(size=(CLASSES, side, side)), (0, w, w)) for w in (16, 5)]
    fields = 3 * scales[0] / scales[0].std() + scales[1] / scales[1].std()
    labels = (fields + source.gumbel(size=fields.shape)).argmax(0)
    return bench.tensor(labels), bench.tensor(source.random(labels.shape) < 0.3).bool()


class Variational(gpytorch.models.ApproximateGP):
    """One sparse GP for each class, with a shared kernel."""

    def __init__(self, inducing):
        batch = torch.Size([CLASSES])
        values = gpytorch.variational.CholeskyVariationalDistribution(len(inducing), batch_shape=batch)
        each = gpytorch.variational.VariationalStrategy(self, inducing, values, learn_inducing_locations=False)
        super().__init__(gpytorch.variational.IndependentMultitaskVariationalStrategy(each, CLASSES))
        self.mean, self.kernel = gpytorch.means.ConstantMean(batch_shape=batch), ScaleKernel(MaternKernel())
        self.kernel.base_kernel.lengthscale, self.kernel.outputscale = 0.1, 4.0

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def peer(bench, side, allowed):
    """In float32, which is its faster way, with a rate that falls to zero over the `allowed` seconds."""
    labels, hidden = (x.flatten() for x in labelled_map(bench))
    points, inducing = (
        torch.cartesian_prod(*[torch.linspace(0, 1, n)] * 2).to(bench.device) for n in (math.isqrt(len(labels)), side)
    )
    torch.manual_seed(0)
    model, x, y = Variational(inducing).to(bench.device), points[~hidden], labels[~hidden].long()
    likelihood = gpytorch.likelihoods.SoftmaxLikelihood(num_classes=CLASSES, mixing_weights=False)
    objective, optimiser = (
        gpytorch.mlls.VariationalELBO(likelihood, model, len(y)),
        torch.optim.Adam(model.parameters()),
    )
    started = time.perf_counter()
    while (share := (time.perf_counter() - started) / allowed) < 1:
        optimiser.param_groups[0]["lr"], batch = PEER[1] * (1 - share), torch.randint(len(y), PEER[2:])
        optimiser.zero_grad()
        (-objective(model(x[batch]), y[batch])).backward()
        optimiser.step()
    with torch.no_grad(), gpytorch.settings.num_likelihood_samples(64):
        found = [model(part) for part in points[hidden].split(PEER[2])]
        rates = torch.cat([(f.mean + f.stddev * torch.randn(64, *f.mean.shape)).softmax(-1).mean(0) for f in found])
    return {"loss": float(-rates.gather(1, labels[hidden].long()[:, None]).log().mean())}


def classes(bench):
    """five classes on 300 x 300 cells with 30% gaps, beside GPyTorch's variational classifier given the same time"""
    labels, hidden = labelled_map(bench)

    def ours():
        kernel = ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel()))
        axes = [torch.arange(size) for size in labels.shape]
        model = kg.GridGP(axes, labels.masked_fill(hidden, math.nan), kernel, kg.likelihoods.Categorical(CLASSES))
        note(str(kg.fit(model, progress=False)))
        return model.predict().predictive()

    found, seconds = bench.timed(ours)
    loss = float(-found.log_prob(labels)[hidden].mean())
    bench.target(seconds < 180, f"fit and probabilities in {seconds:.0f} s (target 180); log loss {loss:.4f}")
    bench.row("classes", {"Model": "kron_gp", "Time": shown(seconds), "Log loss": f"{loss:.4f}"})
    losses = {side: bench.apart(peer, side, seconds)["loss"] for side in PEER[0]}
    side = min(losses, key=losses.get)
    bench.target(loss <= losses[side], ", ".join(f"{n**2} inducing points: {x:.4f}" for n, x in losses.items()))
    bench.row(
        "classes",
        {"Model": f"GPyTorch, {side**2} inducing points", "Time": shown(seconds), "Log loss": f"{losses[side]:.4f}"},
    )
    bench.ran("gpytorch")


if __name__ == "__main__":
    Bench(__doc__, [strays, downscaling, classes], [peer])
