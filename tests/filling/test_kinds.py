"""Drivers, further cycles, bounds, directions, sites without time, and few data."""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.signal import lfilter

import kron_gp as kg
from kron_gp.app.filling.directions import Circle
from kron_gp.app.filling.quantities import bounds_of, circle_of
from kron_gp.app.filling.response import remembered
from kron_gp.cli import main

from dense import close, rand, randn

QUICK = {"progress": False, "effort": 0.05}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def series(values, freq="h", **named):
    coords = {"time": pd.date_range("2020-05-01", periods=values.shape[-1], freq=freq)}
    return xr.DataArray(values, coords, ("station", "time")[-values.ndim :], **named)


def outages(length, every, width):
    return np.arange(length) % every >= every - width


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def reloaded(filler, tmp_path):
    kg.save(filler, tmp_path / "filler.kgp")
    again = kg.load(tmp_path / "filler.kgp")
    xr.testing.assert_allclose(again.fill(), filler.fill(), atol=1e-6)
    return again


def test_past_means_are_those_of_the_plain_recursion():
    times, x, constants = rand(37).mul(50), randn(2, 3, 37), torch.tensor([2.0, 9.0]).double()
    expected, mean, last = torch.zeros(2, 2, 3, 37).double(), 0, times.min() - 1
    for step in times.argsort():
        kept = torch.exp(-(times[step] - last) / constants)[:, None, None]
        mean = expected[..., step] = kept * mean + (1 - kept) * x[..., step]
        last = times[step]
    close(remembered(x, times, constants), expected)


def test_a_delayed_driver_with_gaps_fills_and_forecasts(tmp_path):
    rain = np.maximum(noise(1560), 0) ** 2
    level = np.tanh(lfilter([0.1], [1, -0.93], rain - 0.5)) + 0.01 * noise(1560, seed=1)
    gaps, driver = outages(1500, 150, 25), series(np.where(np.arange(1560) % 200 == 7, np.nan, rain), "D", name="rain")
    data = series(np.where(gaps, np.nan, level[:1500]), "D")
    filler = kg.Filler(data, covariates=driver, **QUICK)
    assert "delayed" in repr(filler)
    plain = kg.fill(data, **QUICK)["mean"].values
    assert rms((filler.fill()["mean"].values - level[:1500])[gaps]) < 0.3 * rms((plain - level[:1500])[gaps])
    ahead = reloaded(filler, tmp_path).forecast(60, covariates=driver.fillna(0))
    assert rms(ahead["mean"].values - level[1500:]) < 0.4 * level.std()


def test_a_curved_effect_whose_slope_drifts():
    x, steps = noise(2, 2400), np.arange(2400)
    truth = (1.5 + np.sin(steps / 400)) * x[0] ** 2 + np.cos(steps / 500) * x[1] + 0.1 * noise(2400, seed=1)
    gaps = outages(2400, 120, 20)
    drivers = {"a": series(x[0]), "b": series(x[1])}
    result = kg.fill(series(np.where(gaps, np.nan, truth)), covariates=drivers, **QUICK)
    assert "curved" in result.attrs["kron_gp_model"] and "drifting" in result.attrs["kron_gp_model"]
    assert rms((result["mean"].values - truth)[gaps]) < 0.3 * truth.std()


def test_variables_inform_each_other_beyond_their_correlation(tmp_path):
    x, gaps = noise(1200), outages(1200, 100, 15)
    truth = np.cos(2 * x) + 0.05 * noise(1200, seed=1)
    data = xr.Dataset({"a": series(np.where(gaps, np.nan, truth)), "b": series(x), "c": series(noise(1200, seed=2))})
    filler = kg.Filler(data, **QUICK)
    result = reloaded(filler, tmp_path).fill()
    errors, spread = (result["a_mean"].values - truth)[gaps], result["a_predictive_std"].values[gaps]
    assert "regression on the other variables" in repr(filler) and rms(errors) < 0.3 * truth.std()
    assert (abs(errors) < 1.96 * spread).mean() > 0.85 and spread.mean() < 0.4 * truth.std()
    assert filler.forecast(5)["a_predictive_std"].min() > 0.7 * truth.std()  # where the others are unknown too


