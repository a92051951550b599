"""Tables as people save them, and events."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import kron_gp as kg
from kron_gp.app.data.tables.writing import write_csv

CLEAN = """station,lon,lat,date,ozone
007,-91.5,39.25,1987-06-03,35.25
007,-91.5,39.25,1987-06-13,49.5
Zürich,8.5,47.375,1987-06-03,
Zürich,8.5,47.375,1987-06-04,1200.75
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dates(pattern):
    return (
        CLEAN.replace("1987-06-03", pattern.format("03"))
        .replace("1987-06-04", pattern.format("04"))
        .replace("1987-06-13", pattern.format("13"))
    )


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return kg.read_table(tmp_path / "table.csv", *arguments, **options)

    return read


def test_a_long_table(read):
    data = read(CLEAN)
    assert data["station"].values.tolist() == ["007", "Zürich"]
    assert data["lat"].values.tolist() == [39.25, 47.375]
    assert data["time"].dt.day.values.tolist() == [3, 4, 13]
    np.testing.assert_array_equal(data["ozone"], [[35.25, np.nan, 49.5], [np.nan, 1200.75, np.nan]])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,,,\n\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1200,75", "1.200,75"),
        CLEAN.replace("1200.75", '"1,200.75"'),
        "Ozone, summer 1987\n# exported\nUnits: ppb,,,,\n\n" + CLEAN + "Source: agency\n",
        CLEAN.replace("station,lon,lat,date,ozone", "Station ID,LONGITUDE,Lat,DATE,Ozone"),
        CLEAN.replace("007", '="007"').replace("-91", "−91"),
        CLEAN.replace("-91.5", "(91.5)", 1).replace("-91.5", "91.5-"),
        CLEAN.replace("Zürich,8.5,47.375,1987-06-04", "Zu\u0308rich,8.5,47.375,1987-06-04"),
        CLEAN + CLEAN,
        CLEAN.replace("ozone\n", "ozone\n-,deg,deg,,ppb\n") + "Total,,,,1285.5\n",
        *(CLEAN.replace("03,\n", f"03,{marker}\n") for marker in ("NA", "n/a", "#N/A", "-", "NULL")),
        *map(
            dates,
            (
                "{}/06/1987",
                "6/{}/1987",
                "{}.06.1987",
                "1987/06/{}",
                "198706{}",
                "{} Jun 1987",
                '"June {}, 1987"',
                "1987-06-{}T00:00:00Z",
            ),
        ),
    ],
    ids=lambda content: f"{len(content)}b",
)
def test_saved_otherwise_it_reads_the_same(read, content):
    xr.testing.assert_identical(read(content)["ozone"], read(CLEAN)["ozone"])


@pytest.mark.parametrize(
    ("content", "message", "option", "total"),
    [
        (dates("{}/06/1987").replace("13/06", "05/06"), "line 2.*dayfirst", {"dayfirst": True}, 1285.5),
        (CLEAN + "007,-91.5,39.25,1987-06-03,37.25\n", "line 6.*repeats=", {"repeats": "mean"}, 1286.5),
        (CLEAN.replace("1200.75", "-999"), "-999.*na_values", {"na_values": [-999]}, 84.75),
        (CLEAN.replace("1200.75", "-999"), "keep_extremes", {"keep_extremes": True}, -914.25),
        (CLEAN.replace("1200.75", "broken"), "line 5.*'broken'.*na_values", {"na_values": ["broken"]}, 84.75),
        ('date,ozone\n2020-01-01,"1,234"\n2020-01-02,7\n', "line 2.*decimal=", {"decimal": ","}, 8.234),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, option, total):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option)["ozone"].sum() == pytest.approx(total)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (CLEAN.split("\n", 1)[1].replace("Zürich", "8"), "header row"),
        (CLEAN.replace("49.5", "49,5"), "line 3, has 6 cells"),
        (CLEAN.replace("1987-06-13", "1987-06-31"), "line 3.*not a date"),
        (CLEAN.replace("8.5,47.375,1987-06-04", "9.5,47.375,1987-06-04"), "line 5.*elsewhere"),
        (CLEAN.replace("49.5", "inf"), "line 3"),
    ],
)
def test_broken_tables(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("end", ["\n", ""])
def test_a_long_cell_in_the_last_line(read, end):
    data = read(f"date,v,remark\n2020-01-01,1.5,x\n2020-01-02,2.5,{'y' * 200_000}{end}", "v")
    assert data["v"].values.ravel().tolist() == [1.5, 2.5]


def test_wide_tables_grids_and_frames(read):
    long = read(CLEAN)["ozone"]
    by_station = read("Date,007,Zürich\n1987-06-03,35.25,\n1987-06-13,49.5,\n1987-06-04,,1200.75\n")["value"]
    by_date = read(
        "id,lon,lat,1987-06-03,1987-06-04,1987-06-13\n007,-91.5,39.25,35.25,,49.5\nZürich,8.5,47.375,,1200.75,\n"
    )["value"]
    xr.testing.assert_equal(by_station, long.drop_vars(["lon", "lat"]))
    xr.testing.assert_equal(by_date, long)
    xr.testing.assert_equal(kg.read_table(long.to_dataframe())["ozone"], long)
    grid = xr.DataArray(
        np.arange(24.0).reshape(3, 4, 2), {"lat": [1.0, 2, 3], "lon": [5.0, 6, 7, 8], "time": [0.0, 1]}, name="v"
    )
    xr.testing.assert_equal(kg.read_table(grid.to_dataframe().reset_index())["v"], grid)
    assert read("year,month,rain\n2001,2,4\n2001,1,3\n")["time"].dt.month.values.tolist() == [1, 2]


def test_a_level_can_be_the_value(read):
    assert read(CLEAN.replace("ozone", "Level"))["level"].sum() == 1285.5


def test_written_text_is_never_a_formula(tmp_path):
    frame = pd.DataFrame({"station": ["=1+1", "@x", "-2+3"], "time": [1, 1, 1], "+v": [-1.5, 2, 3]})
    write_csv(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "station,time,'+v",
        "'=1+1,1,-1.5",
        "'@x,1,2.0",
        "'-2+3,1,3.0",
    ]
    assert set(kg.read_table(tmp_path / "out.csv")["station"].values) == set(frame["station"])


def test_the_ozone_file(shared):
    ozone = kg.read_table(shared / "ozone2.csv")["ozone"]
    assert (ozone.shape, int(ozone.isnull().sum())) == ((153, 89), 495)


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 6))
def test_events_match_a_histogram(seed, nx, ny):
    events = np.random.default_rng(seed).random((50, 3)) * [3, 2, 10]
    grid = kg.bin_events(events, shape=(nx, ny), step=2.5, start=0, end=10)
    np.testing.assert_array_equal(grid.counts, np.histogramdd(events, [*grid.edges, np.arange(0, 11, 2.5)])[0])
    np.testing.assert_allclose(grid.exposure, 1)


