"""A grid comes back however it is saved; nothing is read that a table does not hold; large files read as small ones."""

import gzip
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import kron_gp as kg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAMPLES = [
    p.read_bytes()[:6000] for p in sorted((Path(__file__).parents[1] / "downloads").glob("*")) if p.suffix != ".nc"
]
NAMES = [
    "station", "id", "date", "time", "year", "month", "day", "hour", "week", "doy", "lon", "lat", "x", "y", "depth",
    "elev", "parameter", "value", "v", "unit", "tz", "Jan", "Feb", "Mar", "2001", "2002", "", "#", "min", "00:00",
    "01:00",
]  # fmt: skip
CELLS = [
    "", "A", "B", "0", "1", "2", "13", "53", "366", "2021", "-999", "1.5", "1,5", "1e400", "9" * 30, "NA", "nan", "inf",
    "2021-05-01", "2021-05-01 10:00:07", "2021-02-30", "0001-01-01", "01/02/21", "20210501", "2021-W53",
    "10:00", "25:61",
    "May", "3 May 2021 XYZ", "+05:30", '"', "#", "=1", "٣", "²", "\n", "Total",
]  # fmt: skip
OPTIONS = [
    {}, {}, {}, {"every": "auto"}, {"every": "day"}, {"repeats": "mean"}, {"site": False}, {"time": False},
    {"wide": True}, {"decimal": ","}, {"values": "v"}, {"time": ["year", "month"]}, {"depth": "depth"},
    {"parameter": "id"}, {"site": ["station", "id"]}, {"na_values": ["1", "."]},
]  # fmt: skip


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "table.csv"


def check_faithful(source, text, options):
    """The values read have digits that `text` holds. A refusal is the reader's own, and not a library's by accident."""
    try:
        data = kg.read_table(source, **options)
    except ValueError as error:
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        assert "kron_gp" in Path(trace.tb_frame.f_code.co_filename).parts, error
        return
    values = np.concatenate([variable.values.ravel() for variable in data.data_vars.values()])
    if text is not None and "repeats" not in options:
        digits = re.sub(r"[.,]", "", text)
        for value in values[(abs(values) < 1e6) & (abs(values) > 1e-3)]:
            assert f"{abs(value):.10g}".replace(".", "").strip("0") in digits


@st.composite
def frames(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=6, unique=True))
    rows, pools = draw(st.integers(0, 6)), st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)
    return pd.DataFrame({n: draw(st.lists(st.sampled_from(draw(pools)), min_size=rows, max_size=rows)) for n in names})


@settings(max_examples=300)
@given(frames(), st.sampled_from(",;\t "), st.sampled_from(OPTIONS))
def test_any_cells(path, frame, delimiter, options):
    path.write_text("\n".join(delimiter.join(row) for row in [frame.columns, *frame.to_numpy()]), "utf-8")
    for source in (path, frame):
        check_faithful(source, path.read_text("utf-8").replace("٣", "3").replace("²", "2"), options)


@settings(max_examples=300)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.binary(max_size=3) | st.sampled_from(CELLS).map(str.encode)),
        max_size=3,
    ),
    st.sampled_from(OPTIONS),
)
def test_any_damage(path, data, edits, options):
    for where, removed, added in edits:
        at = int(where * len(data))
        data = data[:at] + added + data[at + removed :]
    path.write_bytes(data)
    check_faithful(path, data.decode() if data.isascii() and b"\0" not in data else None, options)


DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%Y-%j", "%G-W%V-%u"]
PLACES = ["Zürich", "São Tomé", "007", "Île d’Yeu", "Kraków", "Ash", "Málaga", "Århus", "Mean", "Groß Glienicke"]


