"""Tables whose columns are known by their places: by `--columns`, or as an edge list has them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.schemas import EDGES, TableSchema, bound_name, plain_name
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text import declarations, edge_list, shapes
from socialads_spark.sources.text.layout import (
    NUMBER,
    SPACES,
    Layout,
    Line,
    accepted_names,
    given_places,
    refuse_header,
)
from socialads_spark.sources.text.messages import Messages, shown
from socialads_spark.sources.text.rows import holds, table_rows
from socialads_spark.sources.text.split import split

_IF_EDGES = "If the first two are the users, say so with --columns edges.src=1,edges.dst=2."
_HEADER_WORD = re.compile(
    r"(follower|followee|followed|following|friend|user|person|node|vertex|subject|object|head"
    r"|tail|sender|receiver|recipient|start|end)(id|name)?[12ab]?"
)


def read_by_place(
    text: bytes, lines: list[Line], delimiter: str | None, reading: Reading, messages: Messages
) -> tuple[pa.Table, Layout]:
    schema, renamed, declared = reading.schema, reading.renamed, delimiter
    delimiter = delimiter or edge_list.choose_delimiter(lines)
    is_graph = schema.name == EDGES.name
    if is_graph:  # before its first line can pass for a size line
        cells = [line.cells(delimiter) for line in lines if not line.is_comment]
        if multiline := shapes.multiline_shape(cells):
            raise messages.error(f"the rows look like {multiline}")
    size = declarations.size_line(lines, delimiter, messages) if is_graph else None
    rows = [line for line in lines if not line.is_comment][1 if size else 0 :]
    sample = [edge_list.row_cells(line, delimiter) or [""] for line in rows]
    width = len(sample[0]) if rows else 2
    places = given_places(schema, renamed, width)
    is_placed = all(c.name in places for c in schema.columns if c.required) and bool(places)
    if is_graph and rows and not is_placed and (matrix := shapes.matrix_shape(sample)):
        raise messages.error(f"the rows look like {matrix} {_IF_EDGES}")
    has_header = bool(rows) and is_header(sample, schema, renamed)
    is_named = any(
        bound_name(schema, c, renamed) for c in schema.columns[:3] if c.name not in places
    )
    if not is_placed and (not is_graph or has_header or (rows and (places or is_named))):
        refuse_header(rows if is_graph else lines, schema, renamed, declared, messages)

    positions = places
    if not is_placed:
        known = [name for name in ("src", "dst", "p") if name in schema.names_of("user", "chance")]
        positions = {name: at for at, name in enumerate(known) if name != "p" or at < width}
        width = max(width, len(positions) if "p" in known else len(known) + 1)
    elif len(set(places.values())) < len(places):
        raise messages.error("--columns gives one column two uses. Give each its own place.")
    elif width == 3 and sorted(places.values()) == [0, 1] and "p" in schema.names_of("chance"):
        positions = places | {"p": 2}
    if not rows:
        layout = Layout(SPACES, width, positions, len(text), 1)
    elif has_header:
        header, top = rows[0].cells(delimiter), rows[0]
        layout = Layout(delimiter, width, positions, top.end, top.number + 1, header)
    else:
        top = rows[0] if size else lines[0]  # a comment above the first edge may be an edge too
        layout = Layout(delimiter, width, positions, top.start, top.number, has_comments=True)

    grid = split(text, layout, messages)
    if rows and not is_placed and "src" in positions and "dst" in positions:
        _check_shape(sample, grid, layout, lines, messages)
    table = table_rows(grid, layout, messages)
    if is_graph and (size := size or declarations.size_in_comments(lines)):
        declarations.check_size(size, len(table), messages)
    elif rows and not has_header:
        if is_graph and len(sample[0]) == 2 and positions == {"src": 0, "dst": 1}:
            table = declarations.without_size_row(table, messages)
        _warn_of_possible_header(table, sample[0], schema, messages)
    if "p" in table.column_names:
        table = edge_list.open_dictionaries(table, schema, renamed)
    return table, layout


def follow_header(
    text: bytes, lines: list[Line], first: Layout, reading: Reading, messages: Messages
) -> tuple[pa.Table, Layout]:
    """A later part of a table, under the header of its first."""
    sample = [line.cells(first.delimiter) for line in lines if not line.is_comment]
    is_repeated = bool(sample) and sample[0] == first.header
    if sample and not is_repeated:
        has_a_name = set(sample[0]) & set(filter(None, first.header or []))
        if len(sample[0]) != first.width or has_a_name or is_header(sample, reading.schema, {}):
            raise messages.error(
                f"the first line ({sample[0]}) does not go with the header of the first part "
                f"({first.header}). Give all parts the same columns."
            )
    layout = replace(first, start=0, first_line=1, may_pad=False)
    return table_rows(split(text, layout, messages), layout, messages), layout


def is_header(sample: shapes.Sample, schema: TableSchema, renamed: Mapping[str, str]) -> bool:
    """Whether the first row names the columns, if not by names that we know."""
    first, *others = sample
    if any(shapes.kind_of(cell) != "text" or NUMBER.fullmatch(cell) for cell in first if cell):
        return False
    names = list(map(plain_name, first))
    ours = accepted_names(schema, renamed)
    is_known = any(name in ours[user] for user in schema.names_of("user") for name in names)
    if len(first) < 2 or is_known:
        return True
    has_header_words = sum(bool(_HEADER_WORD.fullmatch(name)) for name in names) > 1
    if has_header_words and not _is_like_the_rest(first, others):
        return True
    for at, name in enumerate(first):
        column = [row[at] for row in others if row[at:]]
        typed = sum(shapes.kind_of(cell) != "text" for cell in column)
        has_digits = len(column) > 1 and all(re.search("[0-9]", cell) for cell in column)
        if 2 * typed > len(column) or (
            has_digits and not re.search("[0-9]", "".join(first)) and name
        ):
            return True
    return False


def _is_like_the_rest(first: Sequence[str], others: shapes.Sample) -> bool:
    """As `user1 user2` is above `user3 user4`."""
    stems = {re.sub("[0-9]+", "", cell) for row in others for cell in row}
    return any(re.sub("[0-9]+", "", cell) in stems for cell in first)


def _check_shape(
    sample: shapes.Sample, grid: pa.Table, layout: Layout, lines: list[Line], messages: Messages
) -> None:
    if declarations.is_konect(lines) or declarations.is_matrix_market(lines):
        if len(sample[0]) <= 4:  # KONECT's fourth column is a time
            return
    elif shape := shapes.other_shape(sample, layout.delimiter, grid["0"].drop_null()):
        raise messages.error(f"the rows look like {shape} {_IF_EDGES}")
    if layout.width > 3 and "p" in layout.positions:
        raise messages.error(
            f"there are {layout.width} columns and no header to tell them apart. Name them by "
            "their places, as in --columns edges.src=1,edges.dst=2,edges.p=3, or add a header."
        )
    if shapes.doubts_the_ends(sample):
        messages.warn(
            f"there is no header, and the first two of {layout.width} columns were read as the "
            "users. If others are, name their places, as in --columns edges.src=2,edges.dst=3."
        )


def _warn_of_possible_header(
    table: pa.Table, first: Sequence[str], schema: TableSchema, messages: Messages
) -> None:
    """A first row of words alone, none of which comes again, may be a header."""
    users = [table[name] for name in schema.names_of("user") if name in table.column_names]
    if not users or not len(table) or re.search("[0-9]", "".join(first)):
        return
    if not any(holds(pc.is_in(ids[1:], pa.array(first, pa.string()))) for ids in users):
        messages.warn(
            f"no header was recognised, so line {table['line'][0]} ({shown(' '.join(first))}) was "
            "read as a row. If it is a header, map its names with --columns."
        )
