"""Tables laid out like public downloads. Those in tests/downloads hold invented values."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kron_gp as kg

FILES = Path(__file__).parents[1] / "downloads"


@pytest.mark.parametrize(
    ("name", "options", "first", "last"),
    [
        ("compact_minutes.csv", {"values": "TA", "time": "TIMESTAMP_START"}, "2021-05-01 22:30", "2021-05-02 00:00"),
        ("compact_hours.csv", {"values": "TT_TU", "time": "MESS_DATUM"}, "2021-05-31 22:00", "2021-06-01 00:00"),
        ("gmt_offset.csv", {}, "2021-11-06 23:30", "2021-11-07 00:30"),
    ],
)
def test_stamps(name, options, first, last):
    times = kg.read_table(FILES / name, **options)["time"].values
    assert (times[0], times[-1]) == (pd.Timestamp(first), pd.Timestamp(last))


@pytest.mark.parametrize(("zone", "utc"), [("UTC-5", "17:00"), ("GMT+05:30", "06:30"), ("(GMT-0330)", "15:30")])
def test_named_offsets_count_eastwards(zone, utc):
    table = pd.DataFrame({"time": [f"2021-03-{day} 12:00 {zone}" for day in (13, 14)], "v": [1.0, 2.0]})
    assert kg.read_table(table)["time"].values[0] == pd.Timestamp(f"2021-03-13 {utc}")


def test_a_loggers_sentinel():
    with pytest.raises(ValueError, match=r"na_values=\[-6999\]"):
        kg.read_table(FILES / "sentinel_6999.csv")


def test_rows_that_share_nothing_are_refused_before_the_grid_is_made():
    rows = pd.DataFrame({"station": [f"s{i}" for i in range(6000)], "time": np.arange(6000), "v": 1.5})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="under one cell in 1,000"):
            kg.read_table(rows)
        assert tracemalloc.get_traced_memory()[1] < 50e6  # the grid would take 288 MB
    finally:
        tracemalloc.stop()


def test_events_at_a_marker_for_no_position():
    path = FILES / "events_999.csv"
    with pytest.raises(ValueError, match=r"na_values=\[-999\]"):
        kg.bin_events(path, shape=(2, 2))
    assert kg.bin_events(path, shape=(2, 2), keep_extremes=True).edges[0][0] == -999
    with pytest.warns(UserWarning, match="1 of 4 events"):
        grid = kg.bin_events(path, shape=(2, 2), na_values=[-999], step="day", start="2021-05-01T02:00+02:00")
    assert np.nansum(grid.counts, (0, 1)).tolist() == [1, 1, 1]


@pytest.mark.parametrize("west", [179, -181])
def test_events_across_the_dateline(west):
    path = FILES / "events_dateline.csv"
    grid = kg.bin_events(path, shape=(2, 2))
    assert float(grid.edges[0][-1] - grid.edges[0][0]) == pytest.approx(0.9)
    window = [(west, -18), (west + 2, -18), (west + 2, -17), (west, -17)]
    assert np.nansum(kg.bin_events(path, shape=(2, 1), window=window).counts, 1).tolist() == [2, 1]


def test_events_across_greenwich_in_longitudes_up_to_360():
    grid = kg.bin_events(pd.DataFrame({"lon": [359.5, 0.5, 1.0], "lat": [50, 51, 52]}), shape=(3, 1))
    np.testing.assert_allclose(grid.edges[0], [-0.5, 0, 0.5, 1])
