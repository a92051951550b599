"""Covariates, quantiles, samples, averages and limits on time."""

import pickle
import re

import numpy as np
import pytest
import xarray as xr

import kron_gp as kg
from kron_gp.cli import main

from samples import error, field, records

QUICK = {"progress": False, "effort": 0.02}


@pytest.fixture(scope="module")
def inputs():
    data, truth = records(25, 66)
    source = np.random.default_rng(1)
    product, height = truth.copy(data=source.standard_normal(truth.shape)).rename("product"), source.random(25)
    effect = 3 * product - 6 * xr.DataArray(height, dims="station")
    return (data + effect).assign_coords(tower=("station", height)).rename("temp"), truth + effect, product


@pytest.fixture(scope="module")
def filler(inputs):
    return kg.Filler(inputs[0][:24, :60], covariates=[inputs[2], "tower"], **QUICK)


def test_covariates(inputs, filler):
    data, truth, product = inputs
    assert error(filler.fill()["mean"], truth, data.isnull()) < 0.2
    assert float(filler.fitted.effects[0, 0]) * filler.fitted.scales[0].size == pytest.approx(3, abs=0.03)
    ahead = filler.forecast(6, covariates=product[:24])
    assert (abs(ahead["mean"] - truth) < 4 * ahead["std"]).all()
    new = data[24:, :60]
    elsewhere = filler.at_sites(
        {name: new[name].values for name in ("station", "lon", "lat")}, covariates=[product, new["tower"]]
    )
    assert error(elsewhere["mean"], truth) < 1
    with pytest.raises(ValueError, match="needs product there too"):
        filler.forecast(6)
    for wrong, message in ((product[:, :5], "lacks some"), (product.rename(time="t"), "not among"), ("z", "no coord")):
        with pytest.raises(ValueError, match=message):
            kg.fill(data, covariates=wrong, **QUICK)


def test_a_covariate_with_gaps_on_a_map_survives_saving(tmp_path):
    data, truth = (x[:, :, 0] for x in field())
    relief = truth.copy(data=np.random.default_rng(5).standard_normal(truth.shape)).rename("relief")
    own = kg.Filler(data + relief, covariates=relief.where(relief["j"] < 60), mask=relief["j"] == 60, **QUICK)
    assert error(own.fill()["mean"], truth + relief) < 0.03
    kg.save(own, tmp_path / "map.kgp")
    for again in (kg.load(tmp_path / "map.kgp"), pickle.loads(pickle.dumps(own))):
        xr.testing.assert_allclose(again.fill(), own.fill())
        assert repr(again) == repr(own)


@pytest.mark.long
def test_samples_and_quantiles_agree_with_the_moments(filler):
    result, draws = filler.fill(quantiles=[0.1, 0.5]), filler.sample(300)["samples"]
    gaps = filler.data["temp"].isnull()
    assert (draws == filler.data["temp"]).where(~gaps, True).all()
    assert error((draws.mean("sample") - result["mean"]) / result["predictive_std"], 0, gaps) < 0.08
    assert error(draws.std("sample") / result["predictive_std"], 1, gaps) < 0.06
    assert error(filler.sample(300, noise=False)["samples"].std("sample") / result["std"], 1) < 0.06
    below = (draws < result["quantiles"]).where(gaps).mean(["sample", "station", "time"])
    np.testing.assert_allclose(below, [0.1, 0.5], atol=0.01)
    with pytest.raises(ValueError, match="between 0 and 1"):
        filler.fill(quantiles=[95])


@pytest.mark.long
def test_an_average_has_the_error_of_its_joint_draws(filler):
    result, north = filler.fill(), filler.data["lat"] > 41
    found = filler.average("station", weights=north, samples=200, seed=1)
    xr.testing.assert_allclose(found["mean"], result["mean"].where(north).mean("station"))
    spread = filler.sample(200)["samples"].where(north).mean("station").std("sample")
    assert error(found["std"], spread) < 0.15 * spread.mean()
    assert filler.average(samples=4)["std"].shape == ()
    with pytest.raises(ValueError, match="Cannot average over 'lat'"):
        filler.average("lat")


def test_counts_have_whole_samples_and_quantiles():
    data = records(5, 40)[0]
    counts = data.copy(data=np.random.default_rng(0).poisson(20, data.shape) * 1.0).where(data.notnull())
    own = kg.Filler(counts, counts=True, covariates="lat", **QUICK)
    low, high = own.fill(quantiles=[0.025, 0.975])["quantiles"]
    draws = own.sample(40)["samples"]
    assert (draws % 1 == 0).all()
    assert 0.94 < ((draws >= low) & (draws <= high)).where(data.isnull()).mean() < 0.99


def test_no_time_leaves_out_all_optional_work(capsys):
    data, truth = records()
    with pytest.warns(UserWarning, match="over max_time"):
        result = kg.fill(data, max_time=1e-3)
    assert "EM steps" not in result.attrs["kron_gp_model"]
    assert error(result["mean"], truth, data.isnull()) < 0.7
    assert re.search(r"fill: mean and variance +80%.* left", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("flags", "columns"),
    [
        ("--quantiles 0.05 0.95 --covariate product --covariate lat", {"mean", "quantile_0.05", "quantile_0.95"}),
        ("--samples 2 --transform none --keep-spikes --linear-trend no", {"sample", "samples"}),
        ("--average station time --weights product2 --max-time 100", {"mean", "std"}),
    ],
)
@pytest.mark.long
def test_the_command(inputs, tmp_path, flags, columns):
    data, _, product = (x[:4, :30] for x in inputs)
    source = tmp_path / ("in.nc" if "average" in flags else "in.csv")
    table = xr.Dataset({"temp": data, "product": product, "product2": product**2}).drop_vars("tower")
    table.to_netcdf(source) if "average" in flags else table.to_dataframe().to_csv(source)
    arguments = ["fill", str(source), "--var", "temp", "--quiet", "--effort", "0.02", "-o", str(tmp_path / "out.csv")]
    assert main(arguments + flags.split()) == 0
    assert columns <= set((tmp_path / "out.csv").read_text().splitlines()[0].split(","))
