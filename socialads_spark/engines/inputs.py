"""Opening an input table on either engine, down to the rows and columns that count."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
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
from socialads_spark.sources.parts import Change, Part, Source, count_rows, first_rows, is_in_memory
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
    source.types["billed_amount"] = pa.float64()
    return source.changed(partial(_divided, UNITS[unit]))


def _divided(divisor: int, rows: pa.Table) -> pa.Table:
    checked, name = Checked("log", rows, Faults()), "billed_amount"
    if checked.has(name):
        checked.put(name, checked.numbers_or(name, math.nan, math.inf, signed=True) / divisor)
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
    if where:
        source.about["where"] = where.tally()
    return replace(
        source, is_meant=where.is_just_true, names=reading.found, others=[*reading.others]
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


def _take_censuses(table: str, part: Part, extras: dict[str, str]) -> dict[str, Census]:
    censuses = {path: Census() for path in extras.values()}
    for batch in part.only(extras).batches():
        for name, path in extras.items():
            if name not in batch.column_names:  # in a file from before it was added
                censuses[path][None] += len(batch)
            elif not is_harmless(table, path, censuses[path]):
                censuses[path] += take_census(table, path, batch[name])
    return censuses


def check_kinds(engine: Engine, reading: Reading, source: Source) -> None:
    """Refuse a table with an unread column that may say which of its rows do not count."""
    table, extras = reading.schema.name, extras_among(source.types)
    columns = {name: path for name, path in extras.items() if not reading.where.vouches_for(path)}
    parts = [part for part in source.parts if part.rows and columns]
    tasks = [partial(_take_censuses, table, part, columns) for part in parts]
    totals: dict[str, Census] = defaultdict(Census)
    # Rows that the driver holds are counted there, which is quicker than sending them.
    is_here = any(map(is_in_memory, source.parts))
    for censuses in (task() for task in tasks) if is_here else engine.run(tasks):
        for path, census in censuses.items():
            totals[path].update(census)
    refuse_kinds(table, totals)


def without_extras(source: Source, schema: TableSchema, but: Collection[str] = ()) -> Source:
    """Join each date to its clock, and drop what was read only to judge the rows."""
    kept = {name for name in source.types if not is_extra(name) or name in but}
    halves = {}
    for name in schema.names_of("time"):
        if (pair := {name, partner(name)}) <= source.types.keys():
            samples = (first_rows(p, SAMPLE_ROWS) for p in source.only(pair).parts if p.rows)
            first = next((rows for rows in samples if pair <= set(rows.column_names)), None)
            if first and (found := date_and_clock(first, name, partner(name))):
                halves[name] = found
    source = source.only({*kept, *map(partner, halves)})
    for name, found in halves.items():
        source = source.changed(partial(with_joined, name, found))
        source.types[name] = pa.large_string()
        del source.types[partner(name)]
    return source
