"""What each column is, from which columns identify a row and which are constant within a station."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy

from ..names import PLACES
from ..steps import fill_a_lattice, without_jitter
from . import hints
from .cells import UNNAMED, Table
from .clocks import Clock, speaks_of_time
from .columns import Groups
from .sources import FILE

NAME_IT = "name it with site=, depth=, parameter= or time= (--site, --depth, --parameter, --time)"
_LEAST_GAIN = 1.2  # a column that tells fewer rows apart than this is taken to do so by accident
Given = Mapping[str, list[str]]  # the columns that the user gave for each role; an empty list says that there is none


@dataclass
class Roles:
    site: list[str] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)
    depth: str | None = None
    parameter: str | None = None
    constants: list[str] = field(default_factory=list)  # other numbers that describe a station
    values: list[str] = field(default_factory=list)

    @property
    def horizontal(self) -> list[str]:
        return [column for kind, column in self.places.items() if kind != "elev"]

    @property
    def keys(self) -> list[str]:
        """With the time, these identify a row."""
        return [*(self.site or self.horizontal), *filter(None, [self.depth, self.parameter])]

    @property
    def used(self) -> list[str]:
        return [*self.keys, *self.places.values(), *self.constants, *self.values]


class _Search:
    """Gives out the roles one by one. Each looks only at the columns that are still free."""

    def __init__(self, table: Table, clock: Clock | None, given: Given, values: Sequence[str]) -> None:
        self.table, self.clock, self.given, self.groups = table, clock, given, table.groups
        first = {role: columns[0] for role, columns in given.items() if columns}
        places = {kind: first[kind] for kind in PLACES if kind in first}
        self.roles = Roles(given.get("site", []), places, first.get("depth"), first.get("parameter"), [], list(values))
        self.times = clock.groups if clock else Groups.one(len(table))
        if table.shapes is not None:  # files with different columns may well repeat each other's rows
            self.times &= table.shapes.groups
        self.others = [c for c in table.columns if not (clock and (c in clock.columns or speaks_of_time(table, c)))]
        self._counts: dict[frozenset[str], int] = {}
        self.numeric = {column for column in self.others if table.is_numeric(column)}

    @property
    def free(self) -> list[str]:
        used = set(self.roles.used)
        return [column for column in self.others if column not in used]

    def identified(self, *more: str) -> int:
        """How many rows the time, the keys so far and these columns tell apart."""
        columns = frozenset([*self.roles.keys, *more])
        if columns not in self._counts:
            self._counts[columns] = self.groups(sorted(columns), self.times).count
        return self._counts[columns]

    def levels(self, column: str) -> int:
        return self.table.data[column].groups.count

    def is_label(self, column: str) -> bool:
        return column not in self.numeric or self.table.is_whole(column)

    def spares_a_value(self, column: str) -> bool:
        used = {column, *self.roles.used}
        return bool(self.roles.values) or any(other not in used for other in self.numeric)

    def varying(self, column: str, stations: Groups) -> float:
        """The share of a station's later rows that differ from its first."""
        values = self.table.numbers(column)
        differing = (abs(values - stations.first(values)[stations.codes]) > 0).sum()
        return differing / max((values == values).sum() - stations.count, 1)

    def recurs(self, column: str) -> bool:
        return column not in self.numeric or 2 * self.levels(column) <= len(self.table)

    def find_parameter(self) -> None:
        named = [c for c in self.free if hints.is_parameter(c) and self.is_label(c) and self.spares_a_value(c)]
        named = [c for c in named if self.levels(c) > 1 and self.recurs(c)]
        self.roles.parameter = max(named, key=lambda c: (self.levels(c), c not in self.numeric), default=None)

    def find_named_site(self) -> None:
        rows, known, timed, scores = len(self.table), self.identified(), self.times.count > 1, {}
        for column in [c for c in self.free if hints.station_rank(c) and self.table.sample(c)]:
            rank, told, label = hints.station_rank(column), self.identified(column), self.is_label(column)
            needed_as_value = column in self.numeric and not self.spares_a_value(column)
            numbers_the_rows = rank < 3 and timed and (self.levels(column) == rows or not self.recurs(column))
            signs = (rank > 1) + label + (told >= _LEAST_GAIN * known)
            if signs >= 2 and not needed_as_value and not numbers_the_rows:
                scores[column] = rank == 3, rank > 1, told, rank == 3 or self.levels(column) > 1
        if not scores:
            return
        self.roles.site = [max(scores, key=scores.__getitem__)]
        # An id may be unique only within a county or a network.
        for column in reversed([c for c in self.free if hints.station_rank(c) and self.is_label(c)]):
            stations, known = self.groups(self.roles.site), self.identified()
            finer = self.groups([column], stations)
            lasting = finer.count > stations.count and (2 * finer.count <= rows or not timed)
            telling = known < rows and hints.station_rank(column) > 1 and self.identified(column) >= _LEAST_GAIN * known
            if lasting and (telling or self._placed_by(finer, stations)):
                self.roles.site = sorted([*self.roles.site, column], key=self.table.columns.index)

    def _placed_by(self, finer: Groups, stations: Groups) -> bool:
        """Whether `finer` gives fewer stations two positions."""
        place = self.groups([column for column in self.free if hints.position(column) in ("lon", "lat")])
        return (finer & place).count - finer.count < (stations & place).count - stations.count

    def find_places(self) -> None:
        kinds = {column: hints.position(column) for column in reversed(self.free) if column in self.numeric}
        named = {kind: column for column, kind in kinds.items() if kind and kind != "elev" and kind not in self.given}
        flat = [named[kind] for kind in ("x", "y") if kind in named]
        if flat and not (len(flat) == 2 or {"x", "y"} & set(self.roles.places)):
            placing = False  # a lone x or y is more likely a value
        elif self.roles.site:
            placing = all(self.varying(column, self.groups(self.roles.site)) < 0.5 for column in flat)
        else:
            placing = not self.clock or self.identified(*flat) > self.identified() or self.groups(flat).count == 1
        found = self.roles.places | {kind: column for kind, column in named.items() if placing or column not in flat}
        self.roles.places = {kind: found[kind] for kind in PLACES if kind in found}

    def find_heights(self) -> None:
        """A height tells a station's rows apart, or is the station's own, or is measured."""
        for column in [c for c in self.free if hints.position(c) == "elev" and c in self.numeric]:
            if not self.spares_a_value(column) or not self.table.sample(column):
                continue
            stations = self.groups(self.roles.site or self.roles.horizontal)
            if not self.roles.depth and "depth" not in self.given and self.is_axis(column, 0.1):
                self.roles.depth = column
            elif "elev" not in self.roles.places and "elev" not in self.given and self.roles.keys:
                share, moving = self.varying(column, stations), hints.quantity(column)
                if share == 0 or (share < 0.5 and not moving):
                    self.roles.places["elev"] = column

    def is_axis(self, column: str, fullness: float) -> bool:
        """Whether it tells many rows apart, with values that recur enough to fill this share of a grid."""
        known = self.identified()
        if known == len(self.table):
            return False
        told = self.identified(column)
        recurs = known == 1 or told > self.levels(column)
        return told >= _LEAST_GAIN * known and recurs and told >= fullness * known * self.levels(column)

    def find_unnamed_key(self) -> None:
        """A column with no telling name, which the rows need all the same."""
        free = [c for c in self.free if not hints.is_flag(c) and not hints.is_unit(c) and self.spares_a_value(c)]
        found = [c for c in free if c not in self.numeric and self.is_axis(c, 0)]
        found = [c for c in found if c != FILE] or found
        found = found or [c for c in free if self.is_label(c) and self.times.count > 1 and self.is_axis(c, 0.6)]
        placed = bool(self.roles.site or self.roles.horizontal) or "site" in self.given
        if not found:
            self.roles.site = self.roles.site if placed else self._jittered(free)
            return
        best = max(found, key=self.identified)
        tied = [c for c in found if self.identified(c) == self.identified(best)]
        rivals = [c for c in tied if self.groups([c, best]).count > min(self.levels(c), self.levels(best))]
        units = [self.table.data[column].groups for column in self.free if hints.is_unit(column)]
        measures = any(unit.count > 1 and not unit.splits(self.table.data[best].groups) for unit in units)
        labels = self.table.data[best].as_text.cells[:50]
        quantities = 2 * sum(map(bool, map(hints.quantity, labels))) > len(labels) > 1 and max(map(len, labels)) > 1
        if (measures or quantities) and not self.roles.parameter and "parameter" not in self.given:
            self.roles.parameter = best
            self.find_unnamed_key()
        elif not placed and rivals:
            raise ValueError(f"Either {best} or {rivals[0]} could be the station. Choose with site= (--site).")
        elif not placed:
            self.roles.site = [best]
            self.find_unnamed_key()

    def _jittered(self, columns: Sequence[str]) -> list[str]:
        """Stations whose clocks differ a little share no time, until their times are rounded."""
        if not self.clock or fill_a_lattice(self.clock.distinct):
            return []
        for column in (c for c in columns if c not in self.numeric and 1 < self.levels(c) <= len(self.table) / 4):
            rounded = without_jitter(self.clock.times, self.table.data[column].groups.codes)
            if rounded and _LEAST_GAIN * Groups.of(rounded[0]).count <= self.times.count:
                return [column]
        return []

    def find_values(self) -> None:
        numeric = [c for c in self.free if c in self.numeric and not c.startswith(UNNAMED) and not self._counts_rows(c)]
        if self.roles.keys or self.table.agency:
            codes = {c for c in numeric if (hints.station_rank(c) or hints.is_parameter(c)) and self.is_label(c)}
            numeric = [c for c in numeric if c not in codes] or numeric
            numeric = [c for c in numeric if not hints.is_flag(c) or self.table.sample(c)]
        stations = self.groups(self.roles.site)
        if 1 < stations.count <= len(self.table) / 3:
            self.roles.constants = [column for column in numeric if self._describes(column, stations)]
            self.roles.constants = self.roles.constants if len(self.roles.constants) < len(numeric) else []
        constant = set(self.roles.constants)
        numeric = [column for column in numeric if column not in constant]
        self.roles.values = [c for c in numeric if hints.is_value(c) and self.roles.parameter] or numeric

    def _describes(self, column: str, stations: Groups) -> bool:
        if hints.quantity(column) or hints.is_value(column):
            return False
        values = self.table.numbers(column)
        return not numpy.isnan(values).any() and numpy.ptp(values) > 0 and not self.varying(column, stations)

    def _counts_rows(self, column: str) -> bool:
        if not hints.is_counter(column) or not self.table.is_whole(column) or not self.spares_a_value(column):
            return False
        steps = numpy.diff(self.table.numbers(column))
        return self.table.agency == "TOA5" or (len(steps) > 1 and bool((steps == 1).all()))


