"""Delta tables without Spark, through deltalake (imported late, as it is slow to load)."""

import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyarrow import fs

from socialads_spark.errors import InputError
from socialads_spark.lake import local_folder
from socialads_spark.lake.publish import RUN_KEY, TABLES, WriteConflict
from socialads_spark.lake.results import result_schemas
from socialads_spark.sources.parts import gathered
from socialads_spark.storage.locations import UNSAFE_RENAME, Location

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from deltalake.fs import DeltaStorageHandler

# deltalake panics on these, or writes to one folder and reads from another.
_UNUSABLE_IN_PATH = re.compile(r"%[0-9a-fA-F]{2}|[\[\]^|\\\x00-\x1f\x7f]")
_NEVER_WRITABLE = re.compile(r"table is append-only|(?i:unsupported \w* ?features)")
_RETENTIONS = ("delta.deletedFileRetentionDuration", "delta.logRetentionDuration")
_PROBE = {"value": [0]}  # a table, to try a commit with
_PLAIN_SPAN = re.compile(r"interval \d+ (second|minute|hour|day|week)s?")


class LocalStore:
    """The result tables under a folder or URI."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.local_folder = location.local_path

    def __str__(self) -> str:
        return str(self.location)

    def probe_writable(self, tables: Iterable[str] = TABLES) -> None:
        tables = list(tables)
        if self.local_folder:
            local_folder.probe_writable(self.local_folder, tables)
            self._probe_mount(self.local_folder)
        with _trying(None, self.location, OSError):
            if not self.local_folder:
                self._probe_object_store(tables)
            for name in tables:
                if table := _open(self.location.child(name)):
                    table.delete("false")  # fails if it is append-only or too new; commits nothing
                    _check_can_grow(name, table)

    def _probe_mount(self, folder: Path) -> None:
        """deltalake commits by a hard link, which some mounted file systems lack."""
        with local_folder.scratch_folder(folder) as scratch:
            if local_folder.has_hard_links(scratch):
                return
            try:
                LocalStore(replace(self.location, path=str(scratch))).overwrite(
                    "probe", pa.table(_PROBE)
                )
            except OSError:
                raise OSError(
                    "its file system has no hard links, by which Delta commits are made safe. If "
                    "only one job writes there at a time, give the storage option "
                    f"{UNSAFE_RENAME}=true"
                ) from None

    def _probe_object_store(self, tables: list[str]) -> None:
        """A whole commit, as a store may take files and refuse the conditional write of a log."""
        probe, objects = f".write-check-{uuid.uuid4().hex}", self._objects()
        for table in tables:
            objects.open_output_stream(f"{table}/{probe}").close()
            objects.delete_file(f"{table}/{probe}")
        try:
            self.overwrite(probe, pa.table(_PROBE))
        finally:
            for file in self.files(probe):
                objects.delete_file(file)

    def schema(self, table: str) -> pa.Schema | None:
        with _trying("open", location := self.location.child(table)):
            found = _open(location)
            return None if found is None else delta_schema(found)

    def files(self, table: str) -> Iterable[str]:
        with _trying("list", self.location):
            if self.local_folder:
                return local_folder.files_under(self.local_folder / table)
            everything = fs.FileSelector(table, allow_not_found=True, recursive=True)
            found = self._objects().get_file_info_selector(everything)
            return [file.path for file in found if file.size]  # an empty object marks a folder

    def read(self, table: str, where: str, columns: list[str] | None = None) -> pa.Table:
        return read_delta(self.location.child(table), where, columns)[0]

    def replace(self, table: str, rows: pa.Table, where: str) -> None:
        # Only where needed: a table with column mapping or clustering refuses either.
        if (found := self.schema(table)) is None:
            return self._write(table, rows, predicate=where, partition_by=RUN_KEY)
        mode = "merge" if {*rows.column_names} - {*found.names} else None
        self._write(table, rows, predicate=where, schema_mode=mode)

    def counts(self, table: str) -> dict[str, int]:
        with _trying("read", location := self.location.child(table)):
            sql = f"SELECT {RUN_KEY}, count(*) FROM stored GROUP BY {RUN_KEY}"
            counts = pa.table(_query(open_delta(location), sql).read_all())
            return dict(zip(*counts.to_pydict().values(), strict=True))

    def vacuum(self, table: str) -> str | None:
        with _trying("vacuum", location := self.location.child(table), OSError):
            found = open_delta(location)
            if misread := _misread_retention(found):
                return (
                    f"deltalake would not keep to its {misread}. Spell that as one span in lower "
                    "case, such as 'interval 30 days', or use --engine spark"
                )
            found.vacuum(dry_run=False, full=True)
        return None

    def overwrite(self, table: str, rows: pa.Table) -> None:
        self._write(table, rows, schema_mode="overwrite")

    def _write(self, table: str, rows: pa.Table, **how: Any) -> None:
        from deltalake import PostCommitHookProperties, write_deltalake

        with _trying("write", location := self.location.child(table), OSError):
            if (found := _open(location)) and _misread_retention(found):
                # A checkpoint would forget removed files, which the next VACUUM then deletes.
                how["post_commithook_properties"] = PostCommitHookProperties(
                    create_checkpoint=False, cleanup_expired_logs=False
                )
            options = location.delta_options
            write_deltalake(location.uri, rows, mode="overwrite", storage_options=options, **how)

    def _objects(self) -> "DeltaStorageHandler":
        """deltalake's own client, so that a check has the credentials that the write will have."""
        from deltalake.fs import DeltaStorageHandler

        return DeltaStorageHandler(self.location.uri, self.location.delta_options)


