"""Tells a list of edges from the other shapes that a file with no header may have.

Each test takes `sample`, the cells of the first rows.
"""

import re
from collections.abc import Sequence
from itertools import chain
from statistics import median

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.text.layout import SAMPLE_LINES, SPACES
from socialads_spark.sources.text.workbook import DATE_CELL

Sample = Sequence[Sequence[str]]

_KINDS = {
    "integer": r"[-+]?[0-9]+([.,]0+)?|[0-9](\.[0-9]+)?[eE]\+?[0-9]+",
    "fraction": r"[-+]?[0-9]*[.,]?[0-9]+([eE]-[0-9]+)?%?",
    "date": (
        r"([0-9]{4}[-/][0-9]{2}[-/][0-9]{2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}"
        rf"|[0-9]{{1,2}}/[0-9]{{1,2}}/[0-9]{{2}}|[0-9]{{1,2}}:[0-9]{{2}})([T :].*)?|{DATE_CELL}.*"
    ),
    "list": r"[\[{(].*",
}
_STAMP = r"(19|20)[0-9]{2}[01][0-9][0-3][0-9]|1[0-9]{9}([0-9]{3})?"  # 20261221, or Unix time
_MANY_ROWS = 20
_BY_PLACE = "Name the columns by their places, as in --columns edges.src={},edges.dst={}."
_AS_GRAPH = "Write one edge a line, or in Python give the graph that networkx.{} returns."
_ADJACENCY = "an adjacency list, with a user and all their neighbours on each line"


def kind_of(cell: str) -> str:
    return next((kind for kind, form in _KINDS.items() if re.fullmatch(form, cell)), "text")


def matrix_shape(sample: Sample) -> str | None:
    """With or without labels along its top and its side."""
    width = len(sample[-1])
    is_square = abs(len(sample) - width) <= 1 or len(sample) == SAMPLE_LINES < width
    if width < 3 or len(sample) < 3 or not is_square:
        return None
    has_labels = width > 3 or not sample[0][0]
    body = [row[1:] for row in sample[1:]] if has_labels else sample
    cells = [cell or "0" for cell in chain(*body)]
    if not all(kind_of(cell) in ("integer", "fraction") and "%" not in cell for cell in cells):
        return None
    values = [float(cell.replace(",", ".")) for cell in cells]
    if max(values, default=2) <= 1 or (
        5 * values.count(0) >= 2 * len(values) and _has_diagonal(sample)
    ):
        remedy = _AS_GRAPH.format("from_numpy_array")
        return f"an adjacency matrix, with a row and a column for each user. {remedy}"
    return None


def multiline_shape(sample: Sample) -> str | None:
    """A user and a count, and then so many lines of one neighbour each, as in `8 {}`."""
    at, has_neighbours = 0, False
    while at < len(sample):
        if len(sample[at]) != 2 or not re.fullmatch("[0-9]{1,9}", sample[at][1]):
            return None
        neighbours = sample[at + 1 : at + 1 + int(sample[at][1])]
        if not all(len(row) == 1 or row[1].startswith("{") for row in neighbours):
            return None
        at, has_neighbours = at + 1 + len(neighbours), has_neighbours or bool(neighbours)
    remedy = _AS_GRAPH.format("read_multiline_adjlist")
    return f"NetworkX's multiline adjacency list. {remedy}" if has_neighbours else None


def _has_diagonal(sample: Sample) -> bool:
    """Nobody influences themselves."""
    return any(
        all(
            re.fullmatch(r"0*[.,]?0*", "".join(row[at + side : at + side + 1]))
            for at, row in enumerate(sample[top:])
        )
        for top in (0, 1)
        for side in (0, 1)
    )