def find_roles(table: Table, clock: Clock | None, given: Given, values: Sequence[str]) -> Roles:
    """The roles that were not `given`. Without `values`, all other numeric columns are."""
    search = _Search(table, clock, given, values)
    if "parameter" not in given:
        search.find_parameter()
    if "site" not in given:
        search.find_named_site()
    search.find_places()
    search.find_heights()
    search.find_unnamed_key()
    if not values:
        search.find_values()
    return search.roles


def are_variables(table: Table, columns: Sequence[str]) -> bool:
    """Whether the columns of a table without stations are different quantities, rather than one at several places."""
    units = {table.units.get(column) or hints.unit(column) for column in columns} - {None}
    quantities = [hints.quantity(column) if len(column) > 1 else None for column in columns]
    if table.agency:
        return True
    if len({re.sub(r"\d+", "", column.lower()) for column in columns}) == 1 and len(set(quantities)) == 1:
        return False
    named = 2 * sum(map(bool, quantities)) >= len(columns)
    stated = named or any(table.units.values()) or len(units) > 2
    return (named and len(set(quantities)) > 1) or (len(units) > 1 and stated)


def how_columns_differ(columns: Sequence[str], values: Sequence[Any]) -> str | None:
    """What speaks against these being one quantity at several stations, if anything."""
    if len(units := {unit for unit in map(hints.unit, columns) if unit and hints.UNITS.fullmatch(unit)}) > 1:
        return f"their units ({', '.join(sorted(units))})"
    numbered = len({re.sub(r"\d+", "", column) for column in columns}) == 1
    spreads = [numpy.nanstd(column) for column in values if not numbered and (column == column).sum() > 2]
    return "scale a hundredfold" if len(spreads) > 1 and max(spreads) > 100 * min(spreads) > 0 else None
