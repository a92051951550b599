"""The command on files laid out like public downloads. Those in tests/downloads hold invented values."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg
from kron_gp.app.data import gridded
from kron_gp.cli import main

from samples import records

netCDF4 = pytest.importorskip("netCDF4")
FILES = Path(__file__).parents[1] / "downloads"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr("kron_gp.cli.fill.Filler", lambda *_, **__: pytest.fail("the fit began"))


def fill(name, *arguments):
    return main(["fill", str(FILES / name), *map(str, arguments), "--quiet", "--effort", "0.02"])


@pytest.mark.parametrize("name", ["packed_valid_range.nc", "valid_range_ignored.nc"])
def test_gaps_are_those_that_the_netcdf_library_masks(name):
    data, (variable,), _ = gridded.read([FILES / name], [])
    with netCDF4.Dataset(FILES / name) as source:
        expected = source[variable][:].astype(float).filled(np.nan)
    np.testing.assert_allclose(data[variable], expected, rtol=1e-6)
    assert fill(name, "-o", "out.nc") == 0
    with netCDF4.Dataset("out.nc") as result:
        mean = result["mean"][:]
    assert not np.ma.is_masked(mean)
    assert np.nanmin(expected) - 1 < mean.min() < mean.max() < np.nanmax(expected) + 1


@pytest.mark.parametrize(
    ("kind", "attrs"),
    [
        ("f4", {}),
        ("i2", {"scale_factor": 0.5, "add_offset": 10.0}),
        ("i2", {"scale_factor": -0.5, "valid_max": np.int16(5)}),
        ("f4", {"valid_min": np.float32(1.5)}),
        ("f8", {"valid_range": np.array([2.0, 6.0])}),
    ],
)
def test_cells_never_written_or_out_of_range_are_gaps(kind, attrs):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("time", 10)
        variable = file.createVariable("v", kind, "time")
        variable[:8] = np.arange(8)
        variable.setncatts(attrs)
    with netCDF4.Dataset("in.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[8:]).all()
    np.testing.assert_allclose(gridded.read(["in.nc"], ["v"])[0]["v"], expected)


@pytest.mark.parametrize("style", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("length", [50, None])
@pytest.mark.parametrize("cut", [8, 1000])
def test_a_truncated_file_is_refused(style, length, cut):
    with netCDF4.Dataset("in.nc", "w", format=style) as file:
        file.createDimension("time", length)
        file.createDimension("station", 4)
        file.createVariable("v", "f8", ("time", "station"))[:50] = np.ones((50, 4))
    assert gridded.read(["in.nc"], [])[0]["v"].sum() == 200
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-cut])
    with pytest.raises(ValueError, match="truncated"):
        gridded.read(["in.nc"], [])


def test_ragged_series_become_stations():
    assert fill("ragged.nc", "--var", "temp", "-o", "out.nc") == 0
    mean, source = xr.load_dataset("out.nc")["mean"], xr.load_dataset(FILES / "ragged.nc")
    (counts,) = (v for v in source.variables.values() if "sample_dimension" in v.attrs)
    np.testing.assert_array_equal(mean["lon"], source["lon"])
    owners = xr.Variable("obs", np.repeat([0, 1], counts))
    picked = mean.isel({counts.dims[0]: owners}).sel(time=xr.Variable("obs", source["time"].values))
    seen = source["temp"].notnull().values
    np.testing.assert_allclose(picked[seen], source["temp"][seen])


def test_indexed_ragged_series():
    owner = xr.Variable("obs", [1, 0, 1], {"instance_dimension": "station"})
    times = pd.to_datetime(["2020-01-02", "2020-01-01", "2020-01-01"])
    xr.Dataset(
        {"owner": owner, "time": ("obs", times), "v": ("obs", [1.0, 2, 3]), "lon": ("station", [5.0, 6])}
    ).to_netcdf("in.nc")
    np.testing.assert_array_equal(gridded.read(["in.nc"], [])[0]["v"], [[2, np.nan], [3, 1]])


@pytest.mark.parametrize("chosen", [["--var", "obs/temp"], ["--var", "TEMP"], []])
def test_a_variable_in_a_group(chosen):
    assert fill("group.nc", *chosen, "-o", "out.nc") == 0
    source, mean = xr.load_dataset(FILES / "group.nc", group="obs")["temp"], xr.load_dataset("out.nc")["mean"]
    np.testing.assert_allclose(mean.where(source.notnull().values), source)
    assert mean.notnull().all()


@pytest.mark.parametrize("forecast", [[], ["--forecast", 2]])
def test_references_hold_in_the_output(forecast):
    assert fill("bounds_and_crs.nc", *forecast, "-o", "out.nc") == 0
    with netCDF4.Dataset("out.nc") as result:
        assert {result[name].grid_mapping for name in ("mean", "std", "predictive_std")} == {"crs"}
        assert "crs" in result.variables
        assert ("time_bnds" in result.variables) == ("bounds" in result["time"].ncattrs()) == (not forecast)


def test_only_what_is_asked_for_is_loaded():
    data = records(4, 12)[0]
    data.to_dataset().assign(other=data).reset_coords().to_netcdf("in.nc")
    found = gridded.read(["in.nc"], ["temp"])[0]
    assert list(found.data_vars) == ["temp"]
    assert {"lon", "lat"} <= set(found.coords)


def test_character_ids_are_text():
    assert fill("station_ids.nc", "-o", "out.csv") == 0
    text = Path("out.csv").read_text()
    assert "BIRC" in text
    assert "b'" not in text
    assert not re.search(r'(^|,)"?=', text, re.MULTILINE)


def test_a_name_that_netcdf_forbids():
    assert fill("slash_in_name.csv", "--var", "wind (m/s)", "--save", "m.kgp", "-o", "out.csv") == 0
    filler = kg.load("m.kgp")
    assert list(filler.data.data_vars) == ["wind (m/s)"]
    np.testing.assert_allclose(kg.read_table("out.csv", "mean")["mean"], filler.fill()["mean"], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("truncated_classic.nc", [], "truncated"),
        ("bounds_and_crs.nc", ["--sites", FILES / "sites_no_lat.csv"], "lat"),
        ("group.nc", ["--var", "rain"], "It has obs/temp"),
    ],
)
def test_refused_before_the_fit(name, arguments, message, no_fit, capsys):
    assert fill(name, *arguments, "-o", "out.nc") == 1
    assert message in capsys.readouterr().err


def test_a_failed_output_keeps_the_fit(monkeypatch, capsys):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("kron_gp.app.data.files.write", full)
    assert fill("group.nc", "-o", "out.nc") == 1
    kept = re.search(r"No space.*the fitted model is in (.*)", capsys.readouterr().err)[1]
    assert kg.load(kept).fill()["mean"].notnull().all()


@pytest.mark.parametrize("style", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_file_that_is_nearly_all_header_is_whole(style):
    with netCDF4.Dataset("in.nc", "w", format=style) as file:
        file.createDimension("time", None)
        file.createVariable("v", "i2", "time")[:3] = [1, 2, 3]
    assert gridded.read(["in.nc"], [])[0]["v"].values.tolist() == [1, 2, 3]
