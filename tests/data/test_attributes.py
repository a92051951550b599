"""What a gridded file says of itself is honoured, by the command's reader and by `kg.fill` alike."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg
from kron_gp.app.data import gridded
from kron_gp.app.data.cf import Meaning
from kron_gp.app.filling.inputs import prepared
from kron_gp.cli import main

NAN, VALUES = np.nan, [10.0, 11, 12, 13, 14, 15]
QUICK = {"effort": 0.02, "progress": False}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(values=VALUES, attrs=None, **others):
    variables = {name: ("time", *rest) for name, rest in others.items()}
    return xr.Dataset({"v": ("time", values, attrs)} | variables, {"time": pd.date_range("2020", periods=len(values))})


def readings(data, **options):
    """By the command, and in Python with and without xarray's decoding."""
    data.to_netcdf("in.nc")
    meaning = Meaning(**options)
    yield lambda: prepared(gridded.read(["in.nc"], [], meaning=meaning)[0], Meaning(), False)
    for decoded in (True, False):
        yield lambda on=decoded: prepared(xr.load_dataset("in.nc", mask_and_scale=on), meaning, False)


def check(data, expected, **options):
    for read in readings(data, **options):
        assert list(read().data_vars) == ["v"]
        np.testing.assert_allclose(read()["v"], expected)


def refused(data, message, **options):
    for read in readings(data, **options):
        with pytest.raises(ValueError, match=message):
            read()


STORED = np.array([100, 200, -1, 900, 300, 251], "i2")


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": np.int16(-1)}, [51, 101, NAN, 451, 151, 126.5]),
        ({"scale_factor": 0.1, "valid_range": np.array([0, 500], "i2")}, [10, 20, NAN, NAN, 30, 25.1]),
        ({"scale_factor": 0.1, "valid_min": 15.0}, [NAN, 20, NAN, 90, 30, 25.1]),
        ({"valid_range": "0, 500"}, [100, 200, NAN, NAN, 300, 251]),
        ({"scale_factor": 0.01, "flag_values": np.array([251, -1], "i2")}, [1, 2, NAN, 9, 3, NAN]),
        ({"scale_factor": 0.01, "flag_values": "251, -1"}, [1, 2, NAN, 9, 3, NAN]),
        ({"scale_factor": 0.01, "flag_values": "251b -1b"}, [1, 2, NAN, 9, 3, NAN]),
    ],
)
def test_packing_ranges_and_codes(attrs, expected):
    check(series(STORED, attrs), expected)


def test_a_marker_is_named_as_it_is_stored():
    check(series(STORED, {"scale_factor": 0.1}), [10, 20, NAN, 90, 30, 25.1], na_values=[-1])


def test_a_scale_that_may_divide():
    data = series(STORED, {"scale_factor": 1e4})
    refused(data, "scale_factor=.*0.0001")
    check(data, STORED / 1e4, scale_factor=1e-4)


def test_attributes_that_arithmetic_left_behind():
    unpacked = series(STORED * 0.02, {"scale_factor": 0.02})
    np.testing.assert_array_equal(prepared(unpacked, Meaning(), False)["v"], unpacked["v"])
    with pytest.raises(ValueError, match="valid range"):
        kg.fill(series(np.arange(-5.0, 5), {"valid_min": 0.0}))


def test_the_deviations_of_packed_values_are_in_their_units():
    stored = (15000 + 100 * np.sin(np.arange(40) / 3) + np.arange(40) % 3).astype("i2")
    packed, plain = (kg.fill(series(*x), **QUICK) for x in ((stored, {"scale_factor": 0.02}), (stored * 0.02,)))
    xr.testing.assert_allclose(packed, plain)
    assert "scale_factor" not in packed["mean"].attrs


