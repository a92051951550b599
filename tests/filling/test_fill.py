"""From an xarray object to a filled one."""

import numpy as np
import pytest
import torch
import xarray as xr

import kron_gp as kg
from kron_gp.app.data.layout import Layout
from kron_gp.app.filling.trend import Trend, harmonics
from kron_gp.kernels.learned import LearnedSiteKernel

from dense import close, matern, rand, randn, stations, term
from samples import error, field, records

pytest.importorskip("cftime")
QUICK = {"progress": False, "effort": 0.02}


@pytest.fixture(scope="module")
def filler():
    return kg.Filler(records(20, 96)[0].isel(station=slice(18), time=slice(84)).T, progress=False)


def test_stations_come_back_in_their_own_units(filler):
    data, truth = (x.isel(station=slice(18), time=slice(84)).T for x in records(20, 96))
    result = filler.fill()
    assert set(result) == {"mean", "std", "predictive_std"}
    xr.testing.assert_identical(result["mean"].where(data.notnull()).rename("temp"), data)
    assert result["std"].attrs["units"] == "K"
    assert error(result["mean"], truth, data.isnull()) < 0.17
    assert 0.17 < result["predictive_std"].median() < 0.3
    assert ((result["std"] > 0) & (result["std"] < result["predictive_std"])).all()
    assert "year of 12 steps" in result.attrs["kron_gp_model"]


def test_forecasts_and_new_sites(filler):
    truth = records(20, 96)[1]
    ahead, new = filler.forecast(12), truth.isel(station=[18, 19], time=slice(84))
    xr.testing.assert_equal(ahead["time"], truth["time"][84:].astype(ahead["time"].dtype))
    assert (abs(ahead["mean"] - truth) < 4 * ahead["std"]).all()
    xr.testing.assert_allclose(filler.forecast(["2008-02-01"])["mean"], ahead["mean"].isel(time=[1]))
    elsewhere = filler.at_sites(longitude=new["lon"].values, lat=new["lat"].values, station=new["station"].values)
    assert error(elsewhere["mean"], new) < 0.4
    with pytest.raises(ValueError, match="lat"):
        filler.at_sites(lon=[179.0])


@pytest.mark.parametrize(
    "shape", [pytest.param((30, 26, 12), marks=pytest.mark.long), (6, 7, 30)], ids=["axes", "flattened"]
)
def test_grids_in_any_order_with_a_mask(shape):
    data, truth = field(shape)
    land = (truth["j"] > 55) & (truth["i"] < 352)
    own = kg.Filler(data.transpose("i", "k", "j").astype("float32"), mask=land, keep_observed=False, **QUICK)
    result = own.fill()
    assert (result["mean"].dims, result["mean"].dtype) == (("i", "k", "j"), "float32")
    assert (result["std"].isnull() == land).all()
    assert error(result["mean"], truth) < (0.03 if shape[0] > 6 else 0.1)
    assert (result["mean"] != data).all()
    assert np.isfinite(own.at_sites(j=[44.0, 45.0], i=[1.0, 2.0])["mean"]).all()


def months(calendar):
    return xr.date_range("2001-01-01", periods=48, freq="MS", calendar=calendar, use_cftime=True).values


@pytest.mark.parametrize(
    ("times", "attrs", "year", "following"),
    [
        (months("360_day"), {}, 12, "2005-01-01"),
        (
            xr.date_range("2001-01-01", periods=48, freq="D", calendar="noleap", use_cftime=True).values,
            {},
            365,
            "2001-02-18",
        ),
        (np.arange(48) + 0.5, {"units": "months since 1960-01-01"}, 12, "48.5"),
        (1900 + np.arange(48) / 4, {"units": "years"}, 4, "1912"),
        (np.arange(48) * 6 * np.timedelta64(1, "h") + np.datetime64("2020-01-01", "s"), {}, 1460.97, "2020-01-13"),
        (np.arange(48)[::-1] * 10, {}, None, "480"),
    ],
)
def test_any_kind_of_time(times, attrs, year, following):
    data = (
        records(3, 48)[0].drop_vars("time").rename(time="when", station="k").assign_coords(when=("when", times, attrs))
    )
    layout = Layout.of(data)
    assert (layout.time, layout.space[0].kind) == ("when", "sites")
    assert layout.calendar.year == pytest.approx(year)
    np.testing.assert_allclose(np.sort(layout.calendar.steps(layout.calendar.values)), np.arange(48), atol=1e-9)
    assert str(layout.calendar.following(1)[0]).startswith(following)
    assert np.ptp(layout.space[0].points(), 0).max() < 500  # km, although the sites straddle 180


def test_longitudes_wrap():
    def points(lon):
        return (
            Layout.of(xr.DataArray(np.zeros((2, 40, len(lon))), {"time": [0, 1], "lat": np.arange(40.0), "lon": lon}))
            .space[1]
            .points()
        )

    np.testing.assert_allclose(points(np.r_[170:180, -180:-170].astype(float))[:, 0], np.arange(20))
    around = points(np.arange(0, 360, 10.0))
    assert np.linalg.norm(around[0] - around[-1]) == pytest.approx(np.linalg.norm(around[0] - around[1]))


