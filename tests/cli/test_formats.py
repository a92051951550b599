"""The command on each format, on several files at once, and when it is interrupted."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg
from kron_gp.app.data import files, gridded
from kron_gp.cli import main

rioxarray = pytest.importorskip("rioxarray")
FILES = Path(__file__).parents[1] / "downloads"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fill(*arguments):
    return main(["fill", *map(str, arguments), "--quiet", "--effort", "0.02"])


def scenes():
    coords = {
        "time": pd.date_range("2021-05-01", periods=4),
        "y": 5e6 - 30.0 * np.arange(5),
        "x": 30.0 * np.arange(6),
    }
    values = np.random.default_rng(0).normal(size=(4, 5, 6)).cumsum(2).astype("f4")
    values[:, 2, 3] = np.nan
    return xr.DataArray(values, coords, name="lst")


def write_image(image, name):
    image.fillna(-9999).rio.write_crs(32632).rio.write_nodata(-9999).rio.to_raster(name)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_absent_dates_are_filled_and_the_reading_is_said(suffix, capsys):
    assert fill(FILES / "absent_dates.csv", "-o", f"out.{suffix}") == 0
    assert "station: station; values: v. 3 absent times were added" in capsys.readouterr().out
    assert int(kg.read_table(f"out.{suffix}")["mean"].notnull().sum()) == 2 * 20


def test_the_command_takes_the_tables_options():
    Path("in.csv").write_text("a,b,k,v\n" + "".join(f"2021,{m},{k},{m % 3}.5\n" for m in (1, 2, 4, 5) for k in "pq"))
    arguments = "in.csv --time a --time b --site none --parameter k --var p --every none -o out.nc"
    assert fill(*arguments.split()) == 0
    assert xr.load_dataset("out.nc")["mean"].values.tolist() == [1.5, 2.5, 1.5, 2.5]


def test_a_workbook_holds_no_formula():
    files.write(xr.Dataset({"v": ("station", [1.0, np.nan])}, {"station": ["=1+1", "b"]}), "out.xlsx")
    assert pd.read_excel("out.xlsx")["station"].tolist() == ["=1+1", "b"]


def test_dated_images_in_and_an_image_out():
    for scene in scenes():
        write_image(scene.drop_vars("time").rename(None), f"lst_{scene['time'].dt.strftime('%Y%m%d').item()}.tif")
    assert fill(*sorted(Path().glob("lst_*.tif"), reverse=True), "-o", "out.tif") == 0
    with rioxarray.open_rasterio("out.tif") as result:
        assert result.rio.crs == "EPSG:32632" and result.attrs["long_name"][1].startswith("mean 2021-05-02")
        np.testing.assert_array_equal(result["y"], scenes()["y"])
        np.testing.assert_array_equal(result[:4].where(scenes().notnull().values), scenes())
        assert result.shape[0] == 12 and np.isfinite(result).all()


def test_a_lone_image_is_drawn_as_maps(monkeypatch):
    drawn = []
    monkeypatch.setattr("kron_gp.cli.options.save_figure", lambda figure, path: drawn.append(figure))
    scenes()[0].drop_vars("time").to_netcdf("image.nc")
    assert fill("image.nc", "--plot", "image.png") == 0
    assert [panel.get_title() for panel in drawn[0].axes[:2]] == ["observed", "mean"]


def test_bands_named_by_dates_are_times():
    write_image(scenes().assign_attrs(long_name=tuple(f"2021-05-0{day}" for day in range(1, 5))), "stack.tif")
    data, names, _ = gridded.read(["stack.tif"], [])
    xr.testing.assert_equal(data[names[0]], scenes().assign_coords(time=scenes().time.astype("M8[us]")))
    Path("cut.tif").write_bytes(Path("stack.tif").read_bytes()[:300])
    with pytest.raises(ValueError, match="truncated"):
        gridded.read(["cut.tif"], [])


def test_zarr_in_and_out():
    scenes().drop_isel(time=2).to_dataset().to_zarr("in.zarr", consolidated=False)
    files.write(scenes().to_dataset(), "out.zarr")  # to be replaced
    assert fill("in.zarr", "--every", "day", "-o", "out.zarr") == 0
    assert int(xr.open_zarr("out.zarr", chunks=None)["mean"].notnull().sum()) == 120
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.zarr"]
    assert fill("in.zarr", "-o", "in.zarr/out.nc") == 1


@pytest.mark.parametrize("split", ["times", "scenes", "tiles", "variables"])
def test_several_netcdf_files(split):
    whole = xr.Dataset({"lst": scenes(), "other": 2 * scenes()})
    parts = {
        "times": [whole.isel(time=[2, 3]), whole.isel(time=[0, 1])],
        "scenes": [whole.isel(time=step) for step in range(4)],
        "tiles": [whole.isel(x=[0, 1, 2]), whole.isel(x=[3, 4, 5])],
        "variables": [whole[["lst"]], whole[["other"]]],
    }[split]
    for number, part in enumerate(parts):
        part.to_netcdf(f"{number}.nc")
    xr.testing.assert_equal(gridded.read(sorted(Path().glob("*.nc")), ["lst", "other"])[0], whole)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.nc b.nc -o out.nc", "do not fit together"),
        ("a.nc kelvin.nc -o out.nc", "different units"),
        ("a.nc t.csv -o out.nc", "not both"),
        ("t.csv -o out.tif", "needs a map"),
        ("a.nc --forecast 40000 -o out.xlsx", "more than a sheet holds"),
        ("a.nc --positions t.csv -o out.nc", "only to tables"),
    ],
)
def test_refusals_come_before_the_fit(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr("kron_gp.cli.fill.Filler", lambda *_, **__: pytest.fail("the fit began"))
    for name, data, units in (("a", scenes(), "degC"), ("b", scenes() + 1, "degC"), ("kelvin", scenes(), "K")):
        data.assign_attrs(units=units).to_netcdf(f"{name}.nc")
    Path("t.csv").write_text("t,v\n1,1.5\n2,2.5\n")
    assert fill(*arguments.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.long
def test_a_joint_fill_prints_no_warning():
    command = [sys.executable, "-m", "kron_gp", "fill", FILES / "slash_in_name.csv", "--quiet", "--effort", "0.02"]
    done = subprocess.run([*command, "--var", "wind (m/s)", "--var", "temp (C)", "-o", "out.nc"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("cue", ["numpy", "table"], ids=["importing", "working"])
@pytest.mark.long
def test_ctrl_c_leaves_no_traceback(cue):
    launch = "from kron_gp_launcher import main; raise SystemExit(main())"  # as the installed command does
    command = [sys.executable, "-u", "-X", "importtime", "-c", launch, "fill", FILES / "jitter.csv", "-o", "out.nc"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if (cue in line if cue == "numpy" else line.startswith(cue)))
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        output = process.stdout.read()
    assert process.returncode == 130 and "interrupted" in output and "Traceback" not in output
    assert not list(Path().iterdir())