def test_tides():
    phases = 2 * np.pi * np.arange(1100)[:, None] / [12.4206, 12.6583, 25.8193]
    truth, gaps = np.cos(phases + np.arange(3)) @ [1.0, 0.3, 0.2] + 0.03 * noise(1100), outages(1100, 400, 70)
    result = kg.fill(series(np.where(gaps, np.nan, truth)), **QUICK)
    assert "waves of 12.42" in result.attrs["kron_gp_model"]
    assert rms((result["mean"].values - truth)[gaps]) < 0.05


def test_a_random_walk_has_no_waves():
    walk = noise(3, 2000).cumsum(1)
    assert "waves" not in kg.fill(series(np.where(outages(2000, 90, 9), np.nan, walk)), **QUICK).attrs["kron_gp_model"]


@pytest.mark.parametrize(
    ("name", "attrs", "values", "bounds", "circle"),
    [
        ("x", {}, [1, 5], (0, math.inf), None),
        ("x", {"units": "°C"}, [1, 5], (-math.inf, math.inf), None),
        ("water_temp", {}, [1, 5], (-math.inf, math.inf), None),
        ("RH", {}, [30, 97], (0, 100), None),
        ("RH", {"units": "%"}, [30, 102], (0, 102), None),
        ("x", {"standard_name": "cloud_area_fraction"}, [0.1, 0.9], (0, 1), None),
        ("ndvi", {}, [0.1, 0.9], (-1, 1), None),
        ("x", {}, [*range(40), *[40] * 12], (0, 40), None),
        ("wind_dir", {}, [3, 358], (0, math.inf), (0, 360)),
        ("heading", {"units": "rad"}, [-3, 3], (-math.inf, math.inf), (-math.pi, 2 * math.pi)),
        ("wind_direction_std", {"units": "deg"}, [3, 80], (0, math.inf), None),
        ("direct_radiation", {"units": "W m-2"}, [3, 300], (0, math.inf), None),
    ],
)
def test_what_a_variable_is(name, attrs, values, bounds, circle):
    array = xr.DataArray(np.array(values, float), name=name, attrs=attrs)
    assert bounds_of(array) == bounds and circle_of(array) == circle


def test_a_packed_valid_range_bounds_every_output(tmp_path):
    truth = np.clip(60 + 45 * np.sin(np.arange(400) / 15) + noise(2, 400), 20, 99.5)
    packed = series(np.where(outages(400, 50, 12), -1, (truth * 10).round()).astype("int16"), name="level")
    packed.attrs = {"scale_factor": 0.1, "_FillValue": -1, "valid_range": np.array([200, 1000], "int16")}
    filler = reloaded(kg.Filler(packed, **QUICK), tmp_path)
    result, draws = filler.fill(quantiles=[0.001, 0.999]), filler.sample(20)["samples"]
    for values in (result["mean"], result["quantiles"], draws, filler.forecast(30, quantiles=[0.999])["quantiles"]):
        assert values.min() >= 20 and values.max() <= 100
    assert (draws == 20).mean() > 0.05 and not result["mean"].attrs