@pytest.mark.parametrize("form", ["rings", "geojson"])
def test_a_window_with_a_hole(form, tmp_path):
    window = [[(0, 0), (4, 0), (4, 2), (2, 4), (0, 4), (0, 0)], [(1, 1), (2.5, 1), (2.5, 2), (1, 2), (1, 1)]]
    if form == "geojson":
        (tmp_path / "w.json").write_text(
            json.dumps({"type": "Feature", "geometry": {"type": "Polygon", "coordinates": window}})
        )
        window = tmp_path / "w.json"
    events = pd.DataFrame(
        {
            "X": [0.5, 1.5, 9, 2.7, np.nan, 0.5],
            "Y": [0.5, 1.5, 9, 1.5, 1, 0.5],
            "date": pd.date_range("2020-01-06", periods=6, freq="2D"),
        }
    )
    with pytest.warns(UserWarning, match="3 of 6 events"):
        grid = kg.bin_events(events, cell=1, step="week", window=window)
    assert grid.outside.tolist() == [1, 2, 4]
    assert (grid.counts[0, 0].tolist(), grid.counts[2, 1].tolist()) == ([1, 1], [1, 0])
    assert np.isnan(grid.counts[[1, 3], [1, 3]]).all()
    np.testing.assert_allclose(grid.exposure[[2, 3, 0], [1, 2, 0]], np.outer([0.5, 0.5, 1], [1, 4 / 7]))
    np.testing.assert_allclose(grid.cells(3).exposure.sum((0, 1)), grid.exposure.sum((0, 1)))
    assert str(grid.times(grid.cells(ahead=2).steps)[0]).startswith("2020-01-20")


def test_a_coarse_fit_predicts_finer_cells():
    from gpytorch.kernels import MaternKernel, ScaleKernel

    source = np.random.default_rng(0)
    grid = kg.bin_events(
        np.stack([source.random(3000) ** 0.5, source.random(3000)], 1),
        shape=(8, 8),
        window=[(0, 0), (1, 0), (1, 1), (0, 1)],
    )
    model = kg.GridGP(
        grid.axes,
        grid.counts,
        ScaleKernel(kg.KroneckerKernel(MaternKernel(), MaternKernel())),
        kg.likelihoods.Poisson(grid.exposure),
    )
    kg.fit(model, progress=False)
    fine = grid.cells(refine=3)
    expected = model.predict(fine.axes).predictive(exposure=fine.exposure).mean.sum(1).numpy()
    np.testing.assert_allclose(expected[4:], 250 * fine.axes[0][4:], rtol=0.15)


def test_bad_binning():
    events = np.random.default_rng(0).random((9, 3))
    for options, message in (
        ({}, "cell"),
        ({"cell": 0}, "positive"),
        ({"cell": 1, "step": "week"}, "step"),
        ({"cell": 1, "window": [(5, 5), (6, 5), (6, 6)]}, "None of the 9"),
    ):
        with pytest.raises(ValueError, match=message):
            kg.bin_events(events, **options)
