"""Where a table or a value could be read in two ways, the reader is right, or stops and names the option."""

import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.app.data.markers import refuse_sentinels
from kron_gp.app.data.steps import duration

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    """Lines separated by " / "."""

    def read(content, *arguments, **options):
        (tmp_path / "t.csv").write_text(content.replace(" / ", "\n") + "\n", "utf-8")
        return kg.read_table(tmp_path / "t.csv", *arguments, **options)

    return read


def stamps(data):
    return " ".join(str(time)[:16].removesuffix("T00:00") for time in data["time"].values)


@pytest.mark.parametrize("name", ["date", "timestamp"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("199912 200001", "1999-12-01 2000-01-01"),
        ("2020366 2021001", "2020-12-31 2021-01-01"),
        ("2020-366 2021-001", "2020-12-31 2021-01-01"),
        ("2020W537 2021-W01-2", "2021-01-03 2021-01-05"),
        ("2020M12 2021M01", "2020-12-01 2021-01-01"),
        ("44197 44197.5", "2021-01-01 2021-01-01T12:00"),
        ("31/12/99 31/01/00", "1999-12-31 2000-01-31"),
        ("13-Jan-70 29-Feb-00", "1970-01-13 2000-02-29"),
    ],
)
def test_dates(read, name, cells, expected):
    assert stamps(read(" / ".join([f"{name},v", *(f"{cell},1.5" for cell in cells.split())]))) == expected


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("year,month,v / 68,12,1 / 69,1,2", {"first_year": 1900}, "1968-12-01 1969-01-01"),
        ("year,month,v / 20,1,1 / 70,1,2", {"first_year": 1900}, "1920-01-01 1970-01-01"),
        ("year,month,v / 1,12,1 / 2,1,2", {"first_year": 2001}, "2001-12-01 2002-01-01"),
        ("date,v / 13-Jan-65,1 / 14-Jan-65,2", {"first_year": 1950}, "1965-01-13 1965-01-14"),
        ("date,v / 13.01.65,1 / 14.01.65,2", {"first_year": 2000}, "2065-01-13 2065-01-14"),
        ("date,v / 21-05-01,1 / 21-05-02,2", {"date_format": "%y-%m-%d"}, "2021-05-01 2021-05-02"),
        ("date,v / 210531,1 / 210601,2", {"date_format": "%y%m%d"}, "2021-05-31 2021-06-01"),
        ("date,v / 58849,1 / 58850,2", {"date_format": "days since 1858-11-17"}, "2020-01-01 2020-01-02"),
        ("date,v / 18628,1 / 18629,2", {"date_format": "number"}, "18628.0 18629.0"),
        ("t,v / 1,1.5 / 2,2.5 / ,4", {"footer": 1}, "1.0 2.0"),
        ("land,2001,2002 / Peru,1,2 / Chad,,", {"footer": 0}, "2001.0 2002.0"),
        ("land,2001,2002 / Peru,1,2 / Mean,7,9", {"footer": 1}, "2001.0 2002.0"),
        ("t,aa,bb / 1,.1,1000 / 2,.2,2000 / 3,.1,3000", {"wide": True}, "1.0 2.0 3.0"),
        ("t,Ash (m),Elm (ft) / 1,1,3", {"wide": False}, "1.0"),
        ("t,v,unit / 1,20.5,C / 2,70.5,F", {"parameter": "unit"}, "1.0 2.0"),
    ],
)
def test_it_stops_and_the_option_settles_it(read, content, options, expected):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(content)
    assert stamps(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("month,v / Nov 2021,1 / Dec 2021, / Source: a shop", [1, np.nan]),
        ("t,v / 1,1.5 / 2,2.5 / Total,9 / Provisional / Note: see above, 2021", [1.5, 2.5]),
        ("land,2001,2002 / Peru,1,2 / Chad,3,4 / Total,4,6", [3, 4, 1, 2]),
        ("land,2001,2002 / Chad,, / Peru,1,2", [np.nan, np.nan, 1, 2]),
        ("site,t,v / Ash,1,1.5 / Sum,1,2.5 / Ash,2,3.5 / Sum,2,4.5", [1.5, 3.5, 2.5, 4.5]),
        ("site,t,v / Ash,1,1.5 / Site: B,1,2.5 / ---", [1.5, 2.5]),
        ("site,date,v / Ash,2021-05-01,1.5 / Total,,7", [1.5]),
        ("t,v,unit / 1,20.5,C / 2,,F / 3,21.5,", [20.5, np.nan, 21.5]),
        (",v / 2001-03-13,1.5 / 2001-03-14,2.5", [1.5, 2.5]),
        ("Town / yyyy mm v / 2010 1 1.5* / 2010 2 --- / 2010 3 2.5# Provisional", [1.5, np.nan, 2.5]),
        ("N = cloud (0=none, 4=half, 8=all) / # STN,YYYYMMDD,v /  / 9,20030101,1.5 / 9,20030102,2.5", [1.5, 2.5]),
    ],
)
def test_every_row_of_data_is_read_and_no_other(read, content, expected):
    (values,) = read(content).data_vars.values()
    np.testing.assert_array_equal(values.values.ravel(), expected)


