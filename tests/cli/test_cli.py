"""The command, and the pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg
from kron_gp.cli import main

from dense import close, stations, two_terms
from samples import field, records

QUICK = ["--quiet", "--effort", "0.02"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = records(8, 48)[0]
    data.to_dataset().assign(other=data * 2).reset_coords().to_netcdf("in.nc")
    data.to_dataframe().reset_index().to_csv("in.csv", index=False, sep=";", decimal=",")
    yield tmp_path
    plt.close("all")


@pytest.mark.long
def test_netcdf_and_csv_agree(capsys):
    assert (
        main(["fill", "in.nc", "--var", "temp", "-o", "out.nc", "--save", "model.kgp", "--plot", "site.png", *QUICK])
        == 0
    )
    assert main(["fill", "in.csv", "-o", "out.csv", *QUICK]) == 0
    assert "placed by lon, lat" in capsys.readouterr().out
    result = xr.load_dataset("out.nc")
    assert result["mean"].attrs["units"] == "K"
    np.testing.assert_allclose(kg.read_table("out.csv")["mean"], result["mean"], atol=0.01)
    xr.testing.assert_allclose(kg.load("model.kgp").fill(), result)


@pytest.mark.long
def test_holdout_forecast_and_sites(capsys):
    pd.DataFrame({"id": ["=a"], "lon": [179.5], "lat": [41.0]}).to_csv("sites.csv", index=False)
    assert (
        main(["fill", "in.csv", "--holdout", "0.2", "--blocks", "3", "--forecast", "5", "-o", "next.nc", *QUICK]) == 0
    )
    assert "iterated EOFs" in capsys.readouterr().out
    assert xr.load_dataset("next.nc").sizes == {"station": 8, "time": 5}
    assert main(["fill", "in.csv", "--sites", "sites.csv", "-o", "there.csv", *QUICK]) == 0
    assert set(pd.read_csv("there.csv")["station"]) == {"'=a"}


def test_undecodable_time_and_a_mask_variable():
    data = field((5, 6, 26))[0]
    data["k"].attrs["units"] = "months since 1960-01-01"
    data.to_dataset().assign(land=(data["j"] > 59).astype("i1")).to_netcdf("grid.nc")
    assert main(["fill", "grid.nc", "--mask", "land", "-o", "out.nc", *QUICK]) == 0
    result = xr.load_dataset("out.nc", decode_times=False)
    assert result["mean"].isnull().all(["i", "k"]).values.tolist() == [True, False, False, False, False]
    assert result["k"].attrs == data["k"].attrs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fill in.nc -o out.nc", "--var"),
        ("fill in.nc --var rain -o out.nc", "no variable 'rain'"),
        ("fill in.csv -o ./in.csv", "overwrite"),
        ("fill in.csv -o nowhere/out.csv", "cannot be written"),
        ("fill in.csv -o out.doc", "must end in"),
        ("fill absent.csv -o out.csv", "absent.csv"),
        ("fill in.csv --counts -o out.csv", "whole numbers"),
        ("events in.csv --forecast 3 -o out.csv", "--step"),
    ],
)
def test_errors_are_one_line_and_write_nothing(arguments, message, capsys, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_help_and_usage(capsys):
    for arguments, code in ((["--help"], 0), (["fill", "--help"], 0), (["demo", "--device", "cuda:99"], 2)):
        with pytest.raises(SystemExit, match=str(code)):
            main(arguments)
    printed = capsys.readouterr()
    assert printed.out.count("examples:") == 2
    assert "cuda:99 is not available" in printed.err


def test_events(folder):
    source = np.random.default_rng(0)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(source.integers(0, 140, 800), "D")
    pd.DataFrame({"date": dates, "lon": source.random(800) ** 2, "lat": source.random(800)}).to_csv(
        "events.csv", index=False
    )
    assert (
        main(
            [
                "events",
                "events.csv",
                "--shape",
                "4",
                "3",
                "--step",
                "week",
                "--forecast",
                "2",
                "--refine",
                "2",
                "-o",
                "rates.nc",
                "--plot",
                "map.png",
                "--quiet",
            ]
        )
        == 0
    )
    expected = xr.load_dataset("rates.nc")["expected"]
    assert expected.shape == (8, 6, 22)
    np.testing.assert_allclose(expected.sum(["x", "y"]), 40, rtol=0.25)
    assert main(["events", "events.csv", "--cell", "0.2", "-o", "rates.csv", "--plot", "flat.png", "--quiet"]) == 0
    assert pd.read_csv("rates.csv")["count"].sum() == 800
    assert (folder / "map.png").stat().st_size > 10_000


def test_demo(capsys, folder):
    assert main(["demo", "--since", "1997", "--quiet"]) == 0
    assert "1997 to 1997 (the records begin in 1895" in capsys.readouterr().out
    assert (folder / "kron_gp_demo.png").stat().st_size > 10_000


def test_the_bundled_split_is_the_reference_one():
    split = kg.datasets.colorado_anomalies()
    assert (np.isfinite(split.train).sum(), round(split.scale, 3)) == (160_468, 2.294)
    assert kg.datasets.colorado()["tmax"].shape == (376, 1236)


@pytest.mark.filterwarnings("ignore:fit stopped")
@pytest.mark.long
def test_plots_show_the_models_numbers():
    axes, y = stations()
    model, factors = kg.GridGP(axes, y, two_terms()), kg.GPFA(axes, y, components=2)
    result, mean = kg.fit(factors, max_iter=4, progress=False), model.predict().mean
    close(kg.plot.series(model, 2).axes[0].lines[0].get_ydata().copy(), mean[2, axes[1].argsort()])
    close(kg.plot.maps(model, 3).axes[1].collections[1].get_array().data, mean[:, 3])
    close(kg.plot.history(result).axes[0].lines[0].get_ydata(), result.history)
    lags, values = kg.plot.kernels(model).axes[1].lines[0].get_data()
    close(values, np.exp(-lags / 3))
    assert len(kg.plot.factors(factors).axes) == 6
    filler = kg.Filler(field((5, 6, 26))[0], effort=0.02, progress=False)
    assert all(draw(filler).axes for draw in (kg.plot.series, kg.plot.maps, kg.plot.kernels))
