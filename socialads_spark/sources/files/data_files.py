"""Opening the data files of one table. Parquet and ORC are left for the workers to read."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import naming, plain_integers
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.files import formats
from socialads_spark.sources.files.finding import File
from socialads_spark.sources.files.folder_columns import FolderColumns
from socialads_spark.sources.limits import check_text_size
from socialads_spark.sources.parts import (
    FilePart,
    Source,
    column_types,
    cut_row_groups,
    field_metadata,
    join_sources,
    kept_rows,
    open_parquet,
    row_groups_between,
    source_of,
    with_constants,
    with_instants,
)
from socialads_spark.sources.reading import Reading

COLUMNAR = (formats.PARQUET, formats.ORC)


def open_files(files: Sequence[File], reading: Reading, about: dict[str, Any]) -> Source:
    kinds, size = {}, 0
    for file in files:
        with _opened(file) as stream:
            kind = formats.format_of(stream.read(formats.HEAD_BYTES), file.name)
            if kind or stream.size():  # an empty file is a marker, or a part with no rows
                kinds[file] = kind
            size += 0 if kind == formats.ARROW else stream.size()
    if columnar_format(kinds, about):
        return kept_rows(_open_columnar(kinds, reading, about), reading.where)
    check_text_size(reading.schema.name, size)
    return open_contents(files, _contents(files), reading, about)


def columnar_format(kinds: dict[File, str | None], about: dict[str, Any]) -> str | None:
    """Parquet or ORC, if that is what all the files are."""
    kind = next((kind for kind in kinds.values() if kind in COLUMNAR), None)
    if kind and (other := next((file for file in kinds if kinds[file] != kind), None)):
        raise InputError(
            f"{about['source']} holds {kind} files and others, such as {other.name}. Keep one "
            f"table in the folder, or name its files by a pattern such as *.{kind.lower()}."
        )
    return kind


def open_contents(
    files: Sequence[File], contents: Iterable[bytes], reading: Reading, about: dict[str, Any]
) -> Source:
    """Files that are read whole, in this process: text, workbooks, JSON and Arrow."""
    from socialads_spark.sources.text import TextParts

    folders, texts = FolderColumns(files, reading), TextParts()
    tables: list[pa.Table] = []
    ad_ids = []
    for file, data in zip(files, contents, strict=True):
        # Spark writes no rows of JSON as an empty part. Another empty file may be a failed copy.
        is_part = file.name.rpartition("/")[2].startswith("part-")
        is_last_chance = not tables and file == files[-1] and not is_part
        rows = texts.read(
            data, folders.reading_of(file), file.name, not is_last_chance, folders.asides(file)
        )
        if rows is not None:
            ad_id, constants = folders.values(file, rows.column_names)
            tables.append(with_constants(rows, constants))
            ad_ids.append(ad_id)
    if not tables:
        return empty_source(reading, about)
    if reading.schema.name == "edges" and not texts.is_typed:
        tables = _with_integer_ids(tables, reading.where.is_just_true)
    source = source_of(reading.schema.name, tables, about, ad_ids)
    return replace(source, is_typed=texts.is_typed, symmetric=texts.symmetric)


def empty_source(reading: Reading, about: dict[str, Any]) -> Source:
    """Return a table with no rows, for a result that was written without even its columns."""
    reading.where.assume_columns()
    numbers = reading.schema.names_of("money", "count", "chance")
    names = [column.name for column in reading.schema.columns]
    schema = pa.schema((name, pa.float64() if name in numbers else pa.string()) for name in names)
    return replace(source_of(reading.schema.name, [schema.empty_table()], about), is_typed=False)


def _opened(file: File) -> pa.NativeFile:
    filesystem, path = file.location.filesystem()
    return filesystem.open_input_file(path)


def _contents(files: Sequence[File]) -> Iterator[bytes]:
    for file in files:
        with _opened(file) as stream:
            yield stream.read()


def _open_columnar(kinds: dict[File, Any], reading: Reading, about: dict[str, Any]) -> Source:
    name, folders, sources = reading.schema.name, FolderColumns(list(kinds), reading), []
    for file, kind in kinds.items():
        schema, stored = _describe(file, kind)
        asides = folders.asides(file)
        present = column_paths(schema)
        columns = folders.reading_of(file).match(present)
        columns = {ours: path for ours, path in columns.items() if ours not in asides}
        used = pa.schema(map(schema.field, roots_of(columns.values(), present)))
        empty = picked(used.empty_table(), columns)
        ad_id, constants = folders.values(file, list(columns))
        constants |= asides
        days = reading.needless(column_types(empty.schema).get("time"))
        cuts: list[tuple[int, Any]] = [(stored, None)]
        if kind == formats.PARQUET:
            left_out = row_groups_between(stored, columns["time"], days) if days else ()
            cuts = list(cut_row_groups(stored, left_out))
        parts = [
            FilePart(file.location, columns, n, ad_id, groups, constants) for n, groups in cuts
        ]
        types = column_types(with_constants(empty, constants).schema, ad_id)
        sources.append(Source(list(parts), types, about, metadata=field_metadata(empty.schema)))
    return join_sources(name, sources, about)


def _describe(file: File, kind: str) -> tuple[pa.Schema, Any]:
    """The file's columns, and its metadata or, of an ORC file, its number of rows."""
    with _opened(file) as stream, naming(str(file.location)):
        try:
            if kind == formats.PARQUET:
                parquet = open_parquet(stream)
                schema = with_instants(parquet.schema_arrow.empty_table(), parquet).schema
                return schema, parquet.metadata
            from pyarrow.orc import ORCFile

            orc = ORCFile(stream)
            return with_instants(orc.schema.empty_table()).schema, orc.nrows
        except (pa.ArrowException, OSError) as error:
            reason = file.location.redact(str(error))
            raise formats.broken(kind, reason) from None


def _with_integer_ids(tables: list[pa.Table], is_meant: bool) -> list[pa.Table]:
    """Integers only if every id reads back as it was typed: 007 makes them all text."""
    converted = []
    for table in tables:
        for name in ("src", "dst"):
            if (integers := plain_integers(table[name])) is None:
                if not is_meant:
                    _refuse_strays(name, table[name])
                return tables
            table = table.set_column(table.column_names.index(name), name, integers)
        converted.append(table)
    return converted


def _refuse_strays(name: str, ids: pa.ChunkedArray) -> None:
    """A few words among whole numbers are likelier a note or a formatted number than users."""
    odd = ids.filter(pc.invert(pc.ascii_is_decimal(pc.ascii_ltrim(ids, "-"))))
    is_grouped = pc.all(pc.match_substring_regex(odd[:99], r"^\d{1,3}([.,\pZ]\d{3})+$")).as_py()
    if is_grouped or 0 < len(odd) <= min(3, len(ids) // 4):
        raise InputError(
            f"`{name}` holds whole numbers but for {odd[:3].to_pylist()}. Mend or delete those "
            "rows. If they are users, give --where edges:true."
        )
