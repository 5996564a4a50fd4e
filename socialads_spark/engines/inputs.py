"""Opening an input table on either engine, down to the rows and columns that count."""

import math
import shlex
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.progress import Progress, counted
from socialads_spark.sources.columns.asides import asides_among, is_aside, partner
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import UNITS, TableSchema
from socialads_spark.sources.columns.words import unit_in
from socialads_spark.sources.parts import Part, Source, derived, is_in_memory
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.rows.markers import Census, Marker, markers_for
from socialads_spark.sources.rows.where import Where
from socialads_spark.sources.times.clocks import date_and_clock, with_joined

Censuses = dict[tuple[str, Marker], Census]  # by the aside's name, and the marker


def open_input(
    engine: Engine, schema: TableSchema, table: Any, progress: Progress, since: float = -math.inf
) -> Source:
    """Open the rows that `--where` keeps, and refuse a table that marks some of them as dead."""
    with naming(schema.name):
        reading = replace(reading_of(engine, schema), since=since)
        source = open_rows(engine, reading, table, progress)
        check_markers(engine, reading, source)
        source = without_asides(source, schema)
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


@contextmanager
def naming(table: str) -> Iterator[None]:
    """Name the table in an error, as one about a path or a condition does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{table}: {str(error).removeprefix(f'{table}: ')}") from None


def reading_of(engine: Engine, schema: TableSchema) -> Reading:
    settings = engine.settings
    where = Where(settings.conditions(schema.name))
    return Reading(schema, settings.columns, settings.encoding, settings.decimal, where)


def open_rows(engine: Engine, reading: Reading, table: Any, progress: Progress) -> Source:
    """Open the rows that `--where` keeps, with their asides."""
    name, where, source = reading.schema.name, reading.where, engine.open(table, reading)
    where.check_columns()
    for tally in where.tally():
        tell = progress.note if tally["kept"] or not tally["of"] else progress.warn
        tell(
            f'{name}: --where "{tally["condition"]}" kept {tally["kept"]:,} of the '
            f"{counted(int(tally['of']), 'row')} that it saw."
        )
    about = source.about | {"where": where.tally()} if where else source.about
    return replace(
        source,
        about=about,
        is_meant=where.is_just_true,
        names=reading.found,
        others=[*reading.others],
    )


@dataclass(frozen=True)
class _TakeCensus:
    part: Part
    wanted: Sequence[tuple[str, Marker]]
    result_bytes: int = 0

    def __call__(self) -> Censuses:
        censuses = {(name, marker): Census(marker) for name, marker in self.wanted}
        for batch in self.part.only({name for name, _ in self.wanted}).batches():
            for (name, _), census in censuses.items():
                # Files that were written before the column was added hold live rows.
                is_there = name in batch.column_names
                census.count(batch[name] if is_there else pa.chunked_array([pa.nulls(len(batch))]))
        return censuses


def check_markers(engine: Engine, reading: Reading, source: Source) -> None:
    table, columns = reading.schema.name, asides_among(list(source.types))
    totals = {
        (name, marker): Census(marker)
        for name, column in columns.items()
        if not reading.where.vouches_for(column)
        for marker in markers_for(table, column)
    }
    if not totals:
        return
    tasks = [_TakeCensus(part, list(totals)) for part in source.parts if part.rows]
    # Rows that the driver holds are not worth a journey to the workers.
    is_here = any(map(is_in_memory, source.parts))
    outcomes: Iterable[Censuses] = (task() for task in tasks) if is_here else engine.run(tasks)
    for censuses in outcomes:
        for key, census in censuses.items():
            totals[key].merge(census)
    refusals = []
    for (name, _), census in totals.items():
        if not (census.is_marker and census.marked_rows):
            continue
        finding = f"{table}: {census.finding(columns[name])}"
        if census.is_uniform:
            source.warnings.append(f"{finding} As all rows say so, all were read.")
            continue
        remedy = f"{table}:{census.condition(columns[name])}"
        remedy = shlex.quote(remedy) if set(remedy) & set('"$`\\!') else f'"{remedy}"'
        refusals.append(
            f"{finding} Leave them out with --where {remedy}, or say that they are meant "
            f"with --where {table}:true."
        )
    if refusals:
        raise InputError("\n".join(refusals))


def without_asides(source: Source, schema: TableSchema, but: Collection[str] = ()) -> Source:
    """Join each date to its clock, and drop what was read only to sift the rows."""
    types = {n: kind for n, kind in source.types.items() if not is_aside(n) or n in but}
    halves = {}
    for name in schema.names_of("time"):
        if partner(name) in source.types:
            pair = {name, partner(name)}
            batches = (batch for part in source.parts for batch in part.only(pair).batches())
            first = next((batch for batch in batches if pair <= set(batch.column_names)), None)
            if first and (found := date_and_clock(first, name, partner(name))):
                halves[name], types[name] = found, pa.large_string()
    if len(types) == len(source.types):
        return source
    parts = [part.only({*types, *map(partner, halves)}) for part in source.parts]
    for name, pair_names in halves.items():
        parts = [derived(part, change=partial(with_joined, name, pair_names)) for part in parts]
    return replace(source, parts=parts, types=types)
