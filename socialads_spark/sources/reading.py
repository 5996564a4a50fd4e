"""What is wanted of one input table, and which of its columns that takes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import chain

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns import schemas
from socialads_spark.sources.columns.extras import extra, extras_among, partner
from socialads_spark.sources.columns.schemas import TableSchema, plain_name
from socialads_spark.sources.rows.kinds import is_harmless, take_census
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.clocks import partner_among
from socialads_spark.sources.times.parsing import DAY

SAMPLE_ROWS = 200  # the first of a table, which show the columns that have many values
_FIRST_REAL_TIME = 978_307_200  # of 2001; earlier times are of unset clocks, and their rows count


@dataclass(frozen=True)
class Reading:
    """Which table is wanted, which of its rows, and how its files are to be read."""

    schema: TableSchema
    renamed: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    where: Where = field(default_factory=Where)
    since: float = -math.inf  # rows with an earlier `time` are of no use, and may be left out
    thin: Callable[[pa.Table], pa.Table] | None = None  # drops more such rows, of any batch
    # What the parts have shown so far: our names with theirs, and all their other plain columns.
    found: dict[str, str] = field(default_factory=dict)
    others: dict[str, None] = field(default_factory=dict)

    def match(self, present: Sequence[str]) -> dict[str, str]:
        """Map our column names, and those of the extras, to the table's own names or paths."""
        places = schemas.match_columns(self.schema, present, self.renamed)
        found = {name: present[at] for name, at in places.items()}
        return found | self.extras(present, found, found.values())

    def extras(
        self, present: Sequence[str], found: Mapping[str, str], named: Iterable[str] = ()
    ) -> dict[str, str]:
        """Choose the columns that a condition names, and those that may bear on the rows."""
        counts, wanted = Counter(present), self.where.columns_among(present)
        if twins := [name for name in (*wanted, *named) if counts[name] > 1]:
            raise InputError(f"several columns are named `{twins[0]}`. Rename them.")
        taken = {*found.values(), *(path.rpartition(".")[0] for path in present)}
        others = [path for path in present if counts[path] == 1 and path not in taken]
        self.found.update({name: path for name, path in found.items() if path in counts})
        self.others.update(dict.fromkeys(others))
        # Any column of the ads may be a term. Elsewhere, one with a name of ours needs no check.
        whole = (each for each in schemas.SCHEMAS if each.name == self.schema.name != "ads")
        names = (schemas.names_for(each, c, self.renamed) for each in whole for c in each.columns)
        ours = {plain_name(name) for name in chain(*names)} - {"type"}
        wanted += [path for path in others if plain_name(path) not in ours]
        extras = {
            extra(path): path for path in (*wanted, found.get("type", "type")) if path in counts
        }
        for name in self.schema.names_of("time"):
            if name in found and (other := partner_among(found[name], others)):
                extras[partner(name)] = other
                self.others.pop(other, None)
        return extras

    def idle(self, sample: pa.Table) -> list[str]:
        """Return the extras that the first rows show to be not worth reading."""
        name = self.schema.name
        return [
            coded
            for coded, path in extras_among(sample.column_names).items()
            if name != "ads" and not self.where.columns_among([path])
            if is_harmless(name, path, take_census(name, path, sample[coded]))
        ]

    def skipped_days(self, schema: pa.Schema) -> tuple[date, date] | None:
        """Return the days between which a typed `time` is too early to matter, in any zone."""
        kind = schema.field("time").type if "time" in schema.names else pa.null()
        is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
        if not is_time or self.since < _FIRST_REAL_TIME + 2 * DAY:
            return None
        return date(2001, 1, 1), date(1970, 1, 1) + timedelta(seconds=self.since - DAY)
