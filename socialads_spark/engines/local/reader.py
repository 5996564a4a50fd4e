"""Input tables without Spark: files through pyarrow, and Delta tables through deltalake."""

from collections.abc import Collection
from itertools import compress
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from socialads_spark.engines.local.store import delta_schema, open_delta, query_delta, quoted
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.files.data_files import open_files
from socialads_spark.sources.files.finding import DELTA, LoggedTable
from socialads_spark.sources.files.listing import ArrowListing
from socialads_spark.sources.in_memory import library_of
from socialads_spark.sources.opening import open_table, partition_columns
from socialads_spark.sources.parts import Source, kept_rows, source_of
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.locations import Location

if TYPE_CHECKING:
    from deltalake import DeltaTable


class LocalReader(ArrowListing):
    open_files = staticmethod(open_files)

    def open_logged(self, table: LoggedTable, reading: Reading, about: dict[str, Any]) -> Source:
        if table.kind != DELTA:
            raise table.needs_spark()
        return _read(open_delta(table.root, table.version), table, reading, about)


def open_object(table: Any, reading: Reading) -> Source:
    """A table in this process. deltalake's DeltaTable is read at the version that it has loaded."""
    if library_of(table) != "deltalake" or not hasattr(table, "table_uri"):
        return open_table(table, reading)
    root = Location.parse(table.table_uri)
    return _read(table, LoggedTable(DELTA, root), reading, {"source": str(root)})


def _read(
    delta: "DeltaTable", table: LoggedTable, reading: Reading, about: dict[str, Any]
) -> Source:
    schema = delta_schema(delta)
    wanted = partition_columns(table, schema.names).items()
    tests = [_is_among(schema.field(name), {value}) for name, value in wanted]
    present = column_paths(schema)
    columns = reading.match(present)
    if (time := columns.get("time")) in schema.names and (
        days := reading.needless(schema.field(time).type)
    ):
        column = quoted(str(time))  # deltalake skips files by their least and greatest times
        tests.append(f"({column} IS NULL OR {column} < '{days[0]}' OR {column} >= '{days[1]}')")
    where = " AND ".join([*tests, *_partition_tests(delta, schema, reading)]) or "true"
    rows = query_delta(delta, table.root, roots_of(columns.values(), present), where)
    about = about | {"delta_version": delta.version()}
    return kept_rows(source_of(reading.schema.name, [picked(rows, columns)], about), reading.where)


def _partition_tests(delta: "DeltaTable", schema: pa.Schema, reading: Reading) -> list[str]:
    """Return SQL by which deltalake skips the partitions that the conditions rule out."""
    names = reading.where.columns_among(delta.metadata().partition_columns)
    partitions = delta.partitions() if names else []
    types = {name: schema.field(name).type for name in names}
    if (is_open := reading.where.may_keep(partitions, types)).all():
        return []
    kept = list(compress(partitions, is_open))
    return [
        _is_among(schema.field(name), values)
        for name in names
        if (values := {each[name] for each in kept}) != {each[name] for each in partitions}
        and not pa.types.is_timestamp(types[name])
    ]


def _is_among(column: pa.Field, values: Collection[str | None]) -> str:
    literals = ["'{}'".format(value.replace("'", "''")) for value in values if value is not None]
    if pa.types.is_boolean(column.type):
        literals = [f"CAST({literal} AS BOOLEAN)" for literal in literals]
    tests = [f"{quoted(column.name)} IN ({', '.join(sorted(literals))})"] * bool(literals)
    tests += [f"{quoted(column.name)} IS NULL"] * (None in values)
    return f"({' OR '.join(tests) or 'false'})"
