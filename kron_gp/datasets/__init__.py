"""The bundled example: Colorado station records. `colorado.md`, beside this file, has their credit and terms."""

from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy
from numpy.typing import NDArray

from ..extras import extra

__all__ = ["colorado", "colorado_anomalies"]

_FIRST_YEAR, _LAST_YEAR = 1895, 1997
_VARIABLES = {
    "ppt": ("monthly total precipitation", "cm"),
    "tmin": ("monthly mean of daily minimum temperature", "degC"),
    "tmax": ("monthly mean of daily maximum temperature", "degC"),
}


def _records() -> dict[str, NDArray[Any]]:
    with resources.files(__name__).joinpath("colorado.npz").open("rb") as file:
        return dict(numpy.load(file))


def colorado() -> Any:
    """Load the bundled Colorado climate records.

    Returns:
        An `xarray.Dataset` of `ppt`, `tmin` and `tmax` on 376 stations x 1,236 months, about 60% of them gaps.
    """
    records = _records()
    months = numpy.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-01", dtype="datetime64[M]").astype("datetime64[ns]")
    units = {"lon": "degrees_east", "lat": "degrees_north", "elev": "m"}
    coords: dict[str, Any] = {name: ("station", records[name], {"units": unit}) for name, unit in units.items()}
    coords |= {"station": records["station"], "station_name": ("station", records["station_name"]), "time": months}
    variables = {
        name: (("station", "time"), records[name], {"long_name": text, "units": unit})
        for name, (text, unit) in _VARIABLES.items()
    }
    source = "US station records, compiled by Doug Nychka and colleagues (NCAR); COmonthlyMet in the R package fields"
    return extra("xarray", "data").Dataset(variables, coords, {"source": source})


@dataclass(frozen=True)
class Split:
    """`train` and `test` are (stations, months), NaN elsewhere; times `scale` they are in the variable's units."""

    axes: list[NDArray[Any]]
    train: NDArray[Any]
    test: NDArray[Any]
    scale: float


def colorado_anomalies(variable: str = "tmax", since: int = _FIRST_YEAR, seed: int = 0) -> Split:
    """Load one Colorado variable as standardised departures from each station's training mean for the calendar month.

    Args:
        variable: "tmax", "tmin" or "ppt".
        since: the first year.
        seed: for the tenth of the cells that is held out.

    Returns:
        The `axes`; `train` and `test`, each `(stations, months)` with NaN elsewhere; and the `scale` that gives the
            original units.
    """
    if variable not in _VARIABLES or not _FIRST_YEAR <= since <= _LAST_YEAR:
        raise ValueError(f"variable must be ppt, tmin or tmax, and since a year from {_FIRST_YEAR} to {_LAST_YEAR}.")
    records = _records()
    values = records[variable].astype(float)
    held = numpy.random.default_rng(seed).random(values.shape) < 0.1
    by_month = numpy.ma.masked_invalid(numpy.where(held, numpy.nan, values).reshape(len(values), -1, 12))
    anomalies = values - numpy.tile(by_month.mean(1).filled(numpy.nan), by_month.shape[1])
    scale, months = float(numpy.nanstd(anomalies)), numpy.arange(12 * (since - _FIRST_YEAR), values.shape[1])
    train, test = (numpy.where(hidden, numpy.nan, anomalies / scale)[:, months] for hidden in (held, ~held))
    return Split([numpy.stack([records["lon"], records["lat"]], 1), months], train, test, scale)
