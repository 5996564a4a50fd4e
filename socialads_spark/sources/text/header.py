"""Finds a table's header and delimiter in the first lines of a file."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, NoReturn

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.schemas import bound_name, match_columns, names_for, plain_name
from socialads_spark.sources.reading import Reading

SPACES = " "  # as a delimiter: any run of spaces and tabs
DELIMITERS = ("\x01", "\t", ";", ",", "|", SPACES)
BLANK = r'[\s,;|"+=:`-]*'  # an empty row, or a rule of dashes
_FIRST_LINES, _FIRST_BYTES, _LONGEST_LINE = 200, 1 << 22, csv.field_size_limit()


class Line(NamedTuple):
    text: str
    start: int  # in bytes
    end: int

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip().startswith(("#", "%"))

    def cells(self, delimiter: str) -> list[str]:
        text = " ".join(self.text.split()) if delimiter == SPACES else self.text
        rows = csv.reader([text[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(rows)]


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    width: int
    positions: dict[str, int]  # of our columns
    start: int  # of the rows, in bytes
    has_comments: bool = False  # under a plain header, `#` may begin an id


def first_lines(text: bytes) -> list[Line]:
    found = re.finditer(rb"[^\n]+", text[:_FIRST_BYTES])
    lines = (Line(match[0].decode(errors="replace"), *match.span()) for match in found)
    filled = (line for line in lines if not re.fullmatch(f"{BLANK}|sep=.{BLANK}", line.text))
    return list(islice(filled, _FIRST_LINES))


def find_header(lines: list[Line], reading: Reading) -> Layout | None:
    """The header is the line that names the most of our columns, and all that are required."""
    required = {column.name for column in reading.schema.columns if column.required}
    for named, line, mark, cells in _candidates(lines, reading):
        if not named or required - named - given_places(reading, len(cells)).keys():
            continue
        row = next((row for row in lines if row.start > line.start and not row.is_comment), None)
        if row and (line.is_comment or mark == SPACES):  # prose too has words like `from` and `to`
            marks = (mark, *DELIMITERS) if line.is_comment else (mark,)
            fitting = [mark for mark in marks if len(row.cells(mark)) == len(cells)]
            if not fitting and (line.is_comment or len(named) < len(cells)):
                continue
            mark = [*fitting, mark][0]
        positions = match_columns(reading.schema, cells, reading.renamed)
        _check_title([other for other in lines if other.start < line.start], mark, positions)
        width, first = len(cells), row.cells(mark) if row else cells
        if not any(cells[len(first) :] + first[width:]):  # only one of them ends in a delimiter
            width = len(first)
        commented = line.is_comment and bool(plain_name(cells[0]))
        return Layout(mark, cells[:width], width, positions, line.end, commented)
    return None


def _check_title(lines: list[Line], delimiter: str, positions: dict[str, int]) -> None:
    """Lines above the header are skipped, so they must not be rows that a sort put there."""
    for line in (line for line in lines if not line.is_comment):
        cells = line.cells(delimiter)
        used = [cells[at] for at in positions.values() if at < len(cells) and cells[at]]
        if len(used) >= max(2, min(3, len(positions))) and all(map(has_digit, used[1:3])):
            raise InputError(f"{line.text[:80]!r} looks like a row. Move the header above it.")


def has_digit(cell: str) -> bool:
    return bool(re.search("[0-9]", cell))


def refuse_header(lines: list[Line], reading: Reading) -> NoReturn:
    """Name the columns that are missing from the line most like a header."""
    for *_, cells in _candidates([line for line in lines if not line.is_comment], reading)[:1]:
        match_columns(reading.schema, cells, reading.renamed)
    needed = ",".join(column.name for column in reading.schema.columns if column.required)
    raise InputError(f"no header fits the rows. Begin the file with one such as `{needed}`.")


def given_places(reading: Reading, width: int) -> dict[str, int]:
    """The columns that `--columns` names by place, from 0. If one number is no place, none is."""
    bound = {c.name: bound_name(reading.schema, c, reading.renamed) for c in reading.schema.columns}
    places = {n: int(at) - 1 for n, at in bound.items() if at and re.fullmatch("[0-9]{1,9}", at)}
    return places if all(0 <= place < width for place in places.values()) else {}


def _candidates(lines: list[Line], reading: Reading) -> list[tuple[set[str], Line, str, list[str]]]:
    """Return each way to split each line, with our columns that it names; the likeliest first."""
    ours = {
        plain_name(name): column.name
        for column in reading.schema.columns
        for name in names_for(reading.schema, column, reading.renamed)
    }
    found = []
    for line, mark, cells in _splits(lines):
        names = ours.keys() & map(plain_name, {*cells, *(c.rpartition(".")[2] for c in cells)})
        places = given_places(reading, len(cells)) if names else {}
        named = {ours[name] for name in names if not (name.isdigit() and ours[name] in places)}
        found.append((named, line, mark, cells))
    return sorted(found, key=lambda each: (-len(each[0]), each[2] == SPACES))


def _splits(lines: list[Line]) -> Iterator[tuple[Line, str, list[str]]]:
    for line in lines:
        marks = [mark for mark in DELIMITERS[:-1] if mark in line.text]
        for mark in marks if set(marks) - {"\t"} else [*marks, SPACES]:
            cells = line.cells(mark)
            is_marked = mark == SPACES and cells[0] in ("#", "%", "#Fields:")  # as a comment
            yield line, mark, cells[1:] if is_marked else cells