def test_what_was_inferred_is_reported(read):
    report = read("date,v / -,m / 13/01/21,1 / 14/01/21,2 / Total,3").attrs["kron_gp_table"]
    assert all(part in report for part in ("line 2, was read as units", "from line 5", "as 2021 to 2021"))


def test_julian_dates_stay_numbers_and_a_year_may_close_at_midnight(read):
    assert stamps(read("modified_julian_date,v / 44197,1 / 44198,2")) == "44197.0 44198.0"
    assert stamps(read("Year,DoY,Hour,v / 1999,365,23.5,1 / 1999,366,0,2")) == "1999-12-31T23:30 2000-01-01"
    for content in ("Year,DoY,Hour,v / 1999,365,23.5,1 / 1999,366,1,2", "date,v / 1999365,1 / 1999366,2"):
        with pytest.raises(ValueError, match="line 3"):
            read(content)


def test_files_in_different_units(tmp_path):
    for day, unit in ((1, "degC"), (2, "degF")):
        (tmp_path / unit).write_text(f"date,v\n,{unit}\n2021-0{day}-01,1\n2021-0{day}-02,2\n")
    with pytest.raises(ValueError, match="different units"):
        kg.read_table([tmp_path / "degC", tmp_path / "degF"])


WAVE = np.sin(np.arange(400) / 15) + 0.01 * np.random.default_rng(0).normal(size=400)


@pytest.mark.parametrize(
    ("values", "added"),
    [
        (10 + 5 * WAVE, [-999] * 12 + [-888]),
        (10 * WAVE, [-999, -998, -555]),
        (180 + 175 * WAVE, [999]),
        (600 + 590 * WAVE, [999] * 12),
        (2500 + 2400 * WAVE, [-99]),
        (10 * WAVE, [99.9] * 3),
        (10 * WAVE, [-555] * 3),
        (5 + 4 * WAVE, [9999] * 6),
        (WAVE, [9.96921e36]),
        (WAVE[:0], [-9999] * 4),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_gap_markers_are_refused(values, added, dtype):
    with pytest.raises(ValueError, match=rf"na_values=\[{added[0]}".replace("+", r"\+")):
        refuse_sentinels(np.r_[values.round(1), added].astype(dtype), "v", False)


@given(st.integers(0, 10**6), st.integers(2, 3000))
def test_real_values_are_not(seed, size):
    source = np.random.default_rng(seed)
    pressure, rain = (
        source.normal(1005, 8, size).round(),
        source.exponential(8, size).round() * (WAVE[0] < source.normal(size=size)),
    )
    for values in (pressure, rain, source.uniform(0, 100, size).round(1), source.poisson(1000, size)):
        assert refuse_sentinels(values, "v", False) is None


def test_counts_and_covariates_are_checked_too():
    counts = xr.DataArray(np.arange(40.0) % 7, dims="time")
    with pytest.raises(ValueError, match="9999"):
        kg.fill(counts.where(counts > 0, 9999), counts=True)
    with pytest.raises(ValueError, match="covariate c holds -999"):
        kg.fill(counts, covariates={"c": counts.where(counts > 0, -999)})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, pd.Timedelta(value)) for text, value in (("500ms", "0.5s"), ("2 Weeks", "14D"), ("hourly", "1h"))),
        *((text, pd.Timedelta(value)) for text, value in (("daily", "1D"), ("1.5 hours", "90min"), ("6H", "6h"))),
        *((text, pd.DateOffset(months=n)) for text, n in (("month", 1), ("2MS", 2), ("quarterly", 3))),
        ("3 years", pd.DateOffset(years=3)),
        *((text, None) for text in ("soon", "3", 3, "0 days", "M", "-1 day", "")),
    ],
)
def test_durations(text, expected):
    assert duration(text) == expected


