"""Opening an input table on either engine, down to the rows and columns that count."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.engines.base import Engine
from socialads_spark.progress import Progress, counted, private
from socialads_spark.sources.columns.checks import (
    Checked,
    Faults,
    as_text,
    decoded,
    is_text,
    naming,
)
from socialads_spark.sources.columns.extras import extras_among, is_extra, partner
from socialads_spark.sources.columns.schemas import UNITS, TableSchema
from socialads_spark.sources.columns.words import unit_in
from socialads_spark.sources.limits import LONGEST_ID, MOST_SHEET_BYTES, check_limit, check_rows
from socialads_spark.sources.parts import (
    Change,
    Part,
    Source,
    count_rows,
    derived,
    first_rows,
    is_in_memory,
)
from socialads_spark.sources.reading import SAMPLE_ROWS, Reading
from socialads_spark.sources.rows.kinds import Census, is_harmless, refuse_kinds, take_census
from socialads_spark.sources.rows.undirected import obeying_type
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.clocks import date_and_clock, with_joined


def open_input(
    engine: Engine,
    schema: TableSchema,
    table: Any,
    progress: Progress,
    since: float = -math.inf,
    thin: Change | None = None,
) -> Source:
    """Open the rows that `--where` keeps, and refuse a table in which some may not count."""
    with naming(schema.name):
        reading = replace(reading_of(engine, schema), since=since, thin=thin)
        source = open_rows(engine, reading, table, progress)
        check_kinds(engine, reading, source)
        source = obeying_type(without_extras(source, schema))
    if "billed_amount" not in source.names:
        return source
    unit = unit_in(source.names["billed_amount"]) or engine.settings.sheet.get("amounts", "units")
    if unit == "units":
        return source
    parts = [derived(part, change=partial(_divided, UNITS[unit])) for part in source.parts]
    return replace(source, parts=parts, types=source.types | {"billed_amount": pa.float64()})


def _divided(divisor: int, rows: pa.Table) -> pa.Table:
    if "billed_amount" not in rows.column_names:
        return rows
    checked = Checked("log", rows, Faults())
    checked.put(
        "billed_amount", checked.numbers_or("billed_amount", math.nan, math.inf, True) / divisor
    )
    checked.faults.raise_any()
    return checked.rows


def reading_of(engine: Engine, schema: TableSchema) -> Reading:
    settings = engine.settings
    where = Where(settings.conditions(schema.name))
    return Reading(schema, settings.columns, settings.encoding, settings.decimal, where)


def open_rows(engine: Engine, reading: Reading, table: Any, progress: Progress) -> Source:
    """Open the rows that `--where` keeps, with their extras."""
    name, where, source = reading.schema.name, reading.where, engine.open(table, reading)
    where.check_columns()
    idle = _check_limits(reading, source)
    source.types = {name: kind for name, kind in source.types.items() if name not in idle}
    for tally in where.tally():
        kept = f"kept {tally['kept']:,} of the {counted(int(tally['of']), 'row')} that it saw."
        if tally["kept"] or not tally["of"]:
            progress.note(f'{name}: --where "{tally["condition"]}" {kept}')
        else:
            progress.warn(f"{name}: --where" + private(f' "{tally["condition"]}"') + f" {kept}")
    about = source.about | {"where": where.tally()} if where else source.about
    return replace(
        source,
        about=about,
        is_meant=where.is_just_true,
        names=reading.found,
        others=[*reading.others],
    )


def _check_limits(reading: Reading, source: Source) -> list[str]:
    """Refuse what is too large by its count of rows or its first ones. Return the idle extras."""
    table, rows = reading.schema.name, count_rows(source.parts)
    check_rows(table, rows)
    required = (column.name for column in reading.schema.columns if column.required)
    ids = {*required} & {*reading.schema.names_of("user", "text")}
    ids = {name for name in ids if is_text(source.types.get(name))}
    if not rows or not (ids or any(map(is_extra, source.types))):
        return []
    sample = first_rows(next(part for part in source.parts if part.rows), SAMPLE_ROWS)
    for name in ids.intersection(sample.column_names):
        longest = pc.max(pc.binary_length(as_text(sample[name]))).as_py() or 0
        check_limit(longest, LONGEST_ID, f"bytes in one `{name}`", "Give shorter ids.")
    if table == "ads":
        size = sum(decoded(column).nbytes for column in sample.columns) * rows // len(sample)
        check_limit(size, 2 * MOST_SHEET_BYTES, "bytes", "Export only the columns that are needed.")
    return reading.idle(sample)


@dataclass(frozen=True)
class _TakeCensus:
    table: str
    part: Part
    columns: dict[str, str]  # each extra's own name
    result_bytes: int = 0

    def __call__(self) -> dict[str, Census]:
        censuses = {path: Census() for path in self.columns.values()}
        for batch in self.part.only(self.columns).batches():
            for name, path in self.columns.items():
                if name not in batch.column_names:  # in a file from before it was added
                    censuses[path][None] += len(batch)
                elif not is_harmless(self.table, path, censuses[path]):
                    censuses[path] += take_census(self.table, path, batch[name])
        return censuses


def check_kinds(engine: Engine, reading: Reading, source: Source) -> None:
    """Refuse a table with an unread column that may say which of its rows do not count."""
    table, extras = reading.schema.name, extras_among(source.types)
    columns = {name: path for name, path in extras.items() if not reading.where.vouches_for(path)}
    tasks = [_TakeCensus(table, part, columns) for part in source.parts if part.rows and columns]
    totals: dict[str, Census] = defaultdict(Census)
    # Rows that the driver holds are not worth a journey to the workers.
    is_here = any(map(is_in_memory, source.parts))
    for censuses in (task() for task in tasks) if is_here else engine.run(tasks):
        for path, census in censuses.items():
            totals[path].update(census)
    refuse_kinds(table, totals)


def without_extras(source: Source, schema: TableSchema, but: Collection[str] = ()) -> Source:
    """Join each date to its clock, and drop what was read only to sift the rows."""
    types = {n: kind for n, kind in source.types.items() if not is_extra(n) or n in but}
    halves = {}
    for name in schema.names_of("time"):
        if partner(name) in source.types:
            pair = {name, partner(name)}
            batches = (
                first_rows(part.only(pair), SAMPLE_ROWS) for part in source.parts if part.rows
            )
            first = next((batch for batch in batches if pair <= set(batch.column_names)), None)
            if first and (found := date_and_clock(first, name, partner(name))):
                halves[name], types[name] = found, pa.large_string()
    parts = [part.only({*types, *map(partner, halves)}) for part in source.parts]
    for name, pair_names in halves.items():
        parts = [derived(part, change=partial(with_joined, name, pair_names)) for part in parts]
    return replace(source, parts=parts, types=types)
