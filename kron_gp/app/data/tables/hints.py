"""What a column's name suggests. The table's structure has the last word."""

import functools
import re
import unicodedata

from ..names import PLACES, role

_PARTS = {
    "year": "year yr yy yyyy jahr annee ano anno isoyear epiyear mmwryear",
    "quarter": "quarter qtr",
    "month": "month mo mon mm monat mois mes mese mnth",
    "week": "week wk woy weekofyear weeknumber weekno isoweek epiweek mmwrweek kw woche semaine semana",
    "day": "day dd dy da tag jour dia dayofmonth",
    "yearday": "doy dayofyear yday jday julianday julian yearday jd",
    "hour": "hour hr hh hhmm hrmn hourminute time stunde zeit uhrzeit heure hora hourofday timeofday",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
    "zone": "tz tzcd timezone utcoffset gmtoffset tzoffset",
}
_ASIDES = {"local", "utc", "gmt", "lst", "obs", "observation", "sample", "start", "ending", "beginning", "of"}
_STATION = {
    "station", "stations", "site", "stn", "stid", "staid", "sensor", "buoy", "location", "gauge", "gage", "well",
    "monitor", "wban", "usaf", "logger", "device", "estacion", "borehole",
}  # fmt: skip
_PLACE = {"id", "name", "city", "town", "place", "country", "state", "county", "region", "district", "entity"}
_LABEL = {"id", "code", "no", "num", "number", "nr", "name", "identifier", "point"}
_PARAMETER = {
    "parameter", "param", "parm", "variable", "var", "element", "pollutant", "indicator", "analyte", "determinand",
    "characteristic", "metric", "datatype", "quantity", "measurand", "constituent", "specie",
}  # fmt: skip
_FLAG = {"flag", "flags", "quality", "qc", "qa", "qualifier", "status", "cd", "remark", "comment", "grade"}
_QUANTITIES = (
    r"t|ta|tt|t2m?|t(min|max|avg|mean|air|emp\w*)|\w*temp\w*|airt|[aw]tmp|sst|t[xng]",
    r"rh|rhum|relh|\w*hum\w*|dew\w*|dwpt|td|vpd",
    r"rain\w*|pre?ci?p\w*|ppt|rr|snow\w*|snwd|niederschlag",
    r"p|pa|\w*pres|press\w*|m?slp|baro?|bp|luftdruck",
    r"wind\w*|ws|wd|wspd|wdir|awnd|gust|gst|speed|direction",
    r"\w*radia\w*|s?rad|solar|sun\w*|ghi|dni|dhi|par|sw|lw",
    r"q|flow|discharge|runoff",
    r"level|stage|depth|height",
    r"ph|ec|do|sal|salinity|conductivity|turbidity|oxygen|nitrate|chl\w*|moisture|vwc",
    r"pm|o3|ozone|no2|nox|so2|co2?|ch4",
    r"volt\w*|batt\w*|current|power|energy|load|demand|price",
)
UNITS = re.compile(r"(°|deg ?)?[cfk]|[mck]?m|ft|feet|in|inch\w*|[hk]?pa|mb(ar)?|kts?|mph|cfs|pp[mb]|[kmg]?wh?|%|.+/.+")


@functools.lru_cache(2**17)
def words(name: str) -> tuple[str, ...]:
    """Without accents or what stands in brackets, and split at capitals."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", re.sub(r"[(\[].*", "", plain))
    return tuple(re.findall(r"[^\W_]+", spaced.lower()))


def position(name: str) -> str | None:
    """ "lon", "lat", "x", "y", "elev" or None."""
    said = set(words(name))
    for kind, spellings in (("lon", {"longitude", "lon", "geolaenge"}), ("lat", {"latitude", "lat", "geobreite"})):
        if said & spellings:
            return kind
    found = "lon" if name.lower() == "dec_long_va" else role(name) or role(" ".join(words(name)))
    if found is None and said & {"elevation", "altitude", "depth", "stationshoehe"} and "snow" not in said:
        found = "elev"
    return found if found in PLACES else None


def parts(name: str, beside: str = "") -> list[str]:
    """The parts of a time that the column may be: "mm" is a month or a minute. Words of `beside` do not count."""
    asides = (set[str](), _ASIDES, _ASIDES | set(words(beside)))
    spellings = {"".join(word for word in words(name) if word not in aside) for aside in asides}
    return [part for part, names in _PARTS.items() if not spellings.isdisjoint(names.split())]


def time_rank(name: str) -> int:
    """3 for plain "date" or the like, 2 for other mentions of time, 0 for bookkeeping, and otherwise 1."""
    said = set(words(name))
    if said & {"updated", "update", "modified", "created", "change", "retrieved", "published", "end", "last"}:
        return 0
    if said - _ASIDES and said - _ASIDES <= {"date", "time", "datetime", "timestamp", "datum", "fecha"}:
        return 3
    return 2 if role(name) == "time" or re.search("dat[eu]|time|fecha|stamp|yyyy|month", name.lower()) else 1


def station_rank(name: str) -> int:
    """3 for a station, 2 for a plain id or a place, 1 for some other code, and otherwise 0."""
    said = words(name)
    if is_flag(name) or is_parameter(name) or position(name) or not said:
        return 0
    rest = set(said) - _LABEL
    if rest & _STATION and (said[-1] in _LABEL or said[-1] in _STATION):
        return 3
    if re.fullmatch(rf"({'|'.join(_STATION)})({'|'.join(_LABEL)})", "".join(said)):
        return 3
    return 2 if set(said) & _PLACE and rest <= _PLACE else int(said[-1] in _LABEL)


def is_parameter(name: str) -> bool:
    rest = set(words(name)) - _LABEL - {"cd", "air", "type"}
    return bool(rest) and rest <= _PARAMETER | {"data", "measure"}


def is_flag(name: str) -> bool:
    return bool(set(words(name)[-2:]) & _FLAG) and not set(words(name)) & (_STATION | _PARAMETER)


def is_unit(name: str) -> bool:
    return bool({"unit", "units", "uom"} & set(words(name)))


def is_value(name: str) -> bool:
    return bool({"value", "val", "result", "measurement", "concentration", "reading"} & set(words(name)))


def is_counter(name: str) -> bool:
    return set(words(name)) <= {"record", "index", "row", "rownames", "no", "n", "id", "unnamed", "0", "objectid"}


def quantity(name: str) -> str | None:
    """The word that names something measured, as in "tmax" or "Wind Speed (km/h)"."""
    return next((word for word in words(name) if any(re.fullmatch(rf"({q})\d*", word) for q in _QUANTITIES)), None)


def unit(name: str) -> str | None:
    found = re.search(r"[(\[](.+)[)\]]\s*$", name)
    return found[1].strip().lower() if found else None
