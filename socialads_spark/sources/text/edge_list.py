"""The forms in which graphs are published: delimiters, counts and NetworkX dictionaries."""

import re
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.schemas import TableSchema, plain_name
from socialads_spark.sources.text.layout import (
    DELIMITERS,
    SPACES,
    Layout,
    Line,
)
from socialads_spark.sources.text.messages import Messages
from socialads_spark.sources.text.rows import holds

_ADD_HEADER = "add a header line such as `src,dst,p`"


def choose_delimiter(lines: list[Line]) -> str:
    # Quoted cells and a closing list or dictionary may hold any mark.
    rows = [re.sub(r'"[^"]*"|[\[{].*', "x", ln.text.strip()) for ln in lines if not ln.is_comment]
    rows = rows[1:] or rows  # the first may be a size line
    common = [m for m in DELIMITERS[:-1] if 2 * sum(m in row for row in rows) > len(rows)]
    if not common:
        return SPACES
    sample = next((row for row in rows if all(mark in row for mark in common)), rows[0])
    if "\x01" in common:
        return "\x01"
    mark = "\t" if "\t" in common else min(common, key=sample.find)
    # As in `1 2 0,5`: the mark belongs to the third cell.
    if re.fullmatch(r"\d+\s+\d+|\S+\s+\S+\s+[\d.]+", sample.partition(mark)[0].strip()):
        return SPACES
    # Between plain numbers, tabs and spaces are often mixed.
    if mark == "\t" and all(re.fullmatch(r"(-?\d+\s+){1,2}\S+", row) for row in rows):
        return SPACES
    return mark


def row_cells(line: Line, delimiter: str) -> list[str]:
    """The cells up to the last that is filled; a list or dictionary counts as one."""
    cells = line.cells(delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells[:3] if len(cells) > 3 and cells[2].startswith(("{", "[", "(")) else cells


def open_dictionaries(table: pa.Table, schema: TableSchema, renamed: Mapping[str, str]) -> pa.Table:
    """Replace NetworkX's `{'weight': 0.1}` in `p` by the number, or drop `p` if none has one."""
    cells = table["p"]
    is_dictionary = pc.and_(pc.starts_with(cells, "{"), pc.ends_with(cells, "}"))
    if not holds(is_dictionary):
        return table
    (column,) = (column for column in schema.columns if column.name == "p")
    bound = renamed.get(f"{schema.name}.p")
    for key in [bound] if bound else filter(None, (renamed.get("p"), "p", *column.aliases)):
        if holds(pc.match_substring(cells, f"'{key}':")):
            # NumPy 2 prints its numbers as np.float64(0.1).
            pattern = rf"'{re.escape(key)}':\s*(?:np\.\w+\()?(?P<p>\[[^\]]*\]|[^,)}}]+)"
            values = pc.struct_field(pc.extract_regex(cells, pattern), "p")
            return table.drop_columns("p").append_column(
                "p", pc.if_else(is_dictionary, values, cells)
            )
    return table.drop_columns("p") if pc.all(is_dictionary).as_py() else table


def check_not_counts(
    p: pa.ChunkedArray, cells: pa.ChunkedArray, layout: Layout, messages: Messages
) -> None:
    if p.type != pa.float64() or not pc.all(pc.equal(pc.floor(p), p)).as_py():
        return
    remedy = "--probability weighted-cascade, or a constant such as --probability 0.01"
    title = plain_name(layout.header[layout.positions["p"]]) if layout.header else None
    is_unnamed = title is None or (title == "weight" and layout.has_comments)
    # Programs write a count as 1, and a certainty as 1.0.
    may_be_chances = pc.max(p).as_py() <= 1 and holds(pc.match_substring(cells, "."))
    if is_unnamed and not may_be_chances:
        raise messages.error(
            "the third column holds only whole numbers, so it looks like counts and not "
            f"probabilities. Give {remedy}; or, if they are probabilities, {_ADD_HEADER}."
        )
    if is_unnamed or title == "weight":
        messages.warn(f"every weight is a whole number. If they are counts, give {remedy}.")