@pytest.mark.parametrize("kind", ["no coordinates", "series", "image", "odd sites", "constant"])
@pytest.mark.long
def test_plain_and_odd_arrays(kind):
    data, truth = records()
    if kind == "no coordinates":
        data, truth = (xr.DataArray(x.values) for x in (data, truth))
    elif kind == "series":
        data, truth = data[0], truth[0]
    elif kind == "image":
        data, truth = (x[..., 0] for x in field())
    elif kind == "odd sites":
        data[3], data[:, 5] = np.nan, np.nan
        data["lon"][1], data["lat"][1] = data["lon"][0], data["lat"][0]
    else:
        data, truth = data * 0 + 5, truth * 0 + 5
    result = kg.fill(data, **QUICK)
    assert np.isfinite(result.to_dataarray()).all()
    assert error(result["mean"], truth, data.isnull()) <= 0.6 * truth.std() + 1e-6
    assert kind != "no coordinates" or "cycle of 12 steps" in result.attrs["kron_gp_model"]


@pytest.mark.long
def test_variables_are_filled_jointly():
    first, truth = records()
    first[:, 30:34] = np.nan
    second = (truth * -100).assign_attrs(units="Pa") + 10 * np.random.default_rng(1).standard_normal(truth.shape)
    joint = kg.fill(xr.Dataset({"temp": first, "pressure": second.T}), **QUICK)
    assert joint["pressure_mean"].dims == ("time", "station")
    assert error(joint["temp_mean"][:, 30:34], truth) < 0.5


@pytest.mark.parametrize(
    "options",
    [{"transform": "log"}, {"transform": "sqrt"}, {"counts": True}, {"kernel": "rbf*matern12", "season": 12}],
    ids=str,
)
@pytest.mark.long
def test_overrides(options):
    data, truth = records()
    rate = np.exp((truth - 270) / 6)
    noisy = rate.copy(data=np.random.default_rng(0).poisson(10 * rate) + 1.0).where(data.notnull())
    result = kg.fill(noisy, **options, **QUICK)
    assert (
        error(result["mean"], 10 * rate + 1, data.isnull())
        < (0.15 if "kernel" not in options else 0.3) * 10 * rate.std()
    )
    assert (abs(result["mean"] - 10 * rate - 1) < 3 * result["predictive_std"]).mean() > 0.93


def test_bad_input():
    data = records()[0]
    for wrong, options, message in (
        (data * np.nan, {}, "no observed value"),
        (data.fillna(-999), {}, "na_values"),
        (data.fillna(np.inf), {}, r"temp\[0, \d+\] is inf"),
        (data - 280, {"transform": "log"}, "positive"),
        (data, {"counts": True}, "whole numbers"),
        (data, {"mask": np.zeros(5)}, "mask has shape"),
        (data, {"kernel": "smooth"}, "kernel must be"),
        (data.assign_coords(lat=data["lat"] * np.nan), {}, "lat is missing"),
        (xr.concat([data, data], "time"), {}, "more than once"),
    ):
        with pytest.raises(ValueError, match=message):
            kg.fill(wrong, **options, **QUICK)


@pytest.mark.long
def test_holdout_beats_the_baselines():
    scores = kg.holdout(records(20, 96)[0], 0.15, block=3, **QUICK)["temp"]
    own = scores.pop("kron_gp")
    assert own.rmse < 1.05 * min(score.rmse for score in scores.values())
    assert 0.88 < own.coverage <= 1
    assert scores["iterated EOFs"].rmse < scores["linear interpolation"].rmse / 3


def test_the_trend_is_generalised_least_squares():
    (sites, _), y = stations(6, 24)
    times, noise = torch.arange(24.0).double(), 0.1 + rand(6, 24)
    spatial = kg.GridGP([sites], randn(6), term(1.0, matern(1.5, 1.0)), kg.likelihoods.ScaledNoise())
    trend = Trend.around(spatial, randn(3, 6), [(12, 1)])
    for _ in range(2):
        trend.estimate(y, times, lambda x: 1e4 * x / noise, 1e-4, 50)
    base = matern(1.5, 1.0)(sites).to_dense().detach()
    prior = torch.block_diag(*(a * base + b * torch.eye(6) for a, b in zip(trend.smooth, trend.nugget, strict=True)))
    seen, centre = ~y.isnan().flatten(), trend.centre.repeat_interleave(6)
    design = torch.einsum("tk,ij->itkj", harmonics(times, [(12, 1)]), torch.eye(6).double()).reshape(144, 18)[seen]
    gain = prior @ design.T @ torch.linalg.inv(design @ prior @ design.T + torch.diag(noise.flatten()[seen] / 1e4))
    close(trend.coefficients, centre + gain @ (y.flatten()[seen] - design @ centre), 1e-3)


def test_a_learned_site_covariance_extends_to_a_valid_one():
    sites, root = rand(5, 2), randn(5, 5)
    kernel = LearnedSiteKernel(matern(1.5, 0.3), sites)
    kernel.matrix.data = root @ root.T
    points = torch.cat([sites, rand(9, 2, seed=1)])
    joint = kernel(points).to_dense()
    close(joint[:5, :5], root @ root.T)
    close(kernel(points, diag=True), joint.diagonal())
    assert torch.linalg.eigvalsh(joint).min() > 0
