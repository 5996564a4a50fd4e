"""Tells a file's format by its first bytes, and reads those that carry their own types."""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.nested import column_at, column_paths
from socialads_spark.sources.in_memory import to_arrow
from socialads_spark.sources.limits import MOST_COLUMNS, check_columns, check_rows
from socialads_spark.sources.reading import Reading

HEAD_BYTES = 2048
UNDECODED = "\ufffd"  # stands for bytes that are not in a text's encoding
PARQUET, ORC, ARROW, JSON = "Parquet", "ORC", "Arrow", "JSON"

_READ = {
    PARQUET: rb"PAR1",
    ORC: rb"ORC[^\x00-\x08]{0,60}[\x00-\x08]",  # and not the header `ORCID`
    ARROW: rb"ARROW1\0|\xff\xff\xff\xff",
    JSON: rb'((#|//).*\n)*\s*(\[\s*)?\{\s*"',
}
_STEPS = bytes.maketrans(b'[{]}"', b"\1\1\xff\xff\0")  # into JSON's brackets, and out of them
_NO_SIGNS = bytes(set(range(256)) - set(b'[{]}"'))
_NETWORKX = "In Python, load it with NetworkX and give the graph, or save it with write_edgelist."
_COMMENTS = rb"(\s*(#|%|//|Creator |Version )[^\n]*\n)*\s*"
_NOT_READ = (
    (_COMMENTS + rb"graph\s*\[", f"is in the GML format. {_NETWORKX}"),
    (_COMMENTS + rb"(?i:\*(vertices|network))\s", f"is in the Pajek format. {_NETWORKX}"),
    (_COMMENTS + rb"(strict\s+)?(di)?graph[^\n,;]*\{", f"is in the DOT format. {_NETWORKX}"),
    (rb"\s*(<.*)?<(graphml|gexf)", f"is GraphML or GEXF. {_NETWORKX}"),
    (rb"(?i:\s*<(!doctype|html|table|\?xml))", "is HTML or XML. Check the download, or give CSV."),
    (rb"Obj\x01", 'is Avro. Give the DataFrame of spark.read.format("avro"), or Parquet.'),
)


def format_of(head: bytes, name: str = "") -> str | None:
    """None for text, a workbook, or anything else. A broken Parquet file is known by its name."""
    found = (kind for kind, magic in _READ.items() if re.match(magic, head[:HEAD_BYTES]))
    return next(found, PARQUET if name.lower().endswith(".parquet") else None)


def checked_text(data: bytes, text: bytes) -> bytes:
    """Return the text of some bytes, unless they are of a format that is not read."""
    for magic, problem in _NOT_READ:
        if re.match(magic, text[:HEAD_BYTES], re.DOTALL):
            raise InputError(f"it {problem}")
    if re.search(rb"[\x00\x04-\x08\x0e-\x1f]", text[:HEAD_BYTES]) or data.startswith(b"%PDF-"):
        raise InputError(
            "it is neither text nor a workbook. Give CSV, xlsx, JSON, Parquet, ORC or Arrow. End "
            "the name of a compressed file in .gz, .bz2, .xz, .zst, .lz4 or .zip."
        )
    return text


def broken(kind: str, reason: object) -> InputError:
    return InputError(f"it is no whole {kind} file ({reason}). Write or fetch it again.")


def read_typed(data: bytes, kind: str, reading: Reading) -> pa.Table:
    """A whole file that is in memory, with its columns under our names."""
    if kind in (PARQUET, ORC):
        raise InputError(f"it is a packed {kind} file, which is compressed already. Unpack it.")
    try:
        table = _read_json(data, reading) if kind == JSON else _read_arrow(data, reading)
    except (pa.ArrowException, OSError, json.JSONDecodeError) as error:
        raise broken(kind, error) from None
    return to_arrow(table, reading)


def _read_arrow(data: bytes, reading: Reading) -> pa.Table:
    if not data.startswith(b"ARROW1"):
        return pa.ipc.open_stream(data).read_all()
    file, batches, rows = pa.ipc.open_file(data), [], 0
    for number in range(file.num_record_batches):  # each may be compressed many times over
        batches.append(file.get_batch(number))
        check_rows(reading.schema.name, rows := rows + len(batches[-1]))
    return pa.Table.from_batches(batches, file.schema)


def _read_json(data: bytes, reading: Reading) -> Any:
    """One object a line, a list of objects, or an object of columns."""
    if UNDECODED.encode() in data and not reading.encoding:
        raise InputError("it is not UTF-8. Name its encoding, as in --encoding cp1252.")
    check_columns(0, _depth(data))  # Arrow's parser recurses until the stack is gone
    if (table := _read_json_lines(data, reading)) is not None:
        return table
    decoder, text, values, at = json.JSONDecoder(), data.decode(), [], 0
    while start := re.compile(r"\S").search(text, at):
        value, at = decoder.raw_decode(text, start.start())
        values.append(value)
    if isinstance(first := values[0], list) or len(values) > 1:
        return values if len(values) > 1 else first
    if "nodes" in first:
        raise InputError(f"it is a graph in node-link JSON. {_NETWORKX}")
    if all(isinstance(column, list | dict) for column in first.values()):  # by row, in pandas
        return {k: list(v.values()) if isinstance(v, dict) else v for k, v in first.items()}
    return values


def _depth(data: bytes) -> int:
    """Return how deeply the brackets outside strings nest."""
    signs = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_STEPS, _NO_SIGNS)
    steps = np.frombuffer(signs.replace(b"\0\0", b""), np.int8)
    is_quoted = np.cumsum(steps == 0, dtype=np.uint8) % 2 == 1
    return int(np.cumsum(steps[~is_quoted], dtype=np.int32).max(initial=0))


def _read_json_lines(data: bytes, reading: Reading) -> pa.Table | None:
    """The fast way, or None where Arrow cannot read the values or might change an id."""
    from pyarrow.json import ParseOptions, read_json

    # Arrow gives every row each key of any row.
    if len({*re.findall(rb'"[^"\n]{0,99}"\s?:', data[: 1 << 22])}) > MOST_COLUMNS:
        return None
    try:
        table = read_json(pa.BufferReader(data))
        if dates := [field.name for field in table.schema if pa.types.is_timestamp(field.type)]:
            as_typed = ParseOptions(pa.schema(dict.fromkeys(dates, pa.string())))
            table = read_json(pa.BufferReader(data), None, as_typed).select(table.column_names)
    except pa.ArrowException:
        return None
    columns = reading.match(column_paths(table.schema)) if len(table) > 1 else {}
    ids = [columns[name] for name in reading.schema.names_of("user", "text") if name in columns]
    is_rounded = any(pa.types.is_floating(column_at(table, path).type) for path in ids)
    return table if columns and not is_rounded else None