def _misread_retention(table: "DeltaTable") -> str | None:
    """Name a retention that Spark takes, and for which deltalake silently uses another."""
    for name, span in table.metadata().configuration.items():
        if name in _RETENTIONS and not _PLAIN_SPAN.fullmatch(span):
            return f"{name} of {span!r}"
    return None


def _check_can_grow(name: str, table: "DeltaTable") -> None:
    wanted = result_schemas(pa.int64()).get(name, pa.schema([])).names
    is_mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    if is_mapped and {*wanted} - {*delta_schema(table).names}:
        raise OSError(
            f"`{name}` needs new columns, which under column mapping only --engine spark can add"
        )


def read_delta(
    location: Location, where: str = "true", columns: list[str] | None = None
) -> tuple[pa.Table, int]:
    """A Delta table's rows at its current version, and that version."""
    table = open_delta(location)
    batches = stream_delta(table, location, columns or delta_schema(table).names, where)
    return pa.concat_tables(batches), table.version()


def open_delta(location: Location, version: int | None = None) -> "DeltaTable":
    with _trying("read", location):
        table = _open(location)
        if table is None:
            raise InputError("there is no Delta table there.")
        if version is not None:
            if version > table.version():
                raise InputError(f"it has no version {version}. The latest is {table.version()}.")
            table.load_as_version(version)
        return table


def stream_delta(
    table: "DeltaTable", location: Location, columns: list[str], where: str
) -> Iterator[pa.Table]:
    """Yield the rows in large batches, of which there is at least one."""
    with _trying("read", location):
        schema = pa.schema(map(delta_schema(table).field, columns))
        found = _query(table, f"SELECT {', '.join(map(quoted, columns))} FROM stored WHERE {where}")
        rows = None
        for rows in gathered(pa.table(pa.record_batch(batch)) for batch in found):
            yield pa.table(pa.table(rows.columns, schema.names).cast(schema).columns, schema=schema)
        if rows is None:
            yield schema.empty_table()


def _query(table: "DeltaTable", sql: str) -> Any:
    """Not `to_pyarrow_table`, after which the interpreter sometimes aborts on exit."""
    from deltalake import QueryBuilder

    return QueryBuilder().register("stored", table).execute(sql)


def quoted(column: str) -> str:
    return '"{}"'.format(column.replace('"', '""'))


def _open(location: Location) -> "DeltaTable | None":
    from deltalake import DeltaTable
    from deltalake.exceptions import TableNotFoundError

    folder = location.local_path
    path = folder.resolve().as_posix() if folder else location.path
    if unusable := _UNUSABLE_IN_PATH.search(path):
        raise InputError(f"deltalake cannot use a path that holds {unusable[0]!r}. Rename it.")
    if folder and not (folder / "_delta_log").is_dir():
        return None
    try:
        return DeltaTable(location.uri, storage_options=location.delta_options)
    except TableNotFoundError:
        return None


def delta_schema(table: "DeltaTable") -> pa.Schema:
    fields = pa.schema(table.schema().to_arrow())
    return pa.schema(field.with_nullable(True) for field in fields)


@contextmanager
def _trying(verb: str | None, location: Location, kind: type = InputError) -> Iterator[None]:
    """Reword deltalake's errors, which may quote credentials and are often bare Exceptions."""
    from deltalake.exceptions import CommitFailedError

    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        prefix = f"Cannot {verb} {location}: " if verb else ""
        message = prefix + location.redact(re.sub(r"\x1b\[[0-9;]*m", "", str(error)))  # no colours
        is_lost_race = isinstance(error, CommitFailedError) and not _NEVER_WRITABLE.search(message)
        raise (WriteConflict if is_lost_race else kind)(message) from None
