"""Outputs replace only what the program wrote, are written whole or not at all, and keep every digit."""

import contextlib
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg
from kron_gp.app.data import files, gridded
from kron_gp.atomic import is_untouched, replacing
from kron_gp.cli import main

rasterio = pytest.importorskip("rasterio")
resource = pytest.importorskip("resource")
FORMATS = ["out.nc", "out.zarr", "out.tif", "out.csv", "out.xlsx", "out.parquet"]
POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    image().to_netcdf("in.nc")


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr("kron_gp.cli.fill.Filler", lambda *_, **__: pytest.fail("the fit began"))


def image(side=6, seed=0):
    values = np.random.default_rng(seed).normal(size=(side, side)).cumsum(0)
    values[2, 3] = np.nan
    return xr.Dataset({"v": (("lat", "lon"), values)}, {"lat": 40 + np.arange(side) / 7, "lon": np.arange(side) / 3})


def rotated(side=6):
    data = image(side).rename(lat="y", lon="x")
    data["v"].attrs["grid_mapping"] = "pole"
    return data.assign(pole=((), 0, POLE | {"grid_north_pole_longitude": -162.0}))


def fill(*arguments):
    return main(["fill", *arguments, "--quiet", "--effort", "0.02"])


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("name", FORMATS)
def test_only_an_untouched_output_is_replaced(name, no_fit, capsys):
    files.write(image(), name)
    with pytest.raises(pytest.fail.Exception):
        fill("in.nc", "-o", name)
    with open(Path(name, "NOTES.txt") if name == "out.zarr" else name, "ab") as file:
        file.write(b"mine")
    before = contents()
    assert fill("in.nc", "-o", name) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert contents() == before


def test_overwrite_replaces_a_store_and_nothing_protected(capsys):
    image().to_zarr("out.zarr", group="raw", consolidated=False)
    assert fill("in.nc", "-o", "out.zarr", "--overwrite") == 0
    assert not Path("out.zarr/raw").exists()
    Path("folder.zarr").mkdir()
    Path("folder.zarr/thesis.txt").write_text("mine")
    os.chmod("out.zarr/.zattrs", 0o444)
    os.mkfifo("pipe.csv")
    for name, message in (
        ("out.zarr", "write-protected"),
        ("folder.zarr", "no Zarr store"),
        ("pipe.csv", "plain file"),
    ):
        assert fill("in.nc", "-o", name, "--overwrite") == 1
        assert message in capsys.readouterr().err


def test_a_model_replaces_no_data(no_fit):
    files.write(image(), "earlier.nc")
    Path("notes.kgp").write_text("mine")
    before = contents()
    assert [fill("--save", name, "in.nc") for name in ("earlier.nc", "notes.kgp")] == [1, 1]
    assert contents() == before


def test_a_file_that_appears_during_the_fit_is_kept_and_the_rescue_is_private(monkeypatch, capsys):
    def fitted(*arguments, **options):
        Path("out.csv").write_text("mine")
        return kg.Filler(*arguments, **options)

    monkeypatch.setattr("kron_gp.cli.fill.Filler", fitted)
    assert fill("in.nc", "-o", "out.csv") == 1
    kept = Path(re.search("model is in (.*)", capsys.readouterr().err)[1])
    assert (Path("out.csv").read_text(), kept.stat().st_mode & 0o777) == ("mine", 0o600)
    assert int(kg.load(kept).data["v"].count()) == 35


