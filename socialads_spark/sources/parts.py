"""An input table as parts that any worker can read, with columns under our names."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import Checked, Faults, as_text, decoded, plain_columns
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.columns.schemas import SCHEMA_OF
from socialads_spark.sources.rows.totals import find_totals
from socialads_spark.sources.times.parsing import DateOrder, date_orders
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import InMemoryTable, StagedTable, Staging

BATCH_ROWS = 1 << 20
SPLIT_ROWS = 1 << 22  # of a part
Constants = Mapping[str, int | str | None]  # columns that a file's folders give
Change = Callable[[pa.Table], pa.Table]  # of each batch; it must be picklable


@dataclass(frozen=True)
class FilePart:
    """Some row groups of a Parquet file, or a whole ORC file."""

    location: Location
    columns: dict[str, str]  # our name -> the file's name or path
    rows: int
    ad_id: str | None = None  # where all its rows are known to be of one ad
    row_groups: tuple[int, ...] | None = None  # None for ORC
    constants: Constants = field(default_factory=dict)
    batch_rows: int | None = None
    is_split = False

    def batches(self) -> Iterator[pa.Table]:
        try:
            with self.location.open() as file:
                for batch in self._read(file, list(dict.fromkeys(self.columns.values()))):
                    yield with_constants(picked(batch, self.columns), self.constants)
        except (pa.ArrowException, OSError) as error:
            reason = self.location.redact(str(error))
            raise InputError(f"Cannot read {self.location}: {reason}") from None

    def only(self, names: Collection[str]) -> "FilePart":
        """Leave the other columns unread. One always stays, by which the rows are counted."""
        columns = {name: path for name, path in self.columns.items() if name in names}
        constants = {name: value for name, value in self.constants.items() if name in names}
        columns = columns or dict([next(iter(self.columns.items()))])
        return replace(self, columns=columns, constants=constants)

    def _read(self, file: pa.NativeFile, columns: list[str]) -> Iterator[pa.RecordBatch]:
        if self.row_groups is not None:
            parquet = open_parquet(file)
            size = self.batch_rows or BATCH_ROWS
            batches = parquet.iter_batches(size, self.row_groups, columns, use_threads=False)
            return (with_instants(batch, parquet) for batch in batches)
        columns = roots_of(columns, column_paths((orc := open_orc(file)).schema))
        return (with_instants(orc.read_stripe(stripe, columns)) for stripe in range(orc.nstripes))


def open_orc(file: pa.NativeFile) -> Any:
    return import_module("pyarrow.orc").ORCFile(file)  # late, as some builds of pyarrow lack it


def open_parquet(file: pa.NativeFile) -> pq.ParquetFile:
    # In nanoseconds, the year 9999 in Hive's and Spark's INT96 times would wrap round to 1816.
    return pq.ParquetFile(file, coerce_int96_timestamp_unit="us")


def with_instants(rows: Any, parquet: pq.ParquetFile | None = None) -> Any:
    """Mark as UTC the times of ORC, or Parquet's INT96, to which pyarrow gives no zone."""
    paths = parquet and {leaf.path for leaf in parquet.schema if leaf.physical_type == "INT96"}

    def marked(column: pa.Field, path: str) -> pa.Field:
        if pa.types.is_struct(kind := column.type):
            fields = (marked(inner, f"{path}.{inner.name}") for inner in kind)
            return column.with_type(pa.struct(fields))
        is_instant = pa.types.is_timestamp(kind) and (paths is None or path in paths)
        return column.with_type(pa.timestamp(kind.unit, kind.tz or "UTC")) if is_instant else column

    schema = pa.schema(marked(column, column.name) for column in rows.schema)
    return rows if schema == rows.schema else rows.cast(schema)


def with_constants(rows: pa.Table, constants: Constants) -> pa.Table:
    for name, value in constants.items():
        rows = rows.drop_columns({name} & {*rows.column_names})
        rows = rows.append_column(name, pa.repeat(value, len(rows)))
    return rows


@dataclass(frozen=True)
class TablePart:
    table: StagedTable
    start: int
    rows: int
    ad_id: str | None = None
    is_split: bool = False  # by ad, so that an `ad_id` of None is a null
    names: frozenset[str] | None = None  # of the columns to give; None for all

    def batches(self) -> Iterator[pa.Table]:
        rows = _selected(self.table.load(), self.names).slice(self.start, self.rows)
        for start in range(0, self.rows, BATCH_ROWS):
            yield rows.slice(start, BATCH_ROWS)

    def only(self, names: Collection[str]) -> "TablePart":
        if is_in_memory(self):  # so that the other columns are not sent to the workers
            return replace(self, table=InMemoryTable(_selected(self.table.load(), names)))
        return replace(self, names=frozenset(names))


