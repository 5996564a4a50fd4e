"""Tables that are Python objects. Only the columns that may matter are converted."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.columns.nested import column_paths, picked
from socialads_spark.sources.limits import check_columns
from socialads_spark.sources.reading import SAMPLE_ROWS, Reading

_SAMPLED_OBJECTS = 10_000  # the first of a column, which tell what fields its objects have


def library_of(table: object) -> str:
    return type(table).__module__.partition(".")[0]


def is_networkx(table: object) -> bool:
    return hasattr(type(table), "is_multigraph")


def to_arrow(table: Any, reading: Reading) -> pa.Table:
    """The table's columns under our names."""
    library = library_of(table)
    if library == "pandas" and hasattr(table, "columns"):
        levels = [level for level in table.index.names if level and level not in table.columns]
        index = [(level, table.index.get_level_values(level)) for level in levels]
        return _from_columns([*table.items(), *index], reading)
    if is_networkx(table):
        edges = [{**data, "src": src, "dst": dst} for src, dst, data in table.edges(data=True)]
        return to_arrow(edges or {"src": [], "dst": []}, reading)
    if isinstance(table, Mapping):
        return _from_columns(list(table.items()), reading)
    if isinstance(table, list) and table and all(isinstance(row, Mapping) for row in table):
        check_columns(len(keys := dict.fromkeys(key for row in table for key in row)))
        return _from_columns([(key, [row.get(key) for row in table]) for key in keys], reading)
    try:
        if library == "polars" and hasattr(table, "lazy"):
            types = table.lazy().collect_schema()  # Arrow lacks some of them
            odd = [name for name, kind in types.items() if str(kind).endswith(("Object", "128"))]
            table = table.lazy().drop(odd).collect().to_arrow()
        if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
            return picked(table := pa.table(table), reading.match(column_paths(table.schema)))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot read the {library} table: {error}") from None
    raise InputError(
        f"the type {type(table).__name__} is not a table. Give a path or a list of paths, a dict "
        "of columns, a NetworkX graph, or a Spark, Delta, Arrow, pandas or Polars table."
    )


def _from_columns(given: Sequence[tuple[Any, Any]], reading: Reading) -> pa.Table:
    given = [(str(path), values) for path, values in given]
    given += [field for path, values in given for field in _fields(path, values, reading)]
    present, columns = [path for path, _ in given], {}
    for ours, path in reading.match(present).items():
        values = given[present.index(path)][1]
        try:
            sample = {ours: _as_array(values[:SAMPLE_ROWS])} if is_extra(ours) else {}
            if not reading.idle(pa.table(sample)):
                columns[ours] = _as_array(values)
        except (pa.ArrowException, OverflowError, TypeError, KeyError) as error:
            if not is_extra(ours) or reading.where.columns_among([path]):
                remedy = "Give it a sequence of values of one plain type, as with .astype(str)."
                raise InputError(f"cannot read `{path}`: {error}. {remedy}") from None
    if len({*(lengths := {ours: len(column) for ours, column in columns.items()}).values()}) > 1:
        raise InputError(f"the columns differ in length: {lengths}. Give them one.")
    return pa.table(columns)


def _fields(path: str, values: Any, reading: Reading, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield the path and the values of each field, at any depth, of a column of objects."""
    fields: dict[str, Any] = {}
    if isinstance(values, pa.Array | pa.ChunkedArray) and pa.types.is_struct(values.type):
        fields = dict(zip((field.name for field in values.type), values.flatten(), strict=True))
    elif isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object":
        is_named = any(name.startswith(f"{path}.") for name in reading.renamed.values())
        sample = values if is_named else islice(values, _SAMPLED_OBJECTS)
        keys = dict.fromkeys(key for each in sample if isinstance(each, dict) for key in each)
        check_columns(len(keys), depth)
        # A plain value among objects is in none of their fields, so only the user may drop it.
        plain = (each for each in values if not isinstance(each, dict))
        if keys and (is_named or all(str(each) in ("None", "nan") for each in plain)):
            rows = [each if isinstance(each, dict) else {} for each in values]
            fields = {key: [row.get(key) for row in rows] for key in keys}
    for key, inner in fields.items():
        yield f"{path}.{key}", inner
        yield from _fields(f"{path}.{key}", inner, reading, depth + 1)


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
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return str(value) if isinstance(value, Real | Decimal | uuid.UUID) and value == value else value
