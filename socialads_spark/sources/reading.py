"""What is wanted of one input table, and which of its columns that takes."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.asides import aside, partner
from socialads_spark.sources.columns.nested import steps_to
from socialads_spark.sources.columns.schemas import TableSchema, match_columns
from socialads_spark.sources.rows.markers import markers_for
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.clocks import partner_among
from socialads_spark.sources.times.parsing import DAY

_FIRST_REAL_TIME = 978_307_200  # of 2001; clocks that were never set start in 1970, 1980 or 2000


@dataclass(frozen=True)
class Reading:
    """Which table is wanted, which of its rows, and how its files are to be read."""

    schema: TableSchema
    renamed: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    where: Where = field(default_factory=Where)
    since: float = -math.inf  # rows with an earlier `time` are of no use, and may be left out
    # Chooses, of all the table's names, further ones that are wanted as asides.
    wants: Callable[[str], bool] = lambda path: False
    # What the parts have shown so far: our names with theirs, and all their other plain columns.
    found: dict[str, str] = field(default_factory=dict)
    others: dict[str, None] = field(default_factory=dict)

    def match(self, present: Sequence[str]) -> dict[str, str]:
        """Map our column names, and those of the asides, to the table's own names or paths."""
        places = match_columns(self.schema, present, self.renamed)
        found = {name: present[at] for name, at in places.items()}
        self._refuse_twins(list(found.values()), present)
        return found | self.asides(present, found)

    def asides(self, present: Sequence[str], found: Mapping[str, str]) -> dict[str, str]:
        """Choose the columns that a condition names, that mark rows, or that qualify a value."""
        self._refuse_twins(named := self.where.columns_among(present), present)
        counts = Counter(present)
        parents = {path: ".".join(steps_to(path, counts)[:-1]) for path in present}
        # Deep in some other object, a `status` says nothing about the row.
        required = (found.get(column.name) for column in self.schema.columns if column.required)
        homes = {"", *map(parents.get, filter(None, required))}
        objects = set(parents.values())
        beside = [p for p in present if parents[p] in homes and counts[p] == 1 and p not in objects]
        free = [path for path in beside if path not in found.values()]
        marking = [path for path in beside if markers_for(self.schema.name, path)]
        others = [p for p in present if counts[p] == 1 and p not in {*objects, *found.values()}]
        self.found.update({name: path for name, path in found.items() if path in counts})
        self.others.update(dict.fromkeys(others))
        wanted = [
            path for path in (*others, *found.values()) if path in counts and self.wants(path)
        ]
        asides = {aside(path): path for path in (*named, *marking, *wanted)}
        for name in self.schema.names_of("time"):
            if name in found and (other := partner_among(found[name], free)):
                asides[partner(name)] = other
                self.others.pop(other, None)
        return asides

    def needless(self, kind: pa.DataType | None) -> tuple[date, date] | None:
        """Return the days between which a `time` of this type is too early, in any zone.

        Still earlier times are unset fields, and their rows count.
        """
        is_time = kind is not None and (pa.types.is_timestamp(kind) or pa.types.is_date(kind))
        if not is_time or self.since < _FIRST_REAL_TIME + 2 * DAY:
            return None
        first, end = (
            date(1970, 1, 1) + timedelta(seconds=s) for s in (_FIRST_REAL_TIME, self.since - DAY)
        )
        return first, end

    def _refuse_twins(self, wanted: Sequence[str], present: Sequence[str]) -> None:
        if twins := [name for name in wanted if present.count(name) > 1]:
            raise InputError(
                f"{self.schema.name}: several columns are named `{twins[0]}`. Rename them."
            )