def _selected(rows: pa.Table, names: Collection[str] | None) -> pa.Table:
    """One column always stays, by which the rows are counted."""
    kept = [name for name in rows.column_names if names is None or name in names]
    return rows.select(kept or [0])


@dataclass(frozen=True)
class DerivedPart:
    """A stored part, less some of its rows or with some columns changed as it is read."""

    part: "Part"
    rows: int
    ad_id: str | None
    is_split: bool
    kept: bytes | None  # a bit for each row of `part`
    change: Change | None

    def batches(self) -> Iterator[pa.Table]:
        start = 0
        for batch in self.part.batches():
            if self.kept is not None:
                bits = [None, pa.py_buffer(self.kept)]
                is_kept = pa.Array.from_buffers(pa.bool_(), len(batch), bits, offset=start)
                start += len(batch)
                batch = plain_columns(batch).filter(is_kept)
            if len(batch):
                yield self.change(batch) if self.change else batch

    def only(self, names: Collection[str]) -> "DerivedPart":
        return replace(self, part=self.part.only(names))


Part = FilePart | TablePart | DerivedPart


@dataclass(frozen=True)
class FindDateOrders:
    """A task that tells whether the dates in a part's `time` have the day or the month first."""

    part: Part

    def __call__(self) -> set[DateOrder]:
        return {order for batch in self.part.batches() for order in date_orders(batch["time"])}


def is_in_memory(part: Part) -> bool:
    return isinstance(part, TablePart) and isinstance(part.table, InMemoryTable)


def derived(part: Part, is_kept: np.ndarray | None = None, change: Change | None = None) -> Part:
    """Rows in memory are changed at once, and others when they are read."""
    rows, kept = part.rows, None
    if is_kept is not None and not is_kept.all():
        rows, kept = int(is_kept.sum()), np.packbits(is_kept, bitorder="little").tobytes()
    elif not (change and rows):
        return part
    lazy = DerivedPart(part, rows, part.ad_id, part.is_split, kept, change)
    if not (rows and is_in_memory(part)):
        return lazy
    table = InMemoryTable(pa.concat_tables(lazy.batches()))
    return TablePart(table, 0, rows, part.ad_id, part.is_split)


def count_rows(parts: Iterable[Part]) -> int:
    return sum(part.rows for part in parts)


@dataclass
class Source:
    parts: list[Part]
    types: dict[str, pa.DataType]  # of the columns that were found
    about: dict[str, Any] = field(default_factory=dict)  # for the `inputs` of the run
    is_typed: bool = True  # False for text files, whose ids have no type of their own
    symmetric: bool = False  # the file says that each row stands for both directions
    is_meant: bool = False  # by `--where TABLE:true`, the user has vouched for all its rows
    warnings: list[str] = field(default_factory=list)
    names: Mapping[str, str] = field(default_factory=dict)  # the table's own, for our columns
    others: Sequence[str] = ()  # the names of its columns that are none of ours
    metadata: dict[str, dict[bytes, bytes]] = field(default_factory=dict)  # of columns with any

    @staticmethod
    def of(parts: Sequence[Part], schema: pa.Schema, ad_id: str | None = None) -> "Source":
        """`ad_id` is that of all the rows, where a folder's name gives it."""
        types = {column.name: column.type for column in schema}
        if ad_id is not None:
            types["ad_id"] = pa.string()
        return Source([*parts], types, metadata={c.name: c.metadata for c in schema if c.metadata})

    def only(self, names: Collection[str]) -> "Source":
        """Leave the other columns unread."""
        types = {name: kind for name, kind in self.types.items() if name in names}
        return replace(self, parts=[part.only(names) for part in self.parts], types=types)

    def changed(self, change: Change) -> "Source":
        return replace(self, parts=[derived(part, change=change) for part in self.parts])

    def filtered(self, masks: Iterable[np.ndarray]) -> "Source":
        """Keep the rows that the masks mark, which run through all the batches."""
        is_kept = np.concatenate([np.empty(0, np.bool_), *masks])
        by_part = np.split(is_kept, np.cumsum([part.rows for part in self.parts]))
        parts = map(derived, self.parts, by_part)
        return replace(self, parts=[part for part in parts if part.rows])

    def batches(self) -> Iterator[pa.Table]:
        for part in self.parts:
            for batch in part.batches():
                if "ad_id" in self.types and "ad_id" not in batch.column_names:
                    ad_id = pa.scalar(part.ad_id, pa.string())
                    batch = batch.append_column("ad_id", pa.repeat(ad_id, len(batch)))
                yield batch


