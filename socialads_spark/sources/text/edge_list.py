"""Tables with no header, and what a published graph says of its own symmetry and size."""

import re
from dataclasses import replace
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import holds
from socialads_spark.sources.columns.schemas import bound_name, names_for
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text.cells import read_cells
from socialads_spark.sources.text.header import (
    DELIMITERS,
    SPACES,
    Layout,
    Line,
    given_places,
    has_digit,
    refuse_header,
)

MATRIX_MARKET = r"(?i)\s*%+\s*MatrixMarket"
_KONECT = r"%\s*a?sym\b"
_SIZES = r"#\s*Nodes:\s*\d+,?\s+Edges:\s*(\d{1,18})|%\s*(\d{1,18})\s+\d+\s+\d+"  # SNAP's, KONECT's
_NUMBER = r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?"
_CHANCES = r"^([01]?[.,]\d|\d+(\.\d+)?(e-|%)|[\[({])"
_JUDGED_ROWS = 1 << 20


def is_symmetric(banner: str) -> bool:
    """Read the first line of a file of KONECT or Matrix Market."""
    if re.match(MATRIX_MARKET, banner):
        if not re.search(
            r"(?i)coordinate\s+(pattern|real|integer|double)\s+(general|symm)", banner
        ):
            raise InputError("the matrix is no graph. Save it in coordinate format, as general.")
        return "symmetric" in banner.lower()
    if re.match(r"%\s*bip\b", banner):
        raise InputError("the graph is bipartite (`% bip`). Give a graph of users alone.")
    return bool(re.match(r"%\s*sym\b", banner))


def check_size(lines: list[Line], edges: int, size_line: Line | None = None) -> None:
    """Refuse a graph with fewer edges than its size line or its first comments promise."""
    comments = takewhile(lambda line: line.is_comment, lines)
    found = (re.fullmatch(_SIZES, line.text.strip()) for line in comments)
    sizes = [int(match[1] or match[2]) for match in found if match]
    sizes += [int(re.findall(r"\d+", size_line.text)[-1])] if size_line else []
    # Some publishers count a friendship once and list it both ways.
    if sizes and (edges < sizes[-1] or (size_line and edges not in (sizes[-1], 2 * sizes[-1]))):
        raise InputError(
            f"its size line promises {sizes[-1]:,} edges, but there are {edges:,}. If the file is "
            "cut short, download it again; otherwise correct or delete that line."
        )


def is_header(rows: list[list[str]]) -> bool:
    """Tell whether the first row names the columns, if not by names that we know."""
    first, second = rows[0], rows[min(1, len(rows) - 1)]
    if any(re.fullmatch(_NUMBER, cell) for cell in first):
        return False
    has_numbers = any(re.fullmatch(_NUMBER, cell) for cell in second)
    return has_numbers or (has_digit("".join(second)) and not has_digit("".join(first)))


def read_by_place(text: bytes, lines: list[Line], reading: Reading) -> tuple[pa.Table, Layout]:
    """Read the columns whose places `--columns` gives, or else those of an edge list."""
    schema, rows = reading.schema, [line for line in lines if not line.is_comment]
    is_graph, has_p = schema.name == "edges", "p" in schema.names_of("chance")
    if not rows:
        if not is_graph:
            refuse_header(lines, reading)
        layout = Layout(SPACES, None, 2, {"src": 0, "dst": 1}, len(text))
        return read_cells(text, layout, schema.name), layout
    # A last list or dictionary may hold any delimiter, and so may the third cell of `1 2 0,5`.
    bare = [row._replace(text=re.sub(r"[\[{].*[\]}]\s*$", "[]", row.text)) for row in rows]
    probe = bare[min(1, len(rows) - 1)].text.strip()
    marks = (*re.findall(r"^\d+([;,|])\d+\1", probe), *DELIMITERS)
    mark = next(mark for mark in marks if mark in probe or mark == SPACES)
    mark = SPACES if re.fullmatch(r"\d+\s+\d+(\s+\S+)?|\S+ \S+ \d+,\d+", probe) else mark
    sample = [row.cells(mark) for row in bare]
    size_line = _size_line(lines, rows, sample) if is_graph else None
    rows, sample = (rows[1:], sample[1:]) if size_line else (rows, sample)
    width, has_header = len(sample[0]) if rows else 2, bool(rows) and is_header(sample)
    places = given_places(reading, width)
    is_placed = bool(places) and all(c.name in places for c in schema.columns if c.required)
    is_mapped = any(bound_name(schema, c, reading.renamed) for c in schema.columns if c.required)
    if not is_placed and (not is_graph or has_header or is_mapped or width < 2):
        refuse_header(rows, reading)
    if len({*places.values()}) < len(places):
        raise InputError("--columns gives one column two uses. Give each its own place.")
    positions = places if is_placed else {"src": 0, "dst": 1} | places
    if (
        has_p
        and sorted(positions.values()) == [0, 1]
        and (width == 3 or (width > 3 and not is_placed))
    ):
        positions = positions | {"p": 2}
    start = size_line.end if size_line else rows[0].end if has_header else rows[0].start
    layout = Layout(
        mark, sample[0] if has_header else None, width, positions, start, not has_header
    )
    grid = read_cells(text, layout, schema.name)
    if is_graph and width == 2 and not size_line and _counts_the_rest(grid):
        grid = grid[1:]
    if is_graph:
        check_size(lines, len(grid), size_line)
    if not (is_placed or re.match(f"{MATRIX_MARKET}|{_KONECT}", lines[0].text)):
        _check_ends(grid[:_JUDGED_ROWS], has_p)
    if rows and not has_header and is_graph:
        _check_first_row(grid, sample)
    if "p" in positions and holds(pc.starts_with(grid.column(at := positions["p"])[:1], "{")):
        grid = grid.set_column(at, str(at), chances := _from_dictionaries(grid.column(at), reading))
        if chances.null_count == len(chances):
            layout = replace(layout, positions={n: k for n, k in positions.items() if n != "p"})
    return grid, layout


