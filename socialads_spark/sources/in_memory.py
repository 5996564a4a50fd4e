"""Tables that are Python objects. Only the columns that we use are converted."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.asides import is_aside
from socialads_spark.sources.columns.nested import column_paths, picked, roots_of
from socialads_spark.sources.limits import check_columns
from socialads_spark.sources.reading import SAMPLE_ROWS, Reading

_SAMPLED_OBJECTS = 10_000  # the first of a column, which tell what fields its objects have


def library_of(table: object) -> str:
    return type(table).__module__.partition(".")[0]


def is_networkx(table: object) -> bool:
    return hasattr(type(table), "is_multigraph")


def to_arrow(name: str, table: Any, reading: Reading) -> pa.Table:
    """The table's columns under our names."""
    library = library_of(table)
    if library == "pandas" and hasattr(table, "columns"):
        return _from_columns(name, _pandas_columns(table), reading)
    if is_networkx(table):
        edges = [{**data, "src": src, "dst": dst} for src, dst, data in table.edges(data=True)]
        return to_arrow(name, edges or {"src": [], "dst": []}, reading)
    if isinstance(table, Mapping):
        return _from_columns(name, list(table.items()), reading)
    if isinstance(table, list) and table and all(isinstance(row, Mapping) for row in table):
        keys = dict.fromkeys(key for row in table for key in row)
        check_columns(len(keys))
        return _from_columns(
            name, [(key, [row.get(key) for row in table]) for key in keys], reading
        )
    try:
        if library == "polars" and hasattr(table, "lazy"):
            types = table.lazy().collect_schema()
            present = column_paths(_outline(*column) for column in types.items())
            columns = {
                ours: path
                for ours, path in reading.match(present).items()
                if not (is_aside(ours) and str(types.get(path)).endswith(("Object", "128")))
            }
            table = table.lazy().select(roots_of(columns.values(), present)).collect().to_arrow()
        elif hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
            table = pa.table(table)
            columns = reading.match(column_paths(table.schema))
        else:
            raise InputError(
                f"{name}: the type {type(table).__name__} is not a table. Give a path or a list of "
                "paths, a dict of columns, a NetworkX graph, or a Spark, Delta, Arrow, pandas or "
                "Polars table."
            )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name}: cannot read the {library} table: {error}") from None
    return picked(table, columns)


def _outline(name: str, polars_type: Any) -> pa.Field:
    """Give only the nesting of a column, as Arrow lacks some of Polars's types."""
    fields = [_outline(field.name, field.dtype) for field in getattr(polars_type, "fields", ())]
    return pa.field(name, pa.struct(fields))


def _pandas_columns(frame: Any) -> list[tuple[Any, Any]]:
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    return [*frame.items(), *((level, frame.index.get_level_values(level)) for level in levels)]


def _from_columns(name: str, given: Sequence[tuple[Any, Any]], reading: Reading) -> pa.Table:
    given = [(str(path), values) for path, values in given]
    given += [field for path, values in given for field in _fields(path, values, reading)]
    present, columns = [path for path, _ in given], {}
    for ours, path in reading.match(present).items():
        values = given[present.index(path)][1]
        try:
            if not (
                is_aside(ours) and reading.idle(pa.table({ours: _as_array(values[:SAMPLE_ROWS])}))
            ):
                columns[ours] = _as_array(values)
        except (pa.ArrowException, OverflowError, TypeError, KeyError) as error:
            if not is_aside(ours) or reading.where.columns_among([path]):
                raise InputError(
                    f"{name}: cannot read `{path}`: {error}. Give it a sequence of values of one "
                    "plain type, as with .astype(str) for ids."
                ) from None
    lengths = {ours: len(column) for ours, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{name}: the columns differ in length: {lengths}. Give them one.")
    return pa.table(columns)


def _fields(path: str, values: Any, reading: Reading, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield the path and the values of each field, at any depth, of a column of objects."""
    fields: dict[str, Any] = {}
    if isinstance(values, pa.Array | pa.ChunkedArray):
        if pa.types.is_struct(values.type):
            fields = dict(zip((field.name for field in values.type), values.flatten(), strict=True))
    elif isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object":
        is_named = any(name.startswith(f"{path}.") for name in reading.renamed.values())
        sample = values if is_named else islice(values, _SAMPLED_OBJECTS)
        keys = dict.fromkeys(key for each in sample if isinstance(each, dict) for key in each)
        check_columns(len(keys), depth)
        # A plain value among objects is in none of their fields, so only the user may drop it.
        if keys and (is_named or all(isinstance(each, dict) or _is_null(each) for each in values)):
            rows = [each if isinstance(each, dict) else {} for each in values]
            fields = {key: [row.get(key) for row in rows] for key in keys}
    for key, inner in fields.items():
        yield f"{path}.{key}", inner
        yield from _fields(f"{path}.{key}", inner, reading, depth + 1)


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def _as_array(values: Any) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, str | bytes | Mapping):
        raise TypeError(f"it is one {type(values).__name__}")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Numbers beside text, integers of over 64 bits, UUIDs: text holds them all exactly.
        return pa.array(map(_as_text, values), pa.large_string(), from_pandas=True)


def _as_text(value: Any) -> Any:
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 2**53):
        return None if value != value else str(value)
    if isinstance(value, Real | Decimal | uuid.UUID):
        return str(int(value) if isinstance(value, float) else value)
    return value
