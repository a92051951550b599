"""What columns and coordinates are commonly called."""

import re
from collections.abc import Mapping
from typing import Any

PLACES = ("lon", "lat", "x", "y", "elev")
_NAMES = {
    "lon": "lon long lng longitude lons navlon xlong longitudes",
    "lat": "lat latitude lats navlat xlat latitudes",
    "x": "x easting east utmx utme xcoord xcoordinate xc rlon",
    "y": "y northing north utmy utmn ycoord ycoordinate yc rlat",
    "elev": "elev elevation alt altitude height z depth level lev plev pressure masl",
    "time": "time t date datetime timestamp day days month year week hour step period epoch datum fecha zeit validtime",
    "site": "station site id stn stid sensor buoy location name gauge well monitor wban code point",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_STANDARD = {
    "longitude": "lon", "latitude": "lat", "projection_x_coordinate": "x", "projection_y_coordinate": "y",
    "grid_longitude": "x", "grid_latitude": "y", "altitude": "elev", "surface_altitude": "elev", "height": "elev",
    "depth": "elev", "time": "time",
}  # fmt: skip


def role(name: object, attrs: Mapping[Any, Any] | None = None) -> str | None:
    """ "lon", "lat", "x", "y", "elev", "time", "site" or None: by CF attributes if there are any, else by name."""
    attrs = attrs or {}
    units = str(attrs.get("units", "")).lower()
    if re.fullmatch(r"degrees?_?(e|east)", units):
        return "lon"
    if re.fullmatch(r"degrees?_?(n|north)", units):
        return "lat"
    if " since " in units:
        return "time"
    if found := _STANDARD.get(str(attrs.get("standard_name"))):
        return found
    words = re.findall(r"[a-z]+", re.sub(r"[(\[].*", "", str(name)).lower())
    found = _ROLES.get("".join(words))
    if found is None and len(words) > 1:  # station_id, site lon, elev_m, start date; but not max_height or t_max
        first, last = _ROLES.get(words[0]), _ROLES.get(words[-1])
        if last in ("lon", "lat") or words[-1] in ("date", "time", "id") or (first == "site" and last):
            found = last
        elif words[-1] in ("m", "km", "ft", "deg", "dd", "utc", "local", "no", "number"):
            found = first
    return found or {"X": "x", "Y": "y", "Z": "elev", "T": "time"}.get(str(attrs.get("axis", "")).upper())