def _size_line(lines: list[Line], rows: list[Line], sample: list[list[str]]) -> Line | None:
    first, *others = sample
    is_counts = all(re.fullmatch(r"\d{1,18}", cell) for cell in first)
    is_square = is_counts and len(first) == 3 and first[0] == first[1]
    if re.match(MATRIX_MARKET, lines[0].text):
        if not is_square:
            raise InputError("the size line should be `users users edges`. Give a square matrix.")
        return rows[0]
    is_apart = bool(others) and all(len(row) != len(first) for row in others)
    return rows[0] if is_apart and (is_square or (is_counts and len(first) == 2)) else None


def _counts_the_rest(grid: pa.Table) -> bool:
    """In two columns, `users edges` looks like an edge, but for a second number that is no user."""
    users, edges = (column[0].as_py() or "" for column in grid.columns) if len(grid) else ("", "")
    if not (users.isdecimal() and edges == str(len(grid) - 1) and len(users) <= len(edges)):
        return False
    ids = pc.unique(pa.chunked_array([*grid["0"][1:].chunks, *grid["1"][1:].chunks], pa.string()))
    return len(ids) <= int(users) < int(edges) and not holds(pc.equal(ids, edges))


def _check_ends(grid: pa.Table, has_p: bool) -> None:
    """The first two columns are the users if the third has chances, or if they share the most."""
    first, second, *others = (pc.unique(column).drop_null() for column in grid.columns[:3])

    def shared(these: pa.Array, those: pa.Array) -> int:
        return len(these.filter(pc.is_in(these, those)))

    ends = pa.concat_arrays([first, second])
    is_plain = not holds(pc.match_substring_regex(ends, r"^(0?\.\d+|\d+:|\d+([, ]\d+)+|\{.*)$"))
    if others and not holds(pc.match_substring_regex(others[0], _CHANCES)):
        # An adjacency list has each user once in its first column, and so have numbered rows.
        most = max(shared(first, others[0]), shared(second, others[0]))
        is_plain &= len(first) < len(grid) and shared(first, second) > most
    if not is_plain or (has_p and grid.num_columns > 3):
        raise InputError(
            f"there is no header to tell the {grid.num_columns} columns apart. If each row is an "
            "edge, name their places, as in --columns edges.src=1,edges.dst=2. Load an adjacency "
            "list or matrix with NetworkX, and give the graph or the file of its write_edgelist."
        )


def _check_first_row(grid: pa.Table, sample: list[list[str]]) -> None:
    """Words that never come again, not even with other digits, may be a header."""
    stems = [{re.sub(r"\d+", "", cell) for cell in row} for row in sample]
    if len(grid) < 2 or not all(re.fullmatch(r"\D+[12]?", cell) for cell in sample[0]):
        return
    comes_again = (pc.is_in(cells[1:], pa.array(sample[0])) for cells in grid.columns)
    if stems[0].isdisjoint(set().union(*stems[1:])) and not any(map(holds, comes_again)):
        raise InputError(
            f"the first line, {sample[0]}, may be a header or an edge. Map its names, as in "
            f"--columns edges.src={sample[0][0]}, or put a header such as `src,dst` above it."
        )


def _from_dictionaries(cells: pa.ChunkedArray, reading: Reading) -> pa.ChunkedArray:
    """Take the chance from NetworkX's `{'weight': 0.1}`, or NumPy's `np.float64(0.1)` there."""
    (column,) = (column for column in reading.schema.columns if column.name == "p")
    for key in names_for(reading.schema, column, reading.renamed):
        pattern = rf"'{re.escape(key)}':\s*(?:np\.\w+\()?(?P<p>\[[^\]]*\]|[^,)}}]+)"
        if (found := pc.struct_field(pc.extract_regex(cells, pattern), "p")).null_count < len(
            cells
        ):
            break
    return found


def check_not_counts(cells: pa.ChunkedArray, title: str | None) -> None:
    """Under no header programs write a count as 1, and a certainty as 1.0. `weight` is either."""
    whole = r"^\d+$" if title is None else r"^\d+([.,]0*)?$"
    if all(pc.all(pc.match_substring_regex(some, whole)).as_py() for some in (cells[:99], cells)):
        raise InputError(
            "the edges' weights are all whole numbers, so they look like counts. Give "
            "--probability weighted-cascade, or a constant such as --probability 0.01. If they "
            "are probabilities, head their column `p`."
        )
