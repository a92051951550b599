"""Any time coordinate as a number of steps, with the cycles that it implies."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy
from numpy.typing import NDArray

from ...extras import extra

_DAYS = {
    "second": 1 / 86400, "sec": 1 / 86400, "minute": 1 / 1440, "min": 1 / 1440, "hour": 1 / 24, "hr": 1 / 24,
    "day": 1.0, "week": 7.0, "month": 365.2425 / 12, "year": 365.2425,
}  # fmt: skip
_YEARS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0, "julian": 365.25}


def _dates(values: NDArray[Any]) -> list[Any]:
    return list(extra("pandas", "data").DatetimeIndex(values)) if values.dtype.kind == "M" else list(values)


def is_dated(values: NDArray[Any]) -> bool:
    return all(hasattr(value, "month") for value in values.flat) if values.dtype == object else values.dtype.kind == "M"


def _spacing(values: NDArray[Any]) -> float:
    gaps = numpy.diff(numpy.unique(values))
    return float(numpy.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0


@dataclass(frozen=True)
class Calendar:
    """Step zero is the earliest time. Monthly data count whole months, so that every year has the same steps."""

    values: NDArray[Any]
    monthly: bool
    step: float  # in months, days, or the coordinate's own units
    year: float | None  # in steps, where known
    day: float | None

    @staticmethod
    def of(values: NDArray[Any], attrs: dict[Any, Any]) -> "Calendar":
        if values.dtype.kind in "OUS" and not is_dated(values):
            try:
                values = extra("pandas", "data").to_datetime(values.astype(str), format="ISO8601").to_numpy()
            except ValueError:
                values = numpy.arange(len(values))
        if (missing := extra("pandas", "data").isna(values)).any():
            raise ValueError(f"The time coordinate is missing at position {missing.argmax()}.")
        calendar = getattr(values[0], "calendar", attrs.get("calendar", ""))
        year, unit = _YEARS.get(calendar, 365.2425), 1.0 if values.dtype.kind == "m" or is_dated(values) else None
        if is_dated(values):
            months = Calendar(values, True, 1, None, None).steps(values)
            if len(set(months)) == len(set(values)) > 1 and numpy.ptp([date.day for date in _dates(values)]) <= 3:
                return Calendar(values, True, _spacing(months), 12 / _spacing(months), None)
        elif named := re.match(r"\s*([a-z]+?)s?(\s|$)", str(attrs.get("units", "")).lower()):
            unit = _DAYS.get(named[1])
            year = 365.2425 if named[1] in ("month", "year") else year
        step = _spacing(Calendar(values, False, 1, None, None).steps(values))
        if unit is None:
            return Calendar(values, False, step, None, None)
        per_year = year / (unit * step)
        in_months = 11.7 < per_year < 12.3 and unit > 10
        return Calendar(values, False, step, 12.0 if in_months else per_year, 1 / (unit * step))

    def steps(self, values: NDArray[Any]) -> NDArray[Any]:
        origin = self.values.min()
        if self.monthly:
            first = _dates(numpy.array([origin]))[0]
            months = [12 * (date.year - first.year) + date.month - first.month for date in _dates(values)]
            return numpy.array(months) / self.step
        if self.values.dtype.kind in "Mm":
            return (values - origin) / numpy.timedelta64(1, "s") / 86400 / self.step
        if is_dated(self.values):
            return numpy.array([(value - origin).total_seconds() for value in values]) / 86400 / self.step
        return (values.astype(float) - float(origin)) / self.step

    def following(self, count: int) -> NDArray[Any]:
        """The `count` steps after the last."""
        last, ahead = self.values.max(), numpy.arange(1, count + 1) * self.step
        if self.monthly:
            date = _dates(numpy.array([last]))[0]
            months = [date.month - 1 + int(step) for step in ahead]
            dates = [date.replace(year=date.year + m // 12, month=m % 12 + 1, day=min(date.day, 28)) for m in months]
            return numpy.array(dates, self.values.dtype)
        if self.values.dtype.kind in "Mm":
            return last + numpy.round(ahead * 86400e3).astype("timedelta64[ms]")
        if is_dated(self.values):
            return numpy.array([last + datetime.timedelta(days=step) for step in ahead])
        return (last + ahead).astype(self.values.dtype)

    def cycles(self, span: float) -> dict[str, tuple[float, int]]:
        """The year and the day, as periods and numbers of harmonics, where the record is long and fine enough."""
        found = {}
        if self.year and self.year >= 3 and span >= 1.9 * self.year:
            found["year"] = self.year, min(int(self.year / 2 + 0.1), 6 if span > 10 * self.year else 3)
        if self.day and self.day >= 3 and span >= 3 * self.day:
            found["day"] = self.day, min(int(self.day / 2), 4)
        return found