def other_shape(sample: Sample, delimiter: str, first_column: pa.ChunkedArray) -> str | None:
    """What the rows look like, and the remedy, if they are no `src dst ...`."""
    first, second, third, fourth = ([row[at] for row in sample if row[at:]] for at in range(4))
    kinds = [_usual_kind(column) for column in (first, second, third, fourth)]
    if _is_adjacency_list(sample, first_column):
        return f"{_ADJACENCY}. {_AS_GRAPH.format('read_adjlist')}"
    if "date" in kinds[:2] or _has_stamps(first, second, third):
        places = (
            [at + 1 for at in range(4) if kinds[at] != "date"] if "date" in kinds[:2] else [2, 3]
        )
        return (
            f"edges with a date or time before their users. {_BY_PLACE.format(*places[:2], 3, 4)}"
        )
    if not third:
        return None
    is_wordy = kinds[:3] == ["text"] * 3
    if is_wordy and delimiter == SPACES and (kinds[3] == "text" or len(third) < len(first)):
        return (
            "names that hold spaces, between which nothing tells the columns apart. "
            "Put a tab or a comma between the columns, or double quotes around each name."
        )
    is_verb = not set(second) & set(first) and len(set(second)) < len(set(third))
    if kinds[0] == kinds[2] != kinds[1] or (is_wordy and (is_verb or set(third) & set(first))):
        return f"triples, such as `ann follows bo`. {_BY_PLACE.format(1, 3)}"
    if kinds[0] != kinds[1] == kinds[2] or _has_row_numbers(first, second, third):
        return f"edges with another column before their users. {_BY_PLACE.format(2, 3)}"
    return None


def doubts_the_ends(sample: Sample) -> bool:
    """Whether the third column has more users in common with the second than the first has."""
    first, second, third = ({row[at] for row in sample if row[at:]} for at in range(3))
    is_varied = 2 * len(third) > len(second) > 1
    return is_varied and len(third & second) > len(first & second) and len(sample[0]) > 3


def _usual_kind(cells: Sequence[str]) -> str | None:
    kinds = [kind_of(cell) for cell in cells if cell]
    return max(sorted(set(kinds)), key=kinds.count, default=None)


def _is_adjacency_list(sample: Sample, first_column: pa.ChunkedArray) -> bool:
    if all(kind_of(row[0].removesuffix(":")) == "integer" for row in sample) and any(
        row[0].endswith(":") or re.fullmatch(r"\[.*|([0-9]+[,;| ]+)+[0-9]+", "".join(row[1:2]))
        for row in sample
    ):
        return True
    others = [cell for row in sample for cell in row[2:]]
    kinds = {kind_of(cell) for row in sample for cell in row}
    if not others or kinds not in ({"integer"}, {"text"}) or len(sample) < 2:
        return False
    if any(len(set(row)) < len(row) for row in sample) or len({r[0] for r in sample}) < len(sample):
        return False
    users = first_column.filter(pc.invert(pc.match_substring_regex(first_column, "^[#%]")))
    if pc.count_distinct(users).as_py() < len(users):
        return False
    seconds = [row[1] for row in sample if row[1:]]
    is_ragged = len({len(row) for row in sample}) > 1
    if 2 * len(set(others)) < len(set(seconds)) and not is_ragged:
        return False  # a few values are counts or labels
    if pc.all(pc.is_in(pa.array(others + seconds), users.combine_chunks())).as_py():
        return True
    if kinds == {"text"}:
        return is_ragged and bool(set(seconds) & {row[0] for row in sample})
    is_alike = median(map(len, others)) == median(map(len, seconds))
    return is_ragged or (is_alike and len(sample) >= _MANY_ROWS)


def _has_stamps(first: list[str], second: list[str], third: list[str]) -> bool:
    ends = [*second, *third]
    are_stamps = (
        all(re.fullmatch(_STAMP, cell) for cell in first) and _usual_kind(third) == "integer"
    )
    return are_stamps and max(map(len, ends)) < min(map(len, first))


def _has_row_numbers(first: list[str], second: list[str], third: list[str]) -> bool:
    counts = any(first == [str(start + n) for n in range(len(first))] for start in (0, 1))
    return counts and not set(first) & set(second) and bool(set(second) & set(third))
