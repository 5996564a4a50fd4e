"""Opening the data files of one table. Parquet and ORC are left for the workers to read."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources import parts
from socialads_spark.sources.columns.checks import naming, plain_integers
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.files import formats
from socialads_spark.sources.files.finding import File
from socialads_spark.sources.files.folder_columns import FolderColumns
from socialads_spark.sources.limits import check_text_size
from socialads_spark.sources.parts import FilePart, Source, column_types, source_of, with_constants
from socialads_spark.sources.reading import Reading

COLUMNAR = (formats.PARQUET, formats.ORC)
_GROUPED = r"^\d{1,3}([.,\pZ]\d{3})+$"


def open_files(files: Sequence[File], reading: Reading, about: dict[str, Any]) -> Source:
    kinds, size = {}, 0
    for file in files:
        with _opened(file) as stream:
            kind = formats.format_of(stream.read(formats.HEAD_BYTES), file.name)
            if kind or stream.size():  # an empty file is a marker, or a part with no rows
                kinds[file] = kind
            size += 0 if kind == formats.ARROW else stream.size()
    if columnar_format(kinds, about):
        folders = FolderColumns(list(kinds), reading)
        sources = [_open_columnar(file, kind, folders, about) for file, kind in kinds.items()]
        return parts.kept_rows(
            parts.join_sources(reading.schema.name, sources, about), reading.where
        )
    check_text_size(reading.schema.name, size)
    return open_contents(files, map(_content, files), reading, about)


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
    tables, ad_ids = list[pa.Table](), []
    for file, data in zip(files, contents, strict=True):
        # Spark writes no rows of JSON as an empty part. Another empty file may be a failed copy.
        is_part = file.name.rpartition("/")[2].startswith("part-")
        may_be_empty = is_part or bool(tables) or file != files[-1]
        rows = texts.read(
            data, folders.reading_of(file), file.name, folders.extras(file), may_be_empty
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
    numbers = reading.schema.names_of("money", "count", "chance")
    names = [column.name for column in reading.schema.columns]
    schema = pa.schema((name, pa.float64() if name in numbers else pa.string()) for name in names)
    return replace(source_of(reading.schema.name, [schema.empty_table()], about), is_typed=False)


def _opened(file: File) -> pa.NativeFile:
    filesystem, path = file.location.filesystem()
    return filesystem.open_input_file(path)


def _content(file: File) -> bytes:
    with _opened(file) as stream:
        return bytes(stream.read())


def _open_columnar(
    file: File, kind: str | None, folders: FolderColumns, about: dict[str, Any]
) -> Source:
    with _opened(file) as stream, naming(str(file.location)):
        try:
            stored = (
                parts.open_parquet(stream) if kind == formats.PARQUET else parts.open_orc(stream)
            )
        except (pa.ArrowException, OSError) as error:
            raise formats.broken(str(kind), file.location.redact(str(error))) from None
    parquet = stored if kind == formats.PARQUET else None
    schema, reading = stored.schema_arrow if parquet else stored.schema, folders.reading_of(file)
    extras, present = folders.extras(file), column_paths(schema)
    columns = {ours: path for ours, path in reading.match(present).items() if ours not in extras}
    used = pa.schema(map(schema.field, roots_of(columns.values(), present)))
    empty = picked(parts.with_instants(used.empty_table(), parquet), columns)
    ad_id, constants = folders.values(file, list(columns))
    days, constants = reading.needless(column_types(empty.schema).get("time")), constants | extras
    cuts: Iterable[tuple[int, Any]] = [] if parquet else [(stored.nrows, None)]
    if parquet:
        left_out = parts.row_groups_between(parquet.metadata, columns["time"], days) if days else ()
        cuts = parts.cut_row_groups(parquet.metadata, left_out)
    found = [FilePart(file.location, columns, n, ad_id, groups, constants) for n, groups in cuts]
    types = column_types(with_constants(empty, constants).schema, ad_id)
    return Source([*found], types, about, metadata=parts.field_metadata(empty.schema))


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
                    remedy = (
                        "Mend or delete those rows; or, if they are users, set --where edges:true."
                    )
                    raise InputError(
                        f"`{name}` holds whole numbers but for {odd[:3].to_pylist()}. {remedy}"
                    )
                return tables
            table = table.set_column(table.column_names.index(name), name, integers)
        converted.append(table)
    return converted