def test_nights_are_dark_and_dry_days_keep_their_share(tmp_path):
    sun = np.maximum(np.sin(2 * np.pi * (np.arange(480) % 24 - 6) / 24), 0).round(6)
    power, gaps = sun * np.repeat(5 + noise(20), 24), outages(480, 200, 40)
    filler = reloaded(kg.Filler(series(np.where(gaps, np.nan, power)), **QUICK), tmp_path)
    assert not filler.sample(5)["samples"].values[:, sun == 0].any()
    assert (filler.forecast(48)["mean"].values > 0).tolist() == (sun[:48] > 0).tolist()
    rain = np.maximum(0.8 * noise(400) + 0.6 * noise(4, 400, seed=1) - 0.6, 0)
    gaps = (np.arange(400) // 50) == np.arange(4)[:, None]
    draws = kg.Filler(series(np.where(gaps, np.nan, rain), "D"), **QUICK).sample(30)["samples"].values[:, gaps]
    assert (draws > 0).mean() == pytest.approx((rain[gaps] > 0).mean(), abs=0.07)


@pytest.mark.parametrize("ratio", [0.01, 0.4, 3.0])
def test_the_scatter_of_a_direction_is_that_of_its_draws(ratio):
    circle, mean = Circle(0, 360), torch.tensor([[0.6], [-0.8]]).double()
    angles = circle.shortest(circle.angle(mean + ratio * randn(2, 200_000)) - circle.angle(mean))
    for statistic in (lambda x: x.square().mean(1).sqrt(), lambda x: x.quantile(0.9, 1)):
        close(circle.scatter(mean, torch.full_like(mean, ratio**2), statistic)[0], statistic(angles), 0.02)


def test_directions_wrap_in_every_output(tmp_path):
    truth, gaps = (25 * np.sin(np.arange(300) / 8) + 3 * noise(300)) % 360, outages(300, 20, 3)
    data = xr.Dataset(
        {"wind_direction": series(np.where(gaps, np.nan, truth)), "speed": series(5 + noise(300, seed=1))}
    )
    filler, off = reloaded(kg.Filler(data, **QUICK), tmp_path), Circle(0, 360).shortest
    result = filler.fill(quantiles=[0.025, 0.975])
    assert rms(off(result["wind_direction_mean"].values - truth)[gaps]) < 6
    assert 2 < result["wind_direction_predictive_std"].values[gaps].mean() < 8
    low, high = result["wind_direction_quantiles"].values
    assert ((truth - low) % 360 <= (high - low) % 360)[gaps].mean() > 0.85 and ((high - low) % 360).max() < 40
    draws = filler.sample(5)["wind_direction_samples"].values
    assert draws.min() >= 0 and draws.max() < 360 and abs(off(draws - truth)).max() < 30
    average = filler.average()
    assert abs(off(average["wind_direction_mean"])) < 3 and average["wind_direction_std"] < 1
    assert max(score.rmse for score in kg.holdout(data, **QUICK)["wind_direction"].values()) < 30
    with pytest.raises(ValueError, match="kernel by name"):
        kg.fill(data, kernel=kg.kernels.WhiteKernel())


@pytest.mark.parametrize("count", [60, 250])
def test_sites_without_time_are_a_map(count, tmp_path):
    x, y = np.random.default_rng(0).random((2, count))
    truth, gaps = np.sin(4 * x) + np.cos(3 * y) - 1, np.arange(count) % 5 == 0
    data = xr.DataArray(np.where(gaps, np.nan, truth), {"x": ("site", x), "y": ("site", y)}, "site", "lead")
    filler = reloaded(kg.Filler(data, **QUICK), tmp_path)
    assert "no time" in repr(filler) and rms((filler.fill()["mean"].values - truth)[gaps]) < 0.1
    assert float(filler.at_sites(x=[0.5], y=[0.5])["mean"][0]) == pytest.approx(np.sin(2) + np.cos(1.5) - 1, abs=0.1)
    assert kg.holdout(data, 0.2, **QUICK)["lead"]["kron_gp"].rmse < 0.4 * truth.std()
    assert kg.plot.maps(filler).axes
    with pytest.raises(ValueError, match="no time"):
        filler.forecast(1)
    data.assign_coords(site=np.arange(count)).to_dataframe().to_csv(tmp_path / "soil.csv")
    assert not main(["fill", str(tmp_path / "soil.csv"), "-o", str(tmp_path / "out.csv"), "--quiet"])
    assert rms((pd.read_csv(tmp_path / "out.csv").sort_values("station")["mean"].values - truth)[gaps]) < 0.1


def test_a_stored_filler_that_took_its_sites_for_a_series_still_does():
    result = kg.load(Path(__file__).parents[1] / "stored" / "format1_sites_filler.kgp").fill(quantiles=[0.01])
    np.testing.assert_allclose(result["mean"].values[[5, 17, 30]], [0.932321, 0.023606, 0.018563], atol=1e-4)
    assert result["quantiles"].min() == 0


def test_few_data_are_left_out_one_by_one():
    """The reported error is that of really refitting the trend and the field without each cell."""
    values = np.cos(np.arange(30) * np.pi / 6) + noise(4, 1) + 0.5 * noise(30, seed=1) + 0.2 * noise(4, 30, seed=2)
    data = series(np.where(noise(4, 30, seed=3) > 1, np.nan, values), "MS")
    filler = kg.Filler(data, robust=False, **QUICK)
    recipe, grid, seen = filler.recipe, filler.grid, filler.grid.y.isfinite()
    assert "each left out in turn" in repr(filler) and "blended" not in repr(filler)
    with torch.no_grad():
        sites, times = recipe.model.axes
        spread, cells = recipe.spread().expand_as(seen)[seen], seen.nonzero()
        terms = [
            term.outputscale
            * torch.kron(*(k(x).to_dense() for k, x in zip(term.base_kernel.factors, (sites, times), strict=True)))
            for term in recipe.model.kernel.kernels
        ]
        noises = (recipe.model.likelihood.noise * recipe.model.likelihood.weights).expand_as(seen)[seen]
        field = sum(terms)[seen.flatten()][:, seen.flatten()] + torch.diag(noises)
        inverse = torch.linalg.inv(spread[:, None] * field * spread + recipe.trend.prior_covariance(cells, grid.times))
        basis = kg.app.filling.trend.columns(grid.times, recipe.trend.seasons, recipe.trend.ramp)
        centred = grid.y[seen] - (basis @ recipe.trend.centre)[cells[:, 1]] - spread * recipe.model.mean.constant
    expected = rms((inverse @ centred / inverse.diagonal()).numpy()) * filler.fitted.scales[0].size
    assert filler.fill().attrs["kron_gp_validation_rmse"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("length", "counts"), [(90, False), (900, False), (600, True)])
def test_a_simple_method_that_wins_takes_its_share(length, counts):
    smooth, gaps = 3 + np.sin(noise(length).cumsum() / 8), np.arange(length) % 7 == 3
    truth = np.random.default_rng(0).poisson(20 * np.exp(smooth)).astype(float) if counts else smooth
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = kg.fill(
            series(np.where(gaps, np.nan, truth)), kernel="white*white", season=None, counts=counts, **QUICK
        )
    line = np.interp(np.arange(length), np.flatnonzero(~gaps), truth[~gaps])
    assert "by linear interpolation" in result.attrs["kron_gp_model"]
    assert rms((result["mean"].values - truth)[gaps]) < 1.2 * rms((line - truth)[gaps])


def test_a_pattern_that_travels_along_a_line():
    x, t = np.arange(40)[:, None], np.arange(120)
    truth = np.interp(t + 0.7 * x, np.arange(0, 160, 4), noise(40))
    seen = (t - x // 4) % 9 == 0
    data = xr.DataArray(np.where(seen, truth, np.nan), {"x": 3.0 * x[:, 0], "time": 5.0 * t})
    result = kg.fill(data, **QUICK)
    assert "rotated" in result.attrs["kron_gp_model"] and rms(result["mean"].values - truth) < 0.4 * truth.std()


def test_the_global_random_state_is_left_alone():
    state = torch.get_rng_state()
    kg.fill(series(np.where(outages(120, 9, 2), np.nan, noise(3, 120))), **QUICK)
    assert torch.equal(state, torch.get_rng_state())
