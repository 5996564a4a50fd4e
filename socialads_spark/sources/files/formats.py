"""Tells a file's format by its first bytes, and reads those that carry their own types."""

import json
import re
from typing import Any

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.nested import column_at, column_paths
from socialads_spark.sources.in_memory import to_arrow
from socialads_spark.sources.parts import open_parquet
from socialads_spark.sources.reading import Reading

HEAD_BYTES = 2048
PARQUET, ORC, ARROW, JSON = "Parquet", "ORC", "Arrow", "JSON"

_READ = {
    PARQUET: rb"PAR1",
    ORC: rb"ORC[^\x00-\x08]{0,60}[\x00-\x08]",  # and not the header `ORCID`
    ARROW: rb"ARROW1\0|\xff\xff\xff\xff|FEA1\0",
    JSON: rb'((#|//).*\n)*\s*(\[\s*)?\{\s*"',
}
_NETWORKX = "In Python, give the graph that networkx.{} returns, or save it with write_edgelist."
_EXPORT = "Save the table as Parquet or CSV."
_COMMENTS = rb"(\s*(#|%|//|Creator |Version )[^\n]*\n)*\s*"
_NOT_READ = (
    ("GML", _COMMENTS + rb"graph\s*\[", _NETWORKX.format("read_gml")),
    ("GraphML", rb"\s*(<.*)?<graphml", _NETWORKX.format("read_graphml")),
    ("GEXF", rb"\s*(<.*)?<gexf", _NETWORKX.format("read_gexf")),
    ("Pajek", _COMMENTS + rb"(?i:\*(vertices|network))\s", _NETWORKX.format("read_pajek")),
    (
        "Graphviz DOT",
        _COMMENTS + rb'(strict\s+)?(di)?graph(\s+(\w+|"[^"]*"))?\s*\{',
        _NETWORKX.format("nx_pydot.read_dot"),
    ),
    ("HTML", rb"(?i:\s*<(!doctype html|html|table))", f"Check the download. {_EXPORT}"),
    ("XML", rb"\s*<\?xml", _EXPORT),
    (
        "Avro",
        rb"Obj\x01",
        'Give the DataFrame of spark.read.format("avro"), or save it as Parquet.',
    ),
    ("SQLite", rb"SQLite format 3\0", _EXPORT),
    ("NumPy", rb"\x93NUMPY", "In Python, load it and give a dict of its columns."),
    ("Python pickle", rb"\x80[\x04\x05]\x95", _EXPORT),
    ("R data", rb"RD[XA][23]\n|X\n\0\0\0", "Save the table with write.csv."),
    ("HDF5", rb"\x89HDF", _EXPORT),
    ("PDF", rb"%PDF-", _EXPORT),
    ("7z or RAR", rb"7z\xbc\xaf|Rar!\x1a", "Unpack it, and give the file that holds the table."),
)


def format_of(head: bytes, name: str = "") -> str | None:
    """None for text, a workbook, or anything else. A broken Parquet file is known by its name."""
    found = (kind for kind, magic in _READ.items() if re.match(magic, head[:HEAD_BYTES]))
    return next(found, PARQUET if name.lower().endswith(".parquet") else None)


def refuse_foreign(head: bytes, table: str, file_name: str) -> None:
    for kind, magic, remedy in _NOT_READ:
        if re.match(magic, head[:HEAD_BYTES], re.DOTALL):
            raise InputError(
                f"{table}: {file_name} is in the {kind} format, which is not read. {remedy}"
            )


def broken(table: str, file_name: str, kind: str, reason: object) -> InputError:
    return InputError(
        f"{table}: {file_name} is no whole {kind} file ({reason}). Write or fetch it again."
    )


def read_typed(data: bytes, kind: str, reading: Reading, file_name: str) -> pa.Table:
    """A whole file that is in memory, with its columns under our names."""
    try:
        table = _read_json(data, reading, file_name) if kind == JSON else _read_columns(data, kind)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, RecursionError) as error:
        raise broken(reading.schema.name, file_name, kind, error) from None
    return to_arrow(reading.schema.name, table, reading)


def _read_columns(data: bytes, kind: str) -> pa.Table:
    from pyarrow import feather, orc

    file = pa.BufferReader(data)
    if kind == PARQUET:
        return open_parquet(file).read()
    if kind == ORC:
        return orc.ORCFile(file).read()
    if data.startswith(b"ARROW1"):
        return pa.ipc.open_file(file).read_all()
    if data.startswith(b"FEA1"):
        return feather.read_table(file)
    return pa.ipc.open_stream(file).read_all()


def _read_json(data: bytes, reading: Reading, file_name: str) -> Any:
    """One object a line, a list of objects, or an object of columns."""
    if (table := _read_json_lines(data, reading)) is not None:
        return table
    decoder = json.JSONDecoder(object_hook=_unwrapped if b'"$' in data else None)
    text, values, at = data.decode(), [], 0
    while start := re.compile(r"\S").search(text, at):
        value, at = decoder.raw_decode(text, start.start())
        values.append(value)
    first = values[0]
    if len(values) > 1 or isinstance(first, list):
        return values if len(values) > 1 else first
    if "nodes" in first:
        raise InputError(
            f"{reading.schema.name}: {file_name} is a graph in node-link JSON, which is not read. "
            + _NETWORKX.format("node_link_graph")
        )
    if all(isinstance(column, list | dict) for column in first.values()):
        # pandas keys each column's values by row.
        return {k: list(v.values()) if isinstance(v, dict) else v for k, v in first.items()}
    return values


def _unwrapped(fields: dict[str, Any]) -> Any:
    """MongoDB wraps a value only where it must, so one column may hold 7 and {"$numberLong": …}."""
    is_wrapper = len(fields) == 1 and next(iter(fields)).startswith("$")
    return next(iter(fields.values())) if is_wrapper else fields


def _read_json_lines(data: bytes, reading: Reading) -> pa.Table | None:
    """The fast way, or None where Arrow cannot read the values or might change an id."""
    from pyarrow.json import ParseOptions, read_json

    try:
        table = read_json(pa.BufferReader(data))
        if dates := [field.name for field in table.schema if pa.types.is_timestamp(field.type)]:
            as_typed = ParseOptions(pa.schema(dict.fromkeys(dates, pa.string())))
            table = read_json(pa.BufferReader(data), None, as_typed).select(table.column_names)
    except pa.ArrowException:
        return None
    if len(table) < 2:
        return None
    columns = reading.match(column_paths(table.schema))
    ids = [columns[name] for name in reading.schema.names_of("user", "text") if name in columns]
    return None if any(pa.types.is_floating(column_at(table, path).type) for path in ids) else table
