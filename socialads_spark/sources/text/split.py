"""Cuts text into cells.

A grid is a table with a text column for each position (`0`, `1`, ...), `rest` for whatever lies
beyond them, the row's `cell_count` and its `line` number. Empty cells, `\\N` and `--` are null.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from socialads_spark.sources.columns.nulls import NO_TEXT, nulled
from socialads_spark.sources.text.layout import SPACES, Layout
from socialads_spark.sources.text.messages import Messages

_SAMPLED_LINES = 1000
_DOUBLED_CELL, _ESCAPED_CELL = (
    re.compile(rb'(?<![^\s,;|])"(?:%b)*+"(?![^\s,;|])' % inside)
    for inside in (rb'[^"]|""', rb'[^"\\]|\\.')
)
_BLOCK_BYTES = 1 << 22  # bounds the scratch memory, and keeps within Arrow's 32-bit offsets


def with_doubled_quotes(text: bytes) -> bytes:
    """Spark and R write a quote inside a cell as \\", which a line shows that parses only so."""
    if b'\\"' not in text:
        return text
    for found in islice(re.finditer(rb'(?m)^.*\\".*$', text), _SAMPLED_LINES):
        if b'"' in _DOUBLED_CELL.sub(b"", found[0]) and b'"' not in _ESCAPED_CELL.sub(
            b"", found[0]
        ):
            return _ESCAPED_CELL.sub(_double_quotes, text)
    return text


def _double_quotes(cell: re.Match[bytes]) -> bytes:
    return re.sub(rb'\\([\\"])', lambda escaped: escaped[1].replace(b'"', b'""'), cell[0])


def split(text: bytes, layout: Layout, messages: Messages) -> pa.Table:
    if layout.has_comments and b'"' in text:
        # A quote in a comment opens nothing. Spaces keep the offsets as they are.
        text = re.sub(rb"\n[#%].*", lambda line: line[0].replace(b'"', b" "), b"\n" + text)[1:]
    if text.find(b'"', layout.start) < 0:
        return pa.concat_tables(_split_plain(*block, layout) for block in _blocks(text, layout))
    try:
        return pa.concat_tables(_split_quoted(*block, layout) for block in _blocks(text, layout))
    except ValueError:
        return _split_untidy(text, layout, messages)


def _blocks(text: bytes, layout: Layout) -> Iterator[tuple[bytes, int]]:
    """Whole lines without the last line end, and the number of the first. Never none."""
    start, line = layout.start, layout.first_line
    while True:
        end = text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(text)
        block = text[start:end].removesuffix(b"\n")
        yield block, line
        if end == len(text):
            return
        start, line = end, line + block.count(b"\n") + 1


def _split_plain(block: bytes, first_line: int, layout: Layout) -> pa.Table:
    lines = pc.split_pattern(pa.array([block], pa.string()), "\n").flatten()
    if layout.delimiter == SPACES:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines), max_splits=layout.width)
    else:
        rows = pc.split_pattern(lines, layout.delimiter, max_splits=layout.width)
    return _grid_of_rows(rows, first_line + np.arange(len(rows)), layout)


def _split_quoted(block: bytes, first_line: int, layout: Layout) -> pa.Table:
    """Raises ValueError unless each line is one whole row with well-formed quotes."""
    # Arrow's reader would let a stray quote swallow the lines after it.
    mark = f"\\x{ord(layout.delimiter):02x}"
    cell = rf'("([^"\n]|"")*"|[^"\n{mark}]{"+" if layout.delimiter == SPACES else "*"})'
    block += b"\n"
    if not pc.match_substring_regex(pa.scalar(block), rf"^({cell}[\n{mark}]|\n)*$").as_py():
        raise ValueError("untidy quotes")
    names = list(map(str, range(layout.width)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    columns = [*table.columns, pa.nulls(len(table), pa.string())]
    counts = np.full(len(table), layout.width, np.int32)
    return _grid(columns, counts, first_line + np.arange(len(table)), layout)


def _split_untidy(text: bytes, layout: Layout, messages: Messages) -> pa.Table:
    """The slow way, for quotes with ragged rows, padding, or line breaks inside cells."""
    lines = io.StringIO(text[layout.start :].decode())
    spaced = layout.delimiter == SPACES
    reader = csv.reader(
        (line.replace("\t", " ").strip() + "\n" for line in lines) if spaced else lines,
        delimiter=layout.delimiter,
        skipinitialspace=True,
        strict=True,
    )
    rows, numbers = [], [layout.first_line]
    try:
        for cells in reader:
            if len(cells) > layout.width:
                cells[layout.width :] = [layout.delimiter.join(cells[layout.width :])]
            rows.append(cells)
            numbers.append(layout.first_line + reader.line_num)
    except csv.Error as error:
        raise messages.error(
            f"the row on line {numbers[-1]} has a quote that does not close at the end of a cell "
            f'({error}). Put the whole cell in quotes, and write a quote inside it as "".'
        ) from error
    cells_by_row = pa.array(rows, pa.list_(pa.string()))
    return _grid_of_rows(cells_by_row, np.array(numbers[:-1], np.int64), layout)


def _grid_of_rows(rows: pa.ListArray, lines: np.ndarray, layout: Layout) -> pa.Table:
    offsets = rows.offsets.to_numpy()
    counts = np.diff(offsets)
    columns = [
        rows.values.take(pa.array(offsets[:-1] + position, mask=counts <= position))
        for position in range(layout.width + 1)
    ]
    return _grid(columns, counts, lines, layout)


def _grid(
    columns: list[pa.Array], counts: np.ndarray, lines: np.ndarray, layout: Layout
) -> pa.Table:
    *cells, rest = columns
    if rest.null_count < len(rest):
        # A list or a NetworkX dictionary in the last column may hold the delimiter unquoted.
        bracketed = pc.fill_null(pc.match_substring_regex(cells[-1], r"^\s*[\[({]"), False)
        bracketed = pc.and_(bracketed, pc.is_valid(rest))
        whole = pc.binary_join_element_wise(cells[-1], rest, layout.delimiter)
        cells[-1] = pc.if_else(bracketed, whole, cells[-1])
        rest = pc.if_else(bracketed, NO_TEXT, pc.utf8_trim(rest, layout.delimiter + " \t"))
    named = {str(position): nulled(_trimmed(column)) for position, column in enumerate(cells)}
    return pa.table({**named, "rest": _trimmed(rest), "cell_count": counts, "line": lines})


def _trimmed(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    lengths = pc.binary_length(cells)
    if pc.min(lengths).as_py() != 0:
        return cells
    return pc.if_else(pc.equal(lengths, 0), NO_TEXT, cells)