@pytest.mark.parametrize("name", FORMATS)
def test_modes_and_links_are_kept(name):
    files.write(image(), name)
    os.chmod(name, 0o750)
    link = Path(f"link{Path(name).suffix}")
    link.symlink_to(name)
    before = contents()
    files.write(image(seed=1), link)
    assert link.is_symlink() and os.stat(name).st_mode & 0o777 == 0o750 and is_untouched(link)
    assert contents().keys() == before.keys() and contents() != before


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", FORMATS)
def test_a_full_disk_leaves_the_old_file(name):
    data, limits = rotated(20) if name == "out.tif" else image(20), resource.getrlimit(resource.RLIMIT_FSIZE)
    files.write(data, name)
    largest = max(len(content) for path, content in contents().items() if content and path.name != "in.nc")
    files.write(image(), name)
    before = contents()
    for limit in (0, 300, largest // 2, largest - 100):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with pytest.raises((OSError, RuntimeError)):
                files.write(data, name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert contents() == before


@pytest.mark.parametrize(("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
@pytest.mark.parametrize(("name", "writer"), [("out.nc", "to_netcdf"), ("out.zarr", "to_zarr")])
def test_a_signal_waits_for_the_library_and_leaves_the_old_file(name, writer, number, raised, monkeypatch):
    files.write(image(), name)
    before, original, finished = contents(), getattr(xr.Dataset, writer), []

    def signalled(*arguments, **options):
        signal.raise_signal(number)
        finished.append(original(*arguments, **options))

    monkeypatch.setattr(xr.Dataset, writer, signalled)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(raised):
        files.write(image(seed=1), name)
    signal.signal(signal.SIGINT, previous)
    assert finished and contents() == before and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_failed_swap_puts_the_sidecars_back(monkeypatch):
    Path("a.tif").write_text("old"), Path("a.tif.ovr").write_text("old")
    before, replace = contents(), Path.replace
    monkeypatch.setattr(Path, "replace", lambda a, b: replace(a, "no/such" if b.name == "a.tif" else b))
    with contextlib.suppress(FileNotFoundError), replacing("a.tif", [".ovr", ".aux"]) as new:
        new.write_text("new"), Path(f"{new}.aux").write_text("new")
    assert contents() == before


def test_sidecars_go_with_their_image():
    files.write(rotated(), "out.tif")
    with rasterio.open("out.tif") as written:
        assert "39.25" in written.crs.to_wkt()
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("out.tif", "r+") as written:
        written.build_overviews([2])
    assert fill("in.nc", "-o", "out.tif") == 0
    assert sorted(os.listdir()) == ["in.nc", "out.tif"]


@pytest.mark.parametrize("name", FORMATS)
def test_values_and_coordinates_come_back(name):
    data = image(20) * 1e6
    files.write(data, name)
    found = kg.read_table(name) if files.kind_of(name) == "table" else gridded.read([name], [])[0]
    np.testing.assert_array_equal(found["v"], data["v"])
    for read, given in zip(found["v"].dims, ("lat", "lon"), strict=True):  # a GeoTIFF stores a corner and a step
        np.testing.assert_allclose(found[read], data[given], rtol=0, atol=1e-13 * (name == "out.tif"))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    "times", [1_700_000_000 * 10**9 + np.arange(3), pd.date_range("2021", periods=3, freq="1001us")]
)
def test_fine_times_come_back(times, suffix):
    files.write(xr.Dataset({"v": ("time", [1.5, 2, 3])}, {"time": times}), f"out.{suffix}")
    np.testing.assert_array_equal(kg.read_table(f"out.{suffix}", every=False)["time"], times)


def test_an_images_transform_is_kept_to_the_last_digit():
    transform = rasterio.Affine(463.3127165279165, 0, -8895604.157333, 0, -463.3127165279165, 5559752.598333)
    with rasterio.open("in.tif", "w", "GTiff", 6, 6, 1, "EPSG:32632", transform, "float64") as file:
        file.write(image()["v"].values, 1)
    assert fill("in.tif", "-o", "out.tif") == 0
    with rasterio.open("out.tif") as written:
        assert written.transform == transform


@pytest.mark.parametrize("west", [359.0, 179.0])
def test_longitudes_across_a_seam_make_an_image(west):
    east = west + np.arange(6) / 2
    data = image().assign_coords(lon=east % 360 if west > 180 else (east + 180) % 360 - 180)
    for given in (data, data.sortby("lon")):
        files.write(given, "out.tif")
        with rasterio.open("out.tif") as written:
            assert (written.bounds.left % 360, written.res[0]) == (west - 0.25, 0.5)
            np.testing.assert_array_equal(written.read(1), data["v"])


@pytest.mark.skipif(sys.platform == "win32", reason="names are shorter there")
def test_the_longest_name_can_be_written():
    files.write(image(), "x" * 251 + ".csv")
    assert len(os.listdir()) == 2
