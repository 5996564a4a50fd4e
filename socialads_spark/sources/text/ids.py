"""Reads the ids of a text file: as typed, but for the ways in which programs spell an integer."""

import re
from collections.abc import Iterator
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.nulls import AMONG_INTEGERS, nulled
from socialads_spark.sources.text.rows import holds
from socialads_spark.sources.text.workbook import DATE_CELL

Fault = tuple[pa.ChunkedArray, str, str]  # which cells, what is wrong, and the remedy

_INTEGER = r"^(0|-?[1-9][0-9]*)$"
_WITH_ZEROS = r"^(0|-?[1-9][0-9]*)\.0+$"
_OR_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.000$"  # beside 999, this may be a thousand
_SCIENTIFIC = r"(?i)^-?[0-9]+([.,][0-9]+e[-+]?|e\+)[0-9]{1,3}$"
_ROUNDED_FLOAT = r"^-?(90(0[7-9]|[1-9][0-9])[0-9]{12}|9[1-9][0-9]{14})\.0$"  # from 2**53 on
_EXACT_BELOW = 10**15
_ROUNDED_DIGITS = 6  # of C's %g


def read_ids(columns: dict[str, pa.ChunkedArray], are_users: bool) -> dict[str, pa.ChunkedArray]:
    """Columns of one kind of id. Among integers, `2.0` and `1e+05` are more, and `NA` is null."""
    if all(map(_is_plain, columns.values())):
        return columns
    filled = {name: nulled(cells, AMONG_INTEGERS) for name, cells in columns.items()}
    chunks = [chunk for cells in filled.values() for chunk in cells.drop_null().chunks]
    cells = pa.chunked_array(chunks, pa.string())
    others = cells.filter(pc.invert(pc.match_substring_regex(cells, _INTEGER)))
    has_zeros = pc.match_substring_regex(others, _WITH_ZEROS)
    written = others.filter(pc.invert(has_zeros))
    if not len(cells) or holds(pc.invert(pc.match_substring_regex(written, _SCIENTIFIC))):
        return columns
    if len(others) < len(cells) and holds(pc.match_substring_regex(others, _OR_THOUSANDS)):
        return columns
    if not are_users and len(others) == len(cells) and not len(written):
        return filled  # ads may be called 1.0 and 2.0
    written = pc.unique(written)
    digits = pa.array([_exact_digits(text) or text for text in written.to_pylist()], pa.string())
    return {
        name: pc.coalesce(
            pc.take(digits, pc.index_in(cells, written)),
            pc.replace_substring_regex(cells, _WITH_ZEROS, r"\1"),
        )
        for name, cells in filled.items()
    }


def id_faults(cells: pa.ChunkedArray) -> Iterator[Fault]:
    if _is_plain(cells):
        return
    written = pc.unique(cells.filter(pc.match_substring_regex(cells, _SCIENTIFIC))).to_pylist()
    inexact = pa.array([text for text in written if not _exact_digits(text)], pa.string())
    again = "Format the column as text, and take the ids again from their source."
    yield (
        pc.or_(pc.is_in(cells, inexact), pc.match_substring_regex(cells, _ROUNDED_FLOAT)),
        "has an id that was saved as a fraction or a rounded number",
        again,
    )
    yield pc.starts_with(cells, DATE_CELL), "has an id that a spreadsheet made a date", again
    yield (
        pc.match_substring(cells, "\n"),
        "has a line break inside an id",
        "Look for a stray double quote.",
    )


def _is_plain(cells: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py())


def _exact_digits(text: str) -> str | None:
    """The integer that a number with an exponent stands for, unless it may have lost digits."""
    number = Decimal(text.replace(",", "."))
    if abs(number) >= _EXACT_BELOW or number != int(number):
        return None
    digits, shown = str(int(number)), len(number.as_tuple().digits)
    # R writes 1e+05, and Java 1.0E7, only where that is exact. Spreadsheets round to 1.2E+11.
    is_shortest = re.search(r"E[0-9]", text) or ("e" in text and shown < _ROUNDED_DIGITS)
    return digits if is_shortest or shown >= len(digits.lstrip("-")) else None
