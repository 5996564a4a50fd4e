"""Opening the data files of one table. Parquet and ORC are left for the workers to read."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from socialads_spark.errors import InputError
from socialads_spark.sources import parts
from socialads_spark.sources.columns.checks import naming, plain_integers
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.files import formats
from socialads_spark.sources.files.finding import File
from socialads_spark.sources.files.folder_columns import FolderColumns
from socialads_spark.sources.limits import check_text_size
from socialads_spark.sources.parts import (
    FilePart,
    Source,
    join_sources,
    table_source,
    with_constants,
)
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text.reader import TextParts

_GROUPED = r"^\d{1,3}([.,\pZ]\d{3})+$"


def open_files(files: Sequence[File], reading: Reading) -> Source:
    kinds, size = {}, 0
    for file in files:
        with file.location.open() as stream:
            kind = formats.format_of(stream.read(formats.HEAD_BYTES), file.name)
            if kind or stream.size():  # an empty file is a marker, or a part with no rows
                kinds[file] = kind
            size += 0 if kind == formats.ARROW else stream.size()
    if kind := columnar_format(kinds):
        folders = FolderColumns(list(kinds), reading)
        sources = [_open_columnar(file, kind, folders) for file in kinds]
        return reading.where.applied(join_sources(sources))
    check_text_size(reading.schema.name, size)
    return open_contents(files, map(_content, files), reading)


def columnar_format(kinds: dict[File, str | None]) -> str | None:
    """Return Parquet or ORC, if that is what all the files are."""
    kind = next((kind for kind in kinds.values() if kind in (formats.PARQUET, formats.ORC)), None)
    if kind and (other := next((file for file in kinds if kinds[file] != kind), None)):
        raise InputError(
            f"{other.root} holds {kind} files and others, such as {other.name}. Keep one table "
            f"in the folder, or name its files by a pattern such as *.{kind.lower()}."
        )
    return kind


def open_contents(files: Sequence[File], contents: Iterable[bytes], reading: Reading) -> Source:
    """Open files that are read whole, in this process: text, workbooks, JSON and Arrow."""
    folders, texts = FolderColumns(files, reading), TextParts()
    tables, ad_ids = list[pa.Table](), []
    for file, data in zip(files, contents, strict=True):
        # Spark writes no rows of JSON as an empty part. Another empty file may be a failed copy.
        is_part = file.name.rpartition("/")[2].startswith("part-")
        may_be_empty = is_part or bool(tables) or file != files[-1]
        extras = folders.extras(file)
        rows = texts.read(data, folders.reading_of(file), file.name, extras, may_be_empty)
        if rows is not None:
            ad_id, constants = folders.values(file, rows.column_names)
            tables.append(with_constants(rows, constants))
            ad_ids.append(ad_id)
    if not tables:
        return empty_source(reading)
    if reading.schema.name == "edges" and not texts.is_typed:
        tables = _with_integer_ids(tables, reading.where.is_just_true)
    source = join_sources(list(map(table_source, tables, ad_ids)))
    return replace(source, is_typed=texts.is_typed, symmetric=texts.symmetric)


def empty_source(reading: Reading) -> Source:
    """Return a table with no rows, for a result that was written without even its columns."""
    numbers = reading.schema.names_of("money", "count", "chance")
    names = [column.name for column in reading.schema.columns]
    schema = pa.schema((name, pa.float64() if name in numbers else pa.string()) for name in names)
    return replace(table_source(schema.empty_table()), is_typed=False)


def _content(file: File) -> bytes:
    with file.location.open() as stream:
        return bytes(stream.read())


def _open_columnar(file: File, kind: str, folders: FolderColumns) -> Source:
    with file.location.open() as stream, naming(str(file.location)):
        try:
            stored = (parts.open_parquet if kind == formats.PARQUET else parts.open_orc)(stream)
        except (pa.ArrowException, OSError) as error:
            raise formats.broken(kind, file.location.redact(str(error))) from None
    parquet = stored if kind == formats.PARQUET else None
    schema, reading = stored.schema_arrow if parquet else stored.schema, folders.reading_of(file)
    extras, present = folders.extras(file), column_paths(schema)
    columns = {ours: path for ours, path in reading.match(present).items() if ours not in extras}
    used = pa.schema(map(schema.field, roots_of(columns.values(), present)))
    empty = picked(parts.with_instants(used.empty_table(), parquet), columns)
    ad_id, constants = folders.values(file, list(columns))
    constants |= extras
    runs: Iterable[tuple[int, Any]] = [] if parquet else [(stored.nrows, None)]
    if parquet:
        groups = range(parquet.num_row_groups)
        days = reading.skipped_days(empty.schema)
        skipped = row_groups_between(parquet.metadata, columns["time"], days) if days else set()
        runs = _runs_of_groups(parquet.metadata, [n for n in groups if n not in skipped])
    found = [FilePart(file.location, columns, rows, ad_id, run, constants) for rows, run in runs]
    return Source.of(found, with_constants(empty, constants).schema, ad_id)


def _runs_of_groups(file: pq.FileMetaData, groups: list[int]) -> Iterator[tuple[int, Any]]:
    """Yield runs of row groups with their number of rows, so that many tasks can read one file."""
    run, rows = list[int](), 0
    for group in groups:
        size = file.row_group(group).num_rows
        if rows and rows + size > parts.SPLIT_ROWS:
            yield rows, tuple(run)
            run, rows = [], 0
        run.append(group)
        rows += size
    yield rows, tuple(run)


def row_groups_between(file: pq.FileMetaData, path: str, days: tuple[date, date]) -> set[int]:
    """Return the row groups whose statistics put all of a column between two days."""
    place = [file.schema.column(k).path for k in range(file.num_columns)].index(path)
    unit = json.loads(file.schema.column(place).logical_type.to_json()).get("timeUnit")
    ticks = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}.get(unit, 1 / 86_400)
    first, end = ((day - date(1970, 1, 1)).days * 86_400 * ticks for day in days)
    found = (file.row_group(group).column(place).statistics for group in range(file.num_row_groups))
    return {
        group
        for group, known in enumerate(found)
        if known and known.has_min_max and known.has_null_count and not known.null_count
        if isinstance(known.min_raw, int) and first <= known.min_raw and known.max_raw < end
    }


def _with_integer_ids(tables: list[pa.Table], is_meant: bool) -> list[pa.Table]:
    """Integers only if every id reads back as it was typed: 007 makes them all text."""
    converted = []
    for table in tables:
        for name in ("src", "dst"):
            if (integers := plain_integers(ids := table[name])) is None:
                # A few words among whole numbers are likelier a note than users, as is `1,000`.
                odd = ids.filter(pc.invert(pc.ascii_is_decimal(pc.ascii_ltrim(ids, "-"))))
                is_grouped = pc.all(pc.match_substring_regex(odd[:99], _GROUPED)).as_py()
                if not is_meant and (is_grouped or 0 < len(odd) <= min(3, len(ids) // 4)):
                    raise InputError(
                        f"`{name}` holds whole numbers but for {odd[:3].to_pylist()}. Mend or "
                        "delete those rows; or, if they are users, set --where edges:true."
                    )
                return tables
            table = table.set_column(table.column_names.index(name), name, integers)
        converted.append(table)
    return converted
