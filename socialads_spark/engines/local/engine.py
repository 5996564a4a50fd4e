"""The embedded engine, which reads files through pyarrow and Delta tables through deltalake."""

import mmap
import tempfile
import weakref
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import IO, TYPE_CHECKING, Any

import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.engines.local.store import (
    LocalStore,
    delta_schema,
    open_delta,
    quoted,
    stream_delta,
)
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.files.finding import LoggedTable
from socialads_spark.sources.files.listing import DELTA, Listing
from socialads_spark.sources.in_memory import library_of
from socialads_spark.sources.opening import Reader
from socialads_spark.sources.parts import Source, TablePart, table_source
from socialads_spark.sources.reading import SAMPLE_ROWS, Reading
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import InMemoryTable

if TYPE_CHECKING:
    from deltalake import DeltaTable


class LocalEngine(Engine):
    name = "local"

    def open(self, table: Any, reading: Reading) -> Source:
        return LocalReader(reading, self.settings.storage_options, Listing()).open(table)

    def store(self, destination: Any) -> LocalStore:
        return LocalStore(Location.parse(destination, self.settings.storage_options))


class LocalReader(Reader):
    def open_logged(self, table: LoggedTable) -> Source:
        if table.kind != DELTA:
            raise table.needs_spark()
        return _read(open_delta(table.root, table.version), table, self.reading)

    def open_object(self, table: Any) -> Source:
        """deltalake's DeltaTable is read at the version that it has loaded."""
        if library_of(table) != "deltalake" or not hasattr(table, "table_uri"):
            return super().open_object(table)
        root = Location.parse(table.table_uri)
        source = _read(table, LoggedTable(DELTA, root), self.reading)
        return replace(source, about={"source": str(root)} | source.about)


def _read(delta: "DeltaTable", table: LoggedTable, reading: Reading) -> Source:
    schema = delta_schema(delta)
    partition = table.partition_among(schema.names)
    tests = [_is_among(schema.field(name), {value}) for name, value in partition.items()]
    present = column_paths(schema)
    columns = reading.match(present)
    if (time := columns.get("time")) in schema.names and (
        days := reading.skipped_days(pa.schema({"time": schema.field(time).type}))
    ):
        column = quoted(str(time))  # deltalake skips files by their least and greatest times
        tests.append(f"({column} IS NULL OR {column} < '{days[0]}' OR {column} >= '{days[1]}')")
    where = " AND ".join([*tests, *_partition_tests(delta, schema, reading)]) or "true"

    def batches(columns: dict[str, str], limit: str = "") -> Iterator[pa.Table]:
        found = stream_delta(delta, table.root, roots_of(columns.values(), present), where + limit)
        return (picked(rows, columns) for rows in found)

    if any(map(is_extra, columns)):
        idle = reading.idle(next(batches(columns, f" LIMIT {SAMPLE_ROWS}")))
        columns = {name: path for name, path in columns.items() if name not in idle}
    # A second query might give the rows in another order, so they are read once.
    source = table_source(next(rest := batches(columns)))
    keep = InMemoryTable if reading.schema.name == "edges" else _Spill().put
    source.parts += [TablePart(keep(rows), 0, len(rows)) for rows in rest]
    source.about["delta_version"] = delta.version()
    return reading.where.applied(source)


class _Spill:
    """A temporary file with no name, for the rows of a log, which may be larger than memory."""

    @cached_property
    def file(self) -> IO[bytes]:
        weakref.finalize(self, (file := tempfile.TemporaryFile()).close)  # noqa: SIM115
        return file

    def put(self, rows: pa.Table) -> "_Spilled":
        start = self.file.tell()
        with pa.ipc.new_stream(self.file, rows.schema) as writer:
            writer.write_table(rows)
        self.file.flush()
        return _Spilled(self, start)


@dataclass(frozen=True)
class _Spilled:
    spill: _Spill
    start: int

    def load(self) -> pa.Table:
        mapped = mmap.mmap(self.spill.file.fileno(), 0, access=mmap.ACCESS_READ)
        return pa.ipc.open_stream(pa.py_buffer(mapped)[self.start :]).read_all()

    def __reduce__(self) -> tuple[type, tuple[pa.Table]]:
        return InMemoryTable, (self.load(),)  # for a worker, which has not that file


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
    tests = [f"{quoted(column.name)} IN ({', '.join(sorted(literals))})"] if literals else []
    if None in values:
        tests.append(f"{quoted(column.name)} IS NULL")
    return f"({' OR '.join(tests) or 'false'})"
