"""Kinds of data that defeat a plain stationary model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg

from samples import error, records, streaks

QUICK = {"progress": False, "effort": 0.02}


def covered(result, truth, where=True):
    inside = abs(result["mean"] - truth) <= 1.96 * result["predictive_std"]
    return float(inside.where(where & truth.notnull()).mean())


def series(values, start="2000-01-01", freq="MS"):
    source, sites = np.random.default_rng(3), len(values)
    places = {name: ("station", base + source.random(sites)) for name, base in (("lon", 10), ("lat", 50))}
    times = pd.date_range(start, periods=values.shape[1], freq=freq)
    return xr.DataArray(values, {"time": times, **places}, ("station", "time"))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.long
def test_a_steady_rise_carries_on():
    data = series(np.arange(156) * (0.1 + 0.02 * np.arange(6)[:, None]) + 0.09 * noise(6, 156))
    filler = kg.Filler(data[:, :120], **QUICK)
    ahead = filler.forecast(36)
    assert error(ahead["mean"], data[:, 120:]) < 0.11
    assert covered(ahead, data[:, 120:]) > 0.9
    assert "slope" in repr(filler)
    assert "slope" not in repr(kg.Filler(data[:, :120], linear_trend=False, **QUICK))


@pytest.mark.long
def test_no_cycle_is_made_up_for_hours_never_seen():
    data = series(0.4 * noise(6, 240) + np.arange(6)[:, None], freq="h")
    day = (data["time"].dt.hour > 5) & (data["time"].dt.hour < 20)
    result = kg.fill(data.where(~day), **QUICK)
    assert error(result["mean"], data, day) < 0.43
    assert covered(result, data, day) > 0.9


def test_weekends():
    truth = series(3.0 * (np.arange(140) % 7 > 4) * (1 + noise(5, 1) / 3), freq="D")
    data = (truth + 0.3 * noise(5, 140)).where(truth["time"] < truth["time"][119])
    result = kg.fill(data, **QUICK)
    assert "a week of 7 steps" in result.attrs["kron_gp_model"]
    assert error(result["mean"], truth, data.isnull()) < 0.15


@pytest.mark.parametrize("size", [8.0, -4.0])
@pytest.mark.long
def test_spikes_are_flagged_and_resisted(size):
    data, truth = records(12, 100)
    cells = tuple(np.argwhere(data.notnull().values)[40::180].T)
    data.values[cells] += size * 2
    result = kg.fill(data, **QUICK)
    np.testing.assert_array_equal(np.nonzero(result["outlier"].values), cells)
    assert error(result["mean"], truth, data.isnull()) < 0.15
    xr.testing.assert_equal(result["mean"].where(data.notnull()), data)
    assert "outlier" not in kg.fill(data, robust=False, **QUICK)


@pytest.mark.parametrize("transform", ["auto", None])
@pytest.mark.long
def test_rain_is_never_negative(transform):
    rain = series(4 * np.maximum(0.9 * noise(1, 150) + 0.4 * noise(8, 150, seed=1) - 0.2, 0) ** 1.5, freq="D")
    hidden = rain.copy(data=noise(8, 150, seed=2) > 0.8)
    filler = kg.Filler(rain.where(~hidden), transform=transform, **QUICK)
    result = filler.fill(quantiles=[0.05])
    assert min(result["mean"].min(), result["quantiles"].min(), filler.sample(2)["samples"].min()) >= 0
    assert error(result["mean"], rain, hidden) < 0.6 * rain.std()
    assert "outlier" not in result
    assert transform or "no transform" in repr(filler)


@pytest.mark.long
def test_the_data_choose_a_logarithm():
    data = np.exp(records(8, 96)[0] - 280).rename("load").drop_attrs(deep=False)  # a temperature has no floor
    assert "log transform" in kg.fill(data, **QUICK).attrs["kron_gp_model"]


@pytest.mark.parametrize("dims", [("lat", "lon"), ("row", "column")])
@pytest.mark.long
def test_streaks_at_an_angle(dims):
    truth = xr.DataArray(streaks(24), {dim: 0.1 * np.arange(24) for dim in dims}, dims)
    data = (truth + 0.02 * noise(24, 24)).where(noise(24, 24, seed=1) < 0.4)
    result = kg.fill(data, progress=False, effort=0.02 if "lat" in dims else 0.12)
    assert error(result["mean"], truth, data.isnull()) < 0.12
    assert "a map of 24 x 24" in result.attrs["kron_gp_model"]


@pytest.mark.long
def test_a_globe_has_no_seam_and_one_value_at_each_pole():
    lat, lon = xr.DataArray(np.arange(-90, 91, 10.0), dims="lat"), xr.DataArray(np.arange(20, 381, 10.0), dims="lon")
    truth = (np.cos(np.radians(lat)) * np.sin(np.radians(lon - 25)) + lat / 90).assign_coords(lat=lat, lon=lon)
    data = truth.where((abs(lon - 200) < 160) & (lat > -90) & ((lat < 90) | (lon < 200)))
    filler = kg.Filler(data, **QUICK)
    result = filler.fill()
    assert "globe" in repr(filler)
    assert error(result["mean"], truth) < 0.01
    assert np.ptp(result.to_dataarray().values[:, [0, -1]], -1).max() < 1e-12
    np.testing.assert_array_equal(result["mean"][:, 0], result["mean"][:, -1])
    assert error(filler.at_sites(lat=[5.0, 45.0])["mean"], truth.interp(lat=[5.0, 45.0])) < 0.02


@pytest.mark.long
def test_a_curvilinear_map_with_depth_and_land():
    j, i, depth = (xr.DataArray(np.arange(n), dims=dim) for n, dim in ((14, "j"), (18, "i"), (3, "depth")))
    places = {"lat": 40 + 0.1 * j + 0.03 * i, "lon": 5 + 0.1 * i - 0.03 * j, "depth": 50.0 * depth}
    truth = ((np.sin(i / 3 + j / 4) + 5) * (20 / (1 + 2 * depth))).assign_coords(places).transpose("depth", "j", "i")
    data, land = truth.where(noise(3, 14, 18) < 0.5), (i + j < 5)
    filler = kg.Filler(data, mask=land, **QUICK)
    result = filler.fill()
    assert "j x i: a map" in repr(filler)
    assert (result["mean"].isnull() == land).all()
    assert error(result["mean"] / truth, 1) < 0.005


def test_intervals_follow_the_noise_and_widen_far_from_data():
    x = xr.DataArray(np.arange(64.0), {"x": np.arange(64.0)})
    y = x[:40].rename(x="y")
    truth = np.sin(y / 7) * np.cos(x / 5) + xr.where(x < 22, 0.03, 0.3) * xr.DataArray(noise(64, 40), dims=("x", "y"))
    data = truth.where((noise(40, 64, seed=1) < 1) & (x.values < 44))
    result = kg.fill(data, **QUICK)
    quiet, loud, far = (result["predictive_std"].sel(x=slice(a, b)).median() for a, b in ((0, 15), (28, 42), (60, 64)))
    assert 2 * quiet < loud < far
    assert far > 0.8 * data.std()
    assert covered(result, truth, data.isnull() & (x > 25)) > 0.88


def test_a_table_of_days_and_hours_without_positions():
    kinds = np.abs(np.sin(np.arange(12)[:, None] / [2, 4] + [0, 1]))[:, np.arange(14) % 7 // 5].T
    truth = xr.DataArray((2 + noise(30, 1, 1) / 2) * kinds, dims=("station", "day", "slot"))
    data = (truth + 0.05 * noise(30, 14, 12)).where(np.broadcast_to(noise(30, 14, 1, seed=1) < 0.8, truth.shape))
    result = kg.fill(data, progress=False, effort=0.1)
    assert error(result["mean"], truth, data.isnull()) < 0.25 * error(data.mean("day"), truth, data.isnull())


def test_ordinary_records_raise_no_warning():
    data = records(8, 96)[0]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert kg.fill(data, **QUICK).attrs["kron_gp_validation_coverage"] > 0.85


def test_a_map_with_one_pixel_of_sea():
    data = xr.DataArray(noise(30, 3, 3), {"time": pd.date_range("2000", periods=30)}, ("time", "y", "x"))
    data = data.where((data["y"] == 1) & (data["x"] == 2) & (data["time"].dt.day % 5 > 0))
    result = kg.fill(data, mask="empty", **QUICK)
    assert result["predictive_std"].count() == 30 and result["mean"][:, 1, 2].notnull().all()


def test_no_latitude_beyond_a_pole():
    data = xr.DataArray(noise(6, 4), {"lat": np.linspace(-75, 75, 6), "lon": np.arange(4) * 90.0}, ("lat", "lon"))
    with pytest.raises(ValueError, match="105 lies beyond the pole"):
        kg.Filler(data, **QUICK).forecast(1)


def test_a_category_without_data_is_uncertain_and_spoils_no_other(tmp_path):
    truth = xr.DataArray(
        np.sin(np.arange(60) / 3) * np.array([[1.0], [-1.0], [1.0]]), {"kind": list("abc")}, ("kind", "time"), "v"
    ).assign_coords(time=np.arange(60.0))
    data = (truth + 0.05 * noise(3, 60)).where(noise(3, 60, seed=1) < 1).where(truth["kind"] != "c")
    filler = kg.Filler(data, **QUICK)
    result = filler.fill()
    assert error(result["mean"][:2], truth[:2]) < 0.15
    assert covered(result.isel(kind=2), truth[2]) > 0.9
    kg.save(filler, tmp_path / "kinds.kgp")
    xr.testing.assert_allclose(kg.load(tmp_path / "kinds.kgp").fill()["mean"], result["mean"])