@settings(max_examples=200)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from(PLACES), min_size=2, max_size=4, unique=True),
    st.sampled_from(DATES),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["", "Daily records\n\n", "# exported\n"]),
    st.sampled_from(["", "Source: an agency\n", "\n* estimated\n"]),
    st.sampled_from(["", "NA", "-", "n/a"]),
)
def test_a_grid_comes_back_however_it_is_saved(path, seed, places, form, marks, encoding, title, note, gap):
    source = np.random.default_rng(seed)
    times = pd.date_range(f"{source.integers(1970, 2024)}-12-29", periods=source.integers(4, 90), unit="us")
    values = source.normal(size=(len(places), len(times)))
    values[:, 2:][source.random(values[:, 2:].shape) < 0.2] = np.nan
    grid = xr.DataArray(values, {"station": sorted(places), "time": times}, name="v")
    text = grid.to_series().to_csv(sep=marks[0], decimal=marks[1], date_format=form, na_rep=gap)
    data = (title + text + note).replace("\n", source.choice(["\n", "\r\n"])).encode(encoding)
    path.write_bytes(gzip.compress(data) if seed % 5 == 0 else data)
    xr.testing.assert_equal(kg.read_table(path)["v"], grid)


@given(st.integers(0, 10**6), st.sampled_from(["station", "river"]), st.sampled_from(["iso", "parts", "split"]))
def test_a_grid_comes_back_in_any_order_of_rows_and_columns(path, seed, label, spelling):
    source = np.random.default_rng(seed)
    times = pd.date_range("2020-12-31 21:00", periods=6, freq="h", unit="us")
    grid = xr.DataArray(
        source.normal(size=(3, 6)).round(4), {"station": ["Ash", "Box", "Elm"], "time": times}, name="v"
    )
    rows = grid.to_dataframe().reset_index().rename(columns={"station": label})
    when = rows.pop("time").dt
    rows = rows.assign(
        **{
            "iso": {"stamp": when.strftime("%Y-%m-%dT%H:%M")},
            "parts": {"Year": when.year, "Month": when.month, "Day": when.day, "Hour": when.hour},
            "split": {"Date": when.strftime("%d.%m.%Y"), "Time": when.strftime("%H:%M")},
        }[spelling],
        flag=source.choice(["ok", "bad"], 18),
    )
    rows.iloc[source.permutation(18), source.permutation(rows.shape[1])].to_csv(path, index=False)
    xr.testing.assert_equal(kg.read_table(path)["v"], grid)


@pytest.mark.parametrize("late", ["", "S0,9000,n/A\n", "site,t,v\n", "S0,9000,,,,\n", "Source: agency\n"])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
def test_a_long_file_may_change_after_its_start(path, late, delimiter, mark):
    values = np.random.default_rng(0).normal(size=(2, 4000)).round(5)
    rows = pd.DataFrame({"site": np.repeat(["S0", "S1"], 4000), "t": np.tile(np.arange(4000), 2), "v": values.ravel()})
    text = rows.to_csv(index=False, sep=delimiter, decimal=mark)
    path.write_text(text + late.replace(",", delimiter))
    np.testing.assert_array_equal(kg.read_table(path)["v"][:, :4000], values)
    path.write_text(text + delimiter.join(["S0", "9000", "broken\n"]))
    with pytest.raises(ValueError, match="line 8002: v is 'broken'"):
        kg.read_table(path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
@pytest.mark.long
def test_rows_that_share_nothing_are_refused_under_a_cap_on_memory_and_time(path):
    path.write_text("station,time,v\n" + "".join(f"s{row},{row},1.5\n" for row in range(200_000)))
    program = """if True:
        import resource, sys, kron_gp, pandas, psutil, xarray
        process = psutil.Process()
        resource.setrlimit(resource.RLIMIT_DATA, (process.memory_info().data + 400_000_000,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (int(sum(process.cpu_times()[:2])) + 60,) * 2)
        kron_gp.read_table(sys.argv[1])"""
    error = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True).stderr
    assert "ValueError: 200,000 rows on a grid of 200,000 station x 200,000 time" in error
