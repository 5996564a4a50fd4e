"""What is wanted of one input table, and which of its columns that takes."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import chain

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.asides import aside, asides_among, partner
from socialads_spark.sources.columns.schemas import (
    SCHEMAS,
    TableSchema,
    match_columns,
    names_for,
    plain_name,
)
from socialads_spark.sources.limits import check_columns
from socialads_spark.sources.rows.kinds import is_harmless, take_census
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.clocks import partner_among
from socialads_spark.sources.times.parsing import DAY

SAMPLE_ROWS = 200  # the first of a table, which show the columns that have many values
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
    # What the parts have shown so far: our names with theirs, and all their other plain columns.
    found: dict[str, str] = field(default_factory=dict)
    others: dict[str, None] = field(default_factory=dict)

    def match(self, present: Sequence[str]) -> dict[str, str]:
        """Map our column names, and those of the asides, to the table's own names or paths."""
        check_columns(len(present))
        places = match_columns(self.schema, present, self.renamed)
        found = {name: present[at] for name, at in places.items()}
        self._refuse_twins(list(found.values()), present)
        return found | self.asides(present, found)

    def asides(self, present: Sequence[str], found: Mapping[str, str]) -> dict[str, str]:
        """Choose the columns that a condition names, and those that may bear on the rows."""
        self._refuse_twins(named := self.where.columns_among(present), present)
        counts = Counter(present)
        objects = {path.rpartition(".")[0] for path in present}
        others = [p for p in present if counts[p] == 1 and p not in {*objects, *found.values()}]
        self.found.update({name: path for name, path in found.items() if path in counts})
        self.others.update(dict.fromkeys(others))
        wanted = others  # of the ads, any may be a term, or a column to group them by
        if self.schema.name != "ads":
            whole = next((each for each in SCHEMAS if each.name == self.schema.name), self.schema)
            names = (names_for(whole, c, self.renamed) for c in whole.columns if c.name != "type")
            ours = set(map(plain_name, chain(*names)))
            wanted = [path for path in present if path == found.get("type")]
            wanted += [path for path in others if plain_name(path) not in ours]
        asides = {aside(path): path for path in (*named, *wanted)}
        for name in self.schema.names_of("time"):
            if name in found and (other := partner_among(found[name], others)):
                asides[partner(name)] = other
                self.others.pop(other, None)
        return asides

    def idle(self, sample: pa.Table) -> list[str]:
        """Return the asides that the first rows show to be not worth reading."""
        name = self.schema.name
        return [
            coded
            for coded, path in asides_among(sample.column_names).items()
            if name != "ads" and not self.where.columns_among([path])
            if is_harmless(name, path, take_census(name, path, sample[coded]))
        ]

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
