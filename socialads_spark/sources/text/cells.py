"""Cuts the rows under a header into cells, with Arrow's CSV reader."""

import re
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import holds
from socialads_spark.sources.columns.nulls import ALWAYS, nulled
from socialads_spark.sources.limits import check_rows
from socialads_spark.sources.text.header import BLANK, SPACES, Layout

_BLOCK_BYTES = 1 << 22  # and so the longest row
_EMPTY = ("", *ALWAYS)
_MOST_SKIPPED = 100_000  # notes, each of which is judged in Python
_NOTE = r"""\s*"?[^\w"\s].*\s\S.*"""  # `# a note`, `(4 rows)`, `© 2026 Ads`
_LIST = rb"(?m)(?<=[\s,;|])([\[{][\d'}][^\n\[{]*(\[.*)?(?<=[\]}]))$"  # an unquoted last cell
_QUOTE_CELLS = 'Put a cell that holds the delimiter or a quote in quotes, and write a quote as "".'


def read_cells(text: bytes, layout: Layout, table: str) -> pa.Table:
    """Return a column of trimmed text for each place, with null for an empty cell."""
    body, names = _tidied(text, layout), list(map(str, range(layout.width)))
    misfits, skipped, batches, rows = [], 0, [], 0

    def judge(row: csv.InvalidRow) -> str:
        nonlocal skipped
        is_note = row.actual_columns == 1 and re.fullmatch(_NOTE, row.text)
        if (is_note or re.fullmatch(BLANK, row.text)) and (skipped := skipped + 1) < _MOST_SKIPPED:
            return "skip"
        misfits.append(row)
        return "error"

    has_quotes, mark, kinds = b'"' in text, layout.delimiter, dict.fromkeys(names, pa.string())
    is_padded = b" " in text or (b"\t" in text and mark != "\t") or not text.isascii()
    options = (
        csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
        csv.ParseOptions(delimiter=mark, newlines_in_values=has_quotes, invalid_row_handler=judge),
        csv.ConvertOptions(column_types=kinds, null_values=_EMPTY, strings_can_be_null=True),
    )
    try:
        for batch in csv.open_csv(pa.BufferReader(body), *options) if len(body) else ():
            cells = batch.columns
            if is_padded:
                cells = [nulled(pc.utf8_trim_whitespace(column), _EMPTY) for column in cells]
            batches.append(_data_rows(pa.table(cells, names), layout))
            check_rows(table, rows := rows + len(batches[-1]))
    except pa.ArrowInvalid as error:
        if not misfits:
            raise InputError(f"the rows cannot be told apart ({error}). {_QUOTE_CELLS}") from None
        raise _misfit(misfits[0].text, misfits[0].actual_columns, layout.width) from None
    grid = pa.concat_tables([pa.schema(kinds).empty_table(), *batches])
    if has_quotes:
        _check_quotes(grid, text, layout)
    for extra in grid.columns[(named := len(layout.header or names)) :]:
        for cell in extra.drop_null()[:1].to_pylist():
            raise _misfit(f"...{layout.delimiter}{cell}", layout.width, named)
    return grid


def _misfit(row: str, cells: int, width: int) -> InputError:
    remedy = "If the file was cut off, export it again; else give the row all cells, or delete it."
    if cells > width:
        remedy = f"{_QUOTE_CELLS} Name every column in the header, also that of R's row names."
    return InputError(f"rows should have {width} cells, and {row[:80]!r} has {cells}. {remedy}")


def _tidied(text: bytes, layout: Layout) -> memoryview:
    """Return the rows in the one dialect that Arrow reads."""
    mark, start = layout.delimiter.encode(), layout.start
    if layout.has_comments and (text.find(b"\n#", start) >= 0 or text.find(b"\n%", start) >= 0):
        text, start = re.sub(rb"\n[#%].*", b"", text[start:]), 0
    if layout.delimiter == SPACES:
        text, start = text[start:].replace(b"\t", b" "), 0
        while b"  " in text:
            text = text.replace(b"  ", b" ")
        text = text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip()
    if b'"' not in text and re.search(_LIST, text[start : start + 4096]):
        text, start = re.sub(_LIST, rb'"\1"', text[start:]), 0
    elif b'"' in text:
        if mark + b" " in text[:start]:  # as in the header
            text, start = text[start:].replace(mark + b' "', mark + b'"'), 0
        if re.search(rb'\\"[^"\n%b]' % re.escape(mark), text):  # Spark's and R's quote in a cell
            text, start = text[start:], 0
            text = re.sub(rb'\\([\\"])', lambda escaped: escaped[1].replace(b'"', b'""'), text)
    return memoryview(text)[start:]


def _data_rows(cells: pa.Table, layout: Layout) -> pa.Table:
    """Leave out empty rows, rules of dashes, and the header again, as where files were joined."""
    columns = cells.columns
    if pc.all(pc.ascii_is_decimal(columns[0]), skip_nulls=False).as_py():
        return cells
    is_left_out = reduce(pc.and_, map(pc.is_null, columns))
    if holds(is_rule := pc.match_substring_regex(pc.coalesce(*columns), "^[-=:]{3,}$")):
        blanks = (pc.match_substring_regex(each, f"^{BLANK}$").fill_null(True) for each in columns)
        is_left_out = pc.or_kleene(is_left_out, reduce(pc.and_, blanks, is_rule))
    if layout.header:
        names = (pc.equal(columns[at], layout.header[at]) for at in layout.positions.values())
        is_left_out = pc.or_kleene(is_left_out, reduce(pc.and_, names))
    return cells.filter(pc.invert(is_left_out.fill_null(False))) if holds(is_left_out) else cells


def _check_quotes(grid: pa.Table, text: bytes, layout: Layout) -> None:
    """Arrow lets a quote that never closes swallow the rows after it, or the end of the file."""
    mark, is_open = f"\\x{ord(layout.delimiter):02x}", text[layout.start :].count(b'"') % 2
    row = rf"\n([^\n{mark}]*{mark}){{{min(layout.width - 1, 999)}}}[^\n{mark}]*(\n|$)"
    for cells in grid.columns:
        broken = cells.filter(pc.match_substring(cells, "\n"))
        if len(broken) and len(broken := broken.filter(pc.match_substring_regex(broken, row))):
            raise InputError(f"a quote does not close in {str(broken[0])[:80]!r}. {_QUOTE_CELLS}")
    last = text[-_BLOCK_BYTES:].rstrip().rpartition(b"\n")[2].decode(errors="replace")
    if is_open and re.search(rf'(^|{mark})"([^"]|"")*$', last):
        raise InputError(f"a quote does not close in {last[:80]!r}. Was the file cut off?")