def first_rows(part: Part, count: int) -> pa.Table:
    """Read the start of a part, from before any of its rows were left out."""
    if isinstance(part, DerivedPart):
        return first_rows(part.part, count)
    part = replace(part, batch_rows=count) if isinstance(part, FilePart) else part
    return next(part.batches())[:count]


def gathered(batches: Iterable[pa.Table], least: int = 0) -> Iterator[pa.Table]:
    """Join small batches, as each has a cost of its own."""
    waiting, rows = list[pa.Table](), 0
    for batch in batches:
        if waiting and (rows >= (least or BATCH_ROWS) or batch.schema != waiting[0].schema):
            yield pa.concat_tables(waiting)
            waiting, rows = [], 0
        waiting.append(batch)
        rows += len(batch)
    if waiting:
        yield pa.concat_tables(waiting)


def table_source(rows: pa.Table, ad_id: str | None = None) -> Source:
    """Return a table in memory, whose columns have our names, as a source."""
    return Source.of([TablePart(InMemoryTable(rows), 0, len(rows), ad_id)], rows.schema, ad_id)


def join_sources(sources: Sequence[Source]) -> Source:
    """They may differ in their extras, but not in our columns."""
    if len(sources) == 1:
        return sources[0]
    filled = [source for source in sources if count_rows(source.parts)] or sources[:1]
    names = {tuple(sorted(name for name in each.types if not is_extra(name))) for each in filled}
    if len(names) > 1:
        listed = " and ".join(str(list(columns)) for columns in sorted(names))
        raise InputError(f"its files differ in their columns: {listed}.")
    if len({source.symmetric for source in filled}) > 1:
        raise InputError("only some of its files are undirected. Give them one kind.")
    extras = {n: kind for each in sources for n, kind in each.types.items() if is_extra(n)}
    return Source(
        [part for source in sources for part in source.parts],
        extras | filled[0].types,
        is_typed=any(source.is_typed for source in filled),
        symmetric=filled[0].symmetric,
        metadata={name: notes for each in sources for name, notes in each.metadata.items()},
    )


def stage_rows(batches: Iterable[pa.Table], staging: Staging) -> list[TablePart]:
    """Stage the rows, so that each part is of one ad where they have an `ad_id`."""
    tables = filter(len, gathered(batches, SPLIT_ROWS))
    return [part for rows in tables for part in _split(rows, staging)]


def _split(table: pa.Table, staging: Staging) -> list[TablePart]:
    if "ad_id" not in table.column_names:
        return [TablePart(staging.put(table), 0, len(table))]
    ads = pc.dictionary_encode(as_text(table["ad_id"]).combine_chunks(), null_encoding="encode")
    codes = ads.indices.to_numpy()
    table = table.drop_columns("ad_id")
    if (codes[1:] < codes[:-1]).any():
        table = plain_columns(table).take(pc.sort_indices(ads.indices))
    staged, counts = staging.put(table), np.bincount(codes).tolist()
    starts = np.cumsum([0, *counts[:-1]]).tolist()
    return [
        TablePart(staged, start, count, ad_id, is_split=True)
        for start, count, ad_id in zip(starts, counts, ads.dictionary.to_pylist(), strict=True)
    ]


def _collected(batch: pa.Table, name: str) -> pa.ChunkedArray:
    """An extra becomes text, as its files may differ in it, or lack it."""
    if not is_extra(name):
        return decoded(batch[name])
    cells = batch[name] if name in batch.column_names else pa.chunked_array([pa.nulls(len(batch))])
    with suppress(InputError):
        return as_text(cells)
    texts = [str(cell) if cell else None for cell in cells.to_pylist()]
    return pa.chunked_array([texts], pa.large_string())


def collect(name: str, source: Source, faults: Faults) -> Checked:
    batches = [*source.batches()] or [pa.schema(source.types).empty_table()]
    tables = [pa.table({n: _collected(batch, n) for n in source.types}) for batch in batches]
    try:
        rows = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"{name}: its files differ in type ({error}). Give them one.") from None
    schema = SCHEMA_OF.get(name) if source.is_typed else None  # text has lost its totals already
    if schema and (is_total := find_totals(rows, schema)).any():
        rows = rows.filter(~is_total)
    return Checked(name, rows, faults, warnings=source.warnings)
