"""What the reader takes each column for. The files in tests/downloads hold invented values."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kron_gp as kg

FILES = Path(__file__).parents[1] / "downloads"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    """A file by name, or lines separated by " / "."""

    def read(content, *arguments, **options):
        (tmp_path / "t.csv").write_text(content.replace(" / ", "\n") + "\n")
        return kg.read_table(tmp_path / "t.csv" if " / " in content else FILES / content, *arguments, **options)

    return read


def stamps(data):
    return [str(time)[:16].replace("T", " ").removesuffix(" 00:00") for time in data["time"].values]


@pytest.mark.parametrize(
    ("content", "values", "sizes", "variables"),
    [
        ("text_column_as_station.csv", "Temp (C)", {"time": 4}, ["temp (c)"]),
        ("clock_column.csv", None, {"time": 3}, ["irradiance"]),
        ("compact_minutes.csv", None, {"time": 4}, ["ta"]),
        ("compact_hours.csv", None, {"station": 1, "time": 3}, ["tt_tu"]),
        ("one_site_many_vars.csv", ["tmax", "pressure"], {"time": 3}, ["tmax", "pressure"]),
        ("one_site_many_vars.csv", None, {"time": 3}, ["tmax", "rain", "pressure"]),
        ("wide_names_like_roles.csv", None, {"station": 4, "time": 3}, ["value"]),
        ("wide_well.csv", ["well_2", "well_3"], {"station": 2, "time": 3}, ["value"]),
        ("wide_well.csv", None, {"station": 3, "time": 3}, ["value"]),
        ("level_and_temp.csv", None, {"station": 2, "time": 2}, ["level", "temp"]),
        ("ec_hourly.csv", None, {"station": 1, "time": 4}, ["temp (°c)"]),
        ("aqs_hourly.csv", None, {"station": 2, "time": 4}, ["sample measurement"]),
        ("parameter_column.csv", None, {"station": 1, "time": 2}, ["prcp", "tmax"]),
        ("parameter_column.csv", "TMAX", {"station": 1, "time": 2}, ["tmax"]),
        ("grid_depth.csv", None, {"lat": 2, "lon": 2, "depth": 2, "time": 1}, ["temp"]),
        ("year_by_month.csv", None, {"time": 36}, ["value"]),
        ("toa5.dat", None, {"time": 3}, ["airt", "rh"]),
        ("two_cell_title.csv", None, {"time": 3}, ["flow"]),
        ("rdb.txt", None, {"station": 1, "time": 3}, ["111_00060_00003"]),
        ("ndbc.txt", None, {"time": 3}, ["wspd", "wtmp"]),
        ("book.xlsx", None, {"station": 3, "time": 8}, ["value"]),
        ("t,plot,v / 1,4,.5 / 1,7,.6 / 2,4,.7 / 2,7,.8", None, {"station": 2, "time": 2}, ["v"]),
        ("t,river,v / 1,Ouse,.5 / 1,Wye,.6 / 2,Ouse,.7", None, {"station": 2, "time": 2}, ["v"]),
        ("t,,v / 1,Ouse,.5 / 1,Wye,.6 / 2,Ouse,.7", None, {"station": 2, "time": 2}, ["v"]),
        ("id,t,v / 1,1,.5 / 2,2,.6 / 3,3,.7", None, {"time": 3}, ["v"]),
        (",t,v / 0,1,.5 / 1,2,.6 / 2,3,.7", None, {"time": 3}, ["v"]),
        ("t,weather_id,v / 1,800,.5 / 2,800,.6 / 3,500,.7", "v", {"time": 3}, ["v"]),
        ("t,well_1,well_2 / 1,3,4 / 2,5,6", None, {"station": 2, "time": 2}, ["value"]),
        ("t,what,v,unit / 1,a,.5,m / 1,b,.6,s / 2,a,.7,m / 2,b,.8,s", None, {"time": 2}, ["a", "b"]),
        ("t,k,v / 1,NO2,.5 / 1,O3,.6 / 2,NO2,.7 / 2,O3,.8", None, {"time": 2}, ["no2", "o3"]),
        ("site,t,north,east / A,1,.1,.2 / A,2,.3,.4 / B,1,.5,.6", None, {"station": 2, "time": 2}, ["north", "east"]),
        ("site,t,depth,v / A,1,5,.1 / A,1,9,.2 / B,1,5,.3", None, {"station": 2, "depth": 2, "time": 1}, ["v"]),
        ("t,depth,v / 1,5,.1 / 1,9,.2 / 2,5,.3", None, {"elev": 2, "time": 2}, ["v"]),
        ("Station,Alder / Latitude,46.2 / Start,2021-05-01 / date,flow / 2021-05-01,7.5 / 2021-05-02,7", None,
         {"time": 2}, ["flow"]),
        ("# notes, and more / # date,flow / 2021-05-01,7.5 / 2021-05-02,7", None, {"time": 2}, ["flow"]),
        ("#,date,flow / 1,2021-05-01,7.5 / 2,2021-05-02,7", None, {"time": 2}, ["flow"]),
        ("Source,Location ID,Time Zone / NSRDB,123,-7 / Year,Month,Day,GHI / 2020,1,1,5 / 2020,1,2,6", None,
         {"time": 2}, ["ghi"]),
        ("latitude,longitude / 52.5,13.4 /  / time,a (mm),b (°C) / 2021-05-01,1,2 / 2021-05-02,3,4", "a (mm)",
         {"time": 2}, ["a (mm)"]),
        ("Country,Code,2001,2002 / Peru,PER,1.5,2.5 / Chad,TCD,3.5,4", None, {"station": 2, "time": 2}, ["value"]),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)  # fmt: skip
def test_layouts(read, content, values, sizes, variables):
    data = read(content, values)
    assert (dict(data.sizes), list(data.data_vars)) == (sizes, variables)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("clock_column.csv", ["2021-05-21 10:00", "2021-05-21 10:01", "2021-05-21 10:02"]),
        ("week_year.csv", ["2020-12-14", "2020-12-21", "2021-01-04"]),
        ("ndbc.txt", ["2021-05-01 00:50", "2021-05-01 01:50", "2021-05-01 02:50"]),
        ("compact_hours.csv", ["2021-05-31 22:00", "2021-05-31 23:00", "2021-06-01"]),
        ("year,week,v / 2014,53,1 / 2015,1,2", ["2014-12-28", "2015-01-04"]),
        ("week,v / 2020-W53,1 / 2021-W01,2", ["2020-12-28", "2021-01-04"]),
        ("period,v / 2020Q4,1 / 2021-Q1,2", ["2020-10-01", "2021-01-01"]),
        ("Year,Period,v / 2020,M12,1 / 2021,M01,2", ["2020-12-01", "2021-01-01"]),
        ("YEAR,DOY,v / 2020,366,1 / 2021,32,2", ["2020-12-31", "2021-02-01"]),
        ("date,v / 2020366,1 / 2021032,2", ["2020-12-31", "2021-02-01"]),
        ("Year,Day,HHMM,v / 2020,60,30,1 / 2020,60,2400,2", ["2020-02-29 00:30", "2020-03-01"]),
        ("YR,MO,DY,HR,v / 2020,2,29,1,1 / 2020,2,29,24,2", ["2020-02-29 01:00", "2020-03-01"]),
        ("Year,Month,v / 2020,Dec,1 / 2021,January,2", ["2020-12-01", "2021-01-01"]),
        ("year,month,day,min,max / 2020,1,2,3,4 / 2020,1,3,5,6", ["2020-01-02", "2020-01-03"]),
        ("date,hour,v / 2021-05-01,23,1 / 2021-05-02,0,2", ["2021-05-01 23:00", "2021-05-02"]),
        ("Date,Time,v / 2021-05-01,12:30 AM,1 / 2021-05-01,1:30 PM,2", ["2021-05-01 00:30", "2021-05-01 13:30"]),
        ("time,v / 2021-05-01 23:00,1 / 2021-05-01 24:00,2", ["2021-05-01 23:00", "2021-05-02"]),
        ("date,sunrise,v / 2021-05-01,06:10,1 / 2021-05-02,06:08,2", ["2021-05-01", "2021-05-02"]),
        ("date,stamp,v / 2021-05-01,2021-05-01 01:00,1 / 2021-05-01,2021-05-01 02:00,2",
         ["2021-05-01 01:00", "2021-05-01 02:00"]),
        ("last_updated,day,v / 2022-01-01,2021-05-01,1 / 2022-01-09,2021-05-02,2", ["2021-05-01", "2021-05-02"]),
        ("datetime,tz_cd,v / 2021-11-07 01:00,EDT,1 / 2021-11-07 01:00,EST,2",
         ["2021-11-07 05:00", "2021-11-07 06:00"]),
        ("date,time,utc_offset,v / 2021-05-01,10:00,+05:30,1", ["2021-05-01 04:30"]),
        ("Date (DD/MM/YYYY),v / 01/02/2021,1 / 02/02/2021,2", ["2021-02-01", "2021-02-02"]),
        ("date,00:00,12:00 / 2021-05-01,1,2", ["2021-05-01", "2021-05-01 12:00"]),
        ("when,v / 1 May 2021,1 / 2 May 2021,2", ["2021-05-01", "2021-05-02"]),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)  # fmt: skip
def test_times(read, content, expected):
    assert stamps(read(content)) == expected


def test_values_land_in_their_cells(read):
    np.testing.assert_array_equal(read("toa5.dat", "AirT")["airt"], [7.5, np.nan, 6.9])
    assert read("toa5.dat")["airt"].attrs == {"units": "Deg C"}
    assert read("rdb.txt")["station"].values.tolist() == ["09999001"]
    assert read("parameter_column.csv")["prcp"].values.tolist() == [[0, 4]]
    assert read("year_by_month.csv")["value"].sel(time="2020-02").item() == 8.0
    assert read("grid_depth.csv")["temp"].sel(lon=2, lat=50, depth=10).item() == 11
    assert read("aqs_hourly.csv")["lon"].values.tolist() == [-104.2, -104.9]
    days = ",".join(f"d{day}" for day in range(1, 32))
    february = read(f"year,month,{days} / 2021,2,{','.join(map(str, range(28)))},,,")["value"]
    assert february.values.tolist() == list(range(28))
    buoy = read("#YY MM DD hh mm WSPD PRES / 2021 05 01 00 50 99.0 999.0 / 2021 05 01 01 50 5.0 9999.0")
    np.testing.assert_array_equal(buoy.to_dataarray(), [[np.nan, 5], [999, np.nan]])


def test_an_rdb_file_of_several_stations(read):
    block = "# gauge / agency_cd\tsite_no\tdatetime\t{0}_00060 / 5s\t15s\t20d\t14n / USGS\t0{0}\t2021-05-01\t{0}.5"
    data = read(f"{block.format(11)} / {block.format(12)}")
    assert data["00060"].to_series().droplevel("time").to_dict() == {"011": 11.5, "012": 12.5}


def test_what_is_constant_within_a_station_describes_it(read):
    data = read(" / ".join(["site,t,area,v", *(f"{s},{t},{a},{t}.5" for s, a in ("A4", "B9") for t in range(3))]))
    assert (list(data.data_vars), data["area"].values.tolist()) == (["v"], [4, 9])
    assert data.attrs["kron_gp_table"] == "time: t; station: site; constant within a station: area; values: v"


@pytest.mark.parametrize(
    ("content", "message", "options", "sizes"),
    [
        ("site,t,probe,v / A,1,p,.1 / A,1,q,.2", "differs from it in probe", {"site": ["site", "probe"]}, (2, 1)),
        ("site,t,cm,v / A,1,5,.1 / A,1,9,.2 / A,2,5,.3 / A,2,9,.4", "in cm", {"depth": "cm"}, (1, 2, 2)),
        ("site,t,k,v / A,1,p,.1 / A,1,q,.2", "in k.*parameter=", {"parameter": "k"}, (1, 1)),
        ("t,a,b,v / 1,p,r,.1 / 1,q,s,.2 / 2,p,s,.3 / 2,q,r,.4", "Either a or b.*site=", {"site": "b"}, (2, 2)),
        ("draw_date,lab_date,v / 2021-05-01,2021-05-07,1 / 2021-05-01,2021-05-08,2 / 2021-05-02,2021-05-08,3",
         "Either draw_date or lab_date", {"time": "draw_date", "repeats": "mean"}, (2,)),
        ("a,b,c,v / 2021,5,1,.1 / 2021,5,2,.2", "No column of times", {"time": ["a", "b", "c"]}, (2,)),
        ("site,lon,lat,t,v / A,1,2,1,.1 / A,3,2,2,.2", "elsewhere", {"ignore": ["lon", "lat"]}, (1, 2)),
    ],
)  # fmt: skip
def test_two_readings_name_the_option_and_never_advise_averaging(read, content, message, options, sizes):
    with pytest.raises(ValueError, match=message) as error:
        read(content)
    assert "repeats=" not in str(error.value)
    assert next(iter(read(content, **options).data_vars.values())).shape == sizes


def test_one_repeated_hour_makes_no_station_of_the_weather(read):
    rows = [f"{t},{t}.5,{'Fog' if t % 2 else 'Rain'}" for t in range(20)]
    with pytest.raises(ValueError, match="line 22.*differs from it in sky"):
        read(" / ".join(["t,v,sky", *rows, "19,3.5,Rain"]))


def test_every_role_can_be_overridden(read):
    assert dict(read("site,t,v / A,1,.5 / B,2,.6", site=False).sizes) == {"time": 2}
    assert list(read("wide_well.csv", site="none").data_vars) == ["well_1", "well_2", "well_3"]
    assert read("one_site_many_vars.csv", wide=True)["value"].shape == (3, 3)
    assert read("a,b,h,t,v / 1,2,7,1,.5 / 3,5,8,1,.6", lon="a", lat="b", elev="h")["elev"].values.tolist() == [7, 8]
    assert list(read("site,elev,t,v / A,5,1,.5 / A,5,2,.6", elev=False).data_vars) == ["elev", "v"]
    assert "time" not in read("x,y,year,v / 1,1,2001,.5 / 2,3,2002,.6", "v", time=False).dims


def test_jitter_is_rounded_and_said(read):
    with pytest.warns(UserWarning, match="rounded to steps of 1 hour"):
        data = read("jitter.csv")
    assert data["v"].shape == (3, 96) and "rounded" in data.attrs["kron_gp_table"]
    assert stamps(kg.Filler(data, effort=0.02, progress=False).forecast(1)) == ["2021-05-05"]
    assert read("jitter.csv", every=False).sizes["time"] == 274
    with pytest.warns(UserWarning, match="rounded"):
        unnamed = kg.read_table(pd.read_csv(FILES / "jitter.csv").rename(columns={"sensor": "box"}))
    xr.testing.assert_equal(unnamed, data)


def test_times_that_are_really_uneven_stay():
    times = pd.Timestamp("2021-05-01") + pd.to_timedelta(np.random.default_rng(0).integers(1, 7200, 200).cumsum(), "s")
    data = kg.read_table(pd.DataFrame({"time": times, "v": 1.5}), every="auto")
    np.testing.assert_array_equal(data["time"], times)


@pytest.mark.parametrize(
    ("times", "every", "expected"),
    [
        (["2021-01-31", "2021-02-28", "2021-05-31"], "auto", ["2021-03-31", "2021-04-30"]),
        (["2019-01-01", "2020-01-01", "2022-01-01"], "auto", ["2021-01-01"]),
        (["2021-01-01", "2021-01-03"], "day", ["2021-01-02"]),
        (["2021-01-01", "2021-01-02"], "12h", ["2021-01-01 12:00"]),
    ],
)
def test_every_adds_the_absent_times(times, every, expected):
    data = kg.read_table(pd.DataFrame({"date": times, "v": 1.5}), every=every)
    assert stamps(data.where(data["v"].isnull(), drop=True)) == expected


@pytest.mark.long
def test_fill_keeps_an_arrays_coordinates_unless_asked(read):
    data, quick = read("absent_dates.csv")["v"], {"effort": 0.02, "progress": False}
    assert kg.fill(data, **quick).sizes["time"] == 17
    filled = kg.fill(data, every="day", mask=(data["station"] == "B") & data["time"].notnull(), **quick)["mean"]
    assert filled.notnull().sum("time").values.tolist() == [20, 0]
    assert np.isfinite(kg.holdout(data, 0.3, every="auto", **quick)["v"]["kron_gp"].rmse)
    for every, message in (("week", "whole steps"), ("soon", "duration"), (3, "duration"), ("1ms", "under one cell")):
        with pytest.raises(ValueError, match=message):
            kg.fill(data, every=every)


def test_a_table_of_positions(read):
    places = pd.read_csv(io.StringIO("Name,No,Latitude,Longitude,Height (m)\nx,8,50,5,80\ny,7,51,6,70\nz,9,0,0,0"))
    data = read("site,t,v / 007,1,.5 / 008,1,.6", positions=places)
    assert [data[name].values.tolist() for name in ("lon", "lat", "elev")] == [[6, 5], [51, 50], [70, 80]]
    assert read("t,z,y / 1,.5,.6", positions=places)["lat"].values.tolist() == [0, 51]
    with pytest.raises(ValueError, match="lacks 1 of the stations: 010"):
        read("site,t,v / 007,1,.5 / 010,1,.6", positions=places)


@pytest.mark.parametrize("split", ["station", "time", "variable", "file name"])
def test_several_files(split, tmp_path):
    whole = pd.DataFrame({"station": list("AABB"), "t": [1, 2, 1, 2], "u": [0.1, 0.2, 0.3, 0.4], "v": 5.5})
    parts = {
        "station": [whole[:2], whole[2:]],
        "time": [whole[::2], whole[1::2]],
        "variable": [whole.drop(columns="v"), whole.drop(columns="u")],
        "file name": [whole[:2].drop(columns="station"), whole[2:].drop(columns="station")],
    }[split]
    parts[0].to_csv(tmp_path / "A.csv", index=False)
    parts[1].to_parquet(tmp_path / "B.parquet", index=False)
    xr.testing.assert_equal(kg.read_table([tmp_path / "A.csv", tmp_path / "B.parquet"]), kg.read_table(whole))


def test_a_workbook_with_dates_titles_and_notes(tmp_path):
    frame, path = (
        pd.DataFrame({"Date": pd.date_range("2021-05-01", periods=3, unit="us"), "v": [1.234, None, 3]}),
        tmp_path / "b.xlsx",
    )
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Invented values"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Flows"
    xr.testing.assert_equal(kg.read_table(path), kg.read_table(frame))
    with pd.ExcelWriter(path, mode="a") as book:
        frame.rename(columns={"v": "w"}).to_excel(book, sheet_name="More", index=False)
    with pytest.raises(ValueError, match="Data, More.*sheet="):
        kg.read_table(path)
    assert list(kg.read_table(path, sheet="More").data_vars) == ["w"]
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        kg.read_table(path)