@pytest.mark.parametrize("clocks", [("0210", "0930", "2045"), ("21000", "93000", "204500"), ("2:10", "9:30", "20:45")])
def test_events_take_the_clock_that_shares_their_dates_name(clocks):
    events = pd.DataFrame({"x": [0, 1, 2], "y": [0, 1, 2], "DATE OCC": "2022-08-14", "TIME OCC": clocks})
    assert kg.bin_events(events, shape=(1, 1), step="6 hours").counts.ravel().tolist() == [1, 1, 0, 1]
    with pytest.raises(ValueError, match="no time of day"):
        kg.bin_events(events.drop(columns="TIME OCC"), shape=(1, 1), step="6 hours")


def test_events_on_the_edge_of_a_window_are_counted():
    window = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    counts = kg.bin_events(np.array([(1.5, 1), (1, 1.5), (1, 1), (2, 1)]), cell=1, window=window).counts
    np.testing.assert_array_equal(counts, [[0, 1], [3, np.nan]])


def test_compressed_tables(tmp_path):
    text = b"t,v\n1,1.5\n2,2.5\n"
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as file:
        file.writestr("t.csv", text)
    for module in (gzip, bz2, lzma):
        (tmp_path / module.__name__).write_bytes(module.compress(text))
    for path in list(tmp_path.iterdir()):
        assert kg.read_table(path)["v"].values.tolist() == [1.5, 2.5]
        path.write_bytes(path.read_bytes()[:-9])
        with pytest.raises(ValueError, match="truncated"):
            kg.read_table(path)


def test_limits_on_lines_and_nesting(read, tmp_path):
    assert read(f"t,v,shape / 1,1.5,{'x' * 10**6} / 2,2.5,y")["v"].size == 2
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"0" * 2**25, 1))
    with pytest.raises(ValueError, match="line of over 16 MiB"):
        kg.read_table(tmp_path / "t.gz")
    (tmp_path / "w.json").write_text("[" * 10**5)
    with pytest.raises(ValueError, match="nested over 200"):
        kg.bin_events(np.eye(2), cell=1, window=tmp_path / "w.json")


@pytest.mark.parametrize(("first", "name"), [("date", "s{}"), ("date", "well_{}"), ("site", "{}-01-01")])
def test_the_work_is_linear_in_the_columns(read, first, name):
    def calls(width):
        rows, count = [[first, *map(name.format, range(1800, 1800 + width))]], [0]
        rows += [[f"2020-01-{n}" if first == "date" else f"A{n}", *["7"] * width] for n in (13, 14, 15)]
        sys.setprofile(lambda *_: count.__setitem__(0, count[0] + 1))
        try:
            assert read(" / ".join(map(",".join, rows)))["value"].size == 3 * width
        finally:
            sys.setprofile(None)
        return count[0]

    assert calls(5) and calls(400) < 4.2 * calls(100)