@pytest.mark.parametrize(
    ("name", "flags", "attrs"),
    [
        ("v_qc", [1, 2, 1, 3, 4, 1], {"flag_values": [1, 2, 3, 4], "flag_meanings": "pass not_evaluated suspect fail"}),
        ("state", [0, 0, 0, 1, 2, 0], {"flag_values": [0, 1, 2], "flag_meanings": "good no_data outside_valid_range"}),
        ("quality_level", [5, 4, 5, 1, 1, 5], {"flag_values": [1, 4, 5], "flag_meanings": "bad_data acceptable best"}),
        ("qc_v", [0, 0, 0, 1, 3, 0], {"flag_masks": [1, 2], "flag_meanings": "sensor_failure invalid"}),
    ],
)
def test_flags_that_say_what_they_mean(name, flags, attrs):
    data = series(attrs={"ancillary_variables": "state"}, **{name: (flags, attrs)})
    check(data, [10, 11, 12, NAN, NAN, 15])
    check(data, VALUES, good_flags="all")


def test_flags_that_do_not():
    data = series(V_QC=(np.array(list("112441"), "S1"),))
    refused(data, "V_QC flags the observations as 1, 2, 4.*good_flags=")
    check(data, [10, 11, 12, NAN, NAN, 15], good_flags=[1, 2])
    bits = series(v_flags=([0, 1, 1, 2, 3, 0], {"flag_masks": [1, 2], "flag_meanings": "night cloud"}))
    refused(bits, "3 night cloud")
    check(bits, [10, 11, 12, NAN, NAN, 15], good_flags=["night"])
    refused(series(), "no variable flags v", good_flags=[1])
    with pytest.raises(ValueError, match="v_qc flags v. Pass a Dataset"):
        kg.fill(series(attrs={"ancillary_variables": "v_qc"})["v"])


def test_flagged_values_are_not_scored():
    flags = np.where(np.arange(60) % 5, 1, 4)
    data = series(np.sin(np.arange(60) / 5) + 50 * (flags == 4), v_qc=(flags,))
    assert kg.holdout(data, 0.3, good_flags=[1], **QUICK)["v"]["kron_gp"].rmse < 0.5


def test_classes_are_not_averaged():
    refused(series([1, 2, 2, 1], {"flag_values": [1, 2], "flag_meanings": "trees water"}), "classes")


def test_final_and_preliminary_values_are_one_record():
    both = xr.concat([series(VALUES[:4] + [NAN] * 2), series([NAN] * 3 + [0, 14, 15])], pd.Index([1, 5], name="expver"))
    check(both.isel(expver=[1, 0]), VALUES)
    both.isel(time=slice(3, None)).to_netcdf("late.nc")
    series(VALUES[:3]).to_netcdf("early.nc")
    xr.testing.assert_equal(gridded.read(["late.nc", "early.nc"], [])[0], series())


@pytest.mark.parametrize(("repeats", "settled"), [("first", 12), ("last", 14), ("mean", 13)])
def test_files_that_overlap_in_time(repeats, settled, capsys):
    series()[{"time": slice(4)}].to_netcdf("a.nc")
    series()[{"time": slice(2, None)}].to_netcdf("b.nc")
    xr.testing.assert_equal(gridded.read(["b.nc", "a.nc"], [])[0], series())
    series([0, 0, 14, NAN, 14, 15])[{"time": slice(2, None)}].to_netcdf("b.nc")
    assert main(["fill", "a.nc", "b.nc", "-o", "out.nc"]) == 1
    assert "two values at 2020-01-03" in capsys.readouterr().err
    assert gridded.read(["a.nc", "b.nc"], [], repeats=repeats)[0]["v"].values.tolist() == [10, 11, settled, 13, 14, 15]


def test_a_tile_that_crosses_the_seam():
    for name, lon in (("a.nc", [358.0, 359, 0, 1]), ("b.nc", [2.0, 3])):
        xr.Dataset({"v": ("lon", lon)}, {"lon": lon}).to_netcdf(name)
    assert gridded.read(["b.nc", "a.nc"], [])[0]["v"].to_series().to_dict() == {n: n % 360 for n in range(-2, 4)}


def test_a_ragged_array_with_spare_room():
    times, counts = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-02", None]), {"sample_dimension": "obs"}
    xr.Dataset({"n": ("station", [2, 1], counts), "time": ("obs", times), "v": ("obs", [1, 2, 3, NAN])}).to_netcdf(
        "r.nc"
    )
    np.testing.assert_array_equal(gridded.read(["r.nc"], [])[0]["v"], [[1, 2], [NAN, 3]])
