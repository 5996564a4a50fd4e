"""Tables with no header, and what a published graph says of its own symmetry and size."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import holds
from socialads_spark.sources.columns.schemas import bound_name, names_for
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text import header
from socialads_spark.sources.text.cells import read_cells
from socialads_spark.sources.text.header import DELIMITERS, SPACES, Layout, Line, has_digit

MATRIX_MARKET = r"(?i)\s*%+\s*MatrixMarket"
_KONECT = r"%\s*a?sym\b"
_SIZES = r"#\s*Nodes:\s*\d+,?\s+Edges:\s*(\d{1,18})|%\s*(\d{1,18})\s+\d+\s+\d+"  # SNAP's, KONECT's
_NUMBER = r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?"
_CHANCES = r"^([01]?[.,]\d|\d+(\.\d+)?(e-|%)|[\[({])"
_NO_ID = r"^(0?\.\d+|\d+:|\d+([, ]\d+)+|\{.*)$"  # the cells of a matrix or an adjacency list
_JUDGED_ROWS = 1 << 20


def is_symmetric(banner: str) -> bool:
    """Read the first line of a file of KONECT or Matrix Market."""
    is_graph = re.search(r"(?i)coordinate\s+(pattern|real|integer|double)\s+(general|symm)", banner)
    if re.match(r"%\s*bip\b", banner) or (re.match(MATRIX_MARKET, banner) and not is_graph):
        raise InputError(
            "it is bipartite, or a matrix not in coordinate format. Give users' edges."
        )
    return bool(re.match(rf"{MATRIX_MARKET}.*\bsymmetric|%\s*sym\b", banner))


def check_size(lines: list[Line], edges: int, size_line: Line | None = None) -> None:
    """Refuse a graph with fewer edges than its size line or its first comments promise."""
    found = (re.fullmatch(_SIZES, line.text.strip()) for line in lines if line.is_comment)
    sizes = [int(match[1] or match[2]) for match in found if match]
    sizes += [int(re.findall(r"\d+", size_line.text)[-1])] if size_line else []
    # Some publishers count a friendship once and list it both ways.
    if sizes and (edges < sizes[-1] or (size_line and edges not in (sizes[-1], 2 * sizes[-1]))):
        remedy = "If it is cut short, download it again; otherwise correct or delete that line."
        raise InputError(
            f"its size line promises {sizes[-1]:,} edges, but there are {edges:,}. {remedy}"
        )


def read_by_place(text: bytes, lines: list[Line], reading: Reading) -> tuple[pa.Table, Layout]:
    """Read the columns whose places `--columns` gives, or else those of an edge list."""
    schema, rows = reading.schema, [line for line in lines if not line.is_comment]
    is_graph, has_p = schema.name == "edges", "p" in schema.names_of("chance")
    mark, sample = _split(rows)
    size_line = rows[0] if is_graph and rows and _has_size_line(lines[0].text, sample) else None
    sample = (sample[1:] if size_line else sample) or [["0", "0"]]
    width, has_header = len(sample[0]), is_header(sample[0], sample[:2][-1])
    places = header.given_places(reading, width)
    required = [column for column in schema.columns if column.required]
    is_placed = all(column.name in places for column in required)
    is_mapped = any(bound_name(schema, column, reading.renamed) for column in required)
    if not is_placed and (not is_graph or has_header or is_mapped or width < 2):
        header.refuse_header(rows, reading)
    if len({*places.values()}) < len(places):
        raise InputError("--columns gives one column two uses. Give each its own place.")
    positions = places if is_placed else {"src": 0, "dst": 1} | places
    if has_p and max(positions.values()) == 1 and (width == 3 or (width > 3 and not is_placed)):
        positions = positions | {"p": 2}
    start = len(text) if not rows else rows[0].end if size_line or has_header else rows[0].start
    names = sample[0] if has_header else None
    layout = Layout(mark, names, width, positions, start, has_comments=not has_header)
    grid = read_cells(text, layout, schema.name)
    if is_graph:
        check_size(lines, len(grid), size_line)
    if is_graph and len(grid) > 1 and not (has_header or size_line):
        _check_first_row(grid, sample)
    if rows and not (is_placed or re.match(f"{MATRIX_MARKET}|{_KONECT}", lines[0].text)):
        _check_ends(grid[:_JUDGED_ROWS], has_p)
    if "p" in positions and holds(pc.starts_with(grid.column(at := positions["p"])[:1], "{")):
        grid = grid.set_column(at, str(at), _from_dictionaries(grid.column(at), reading))
        if grid.column(at).null_count == len(grid):
            del positions["p"]
    return grid, layout


def _split(rows: list[Line]) -> tuple[str, list[list[str]]]:
    """A last list or dictionary may hold any delimiter, and so may the third cell of `1 2 0,5`."""
    bare = [row._replace(text=re.sub(r"[\[{].*[\]}]\s*$", "[]", row.text)) for row in rows]
    probe = bare[:2][-1].text.strip() if bare else ""
    between_numbers = re.findall(r"^\d+([;,|])\d+\1", probe)
    marks = [*between_numbers, *(mark for mark in DELIMITERS if mark in probe), SPACES]
    mark = SPACES if re.fullmatch(r"\d+\s+\d+(\s+\S+)?|\S+ \S+ \d+,\d+", probe) else marks[0]
    return mark, [row.cells(mark) for row in bare]


def is_header(first: list[str], second: list[str]) -> bool:
    """Tell whether the first row names the columns, if not by names that we know."""
    has_number = [any(re.fullmatch(_NUMBER, cell) for cell in row) for row in (first, second)]
    has_digits = [has_digit("".join(row)) for row in (first, second)]
    return [False, True] in (has_number, has_digits)


def _has_size_line(banner: str, sample: list[list[str]]) -> bool:
    first, *others = sample
    is_counts = all(re.fullmatch(r"\d{1,18}", cell) for cell in first)
    is_square, is_matrix = is_counts and first[:1] == first[1:-1], re.match(MATRIX_MARKET, banner)
    if is_matrix and not is_square:
        raise InputError("the size line should be `users users edges`. Give a square matrix.")
    is_apart = bool(others) and all(len(row) != len(first) for row in others)
    return bool(is_matrix) or (is_apart and (is_square or (is_counts and len(first) == 2)))


def _check_ends(grid: pa.Table, has_p: bool) -> None:
    """The first two columns are the users if the third has chances, or if they share the most."""
    first, second, *others = (pc.unique(column).drop_null() for column in grid.columns[:3])
    is_plain = not holds(pc.match_substring_regex(pa.concat_arrays([first, second]), _NO_ID))
    if others and not holds(pc.match_substring_regex(others[0], _CHANCES)):
        pairs = ((first, second), (first, others[0]), (second, others[0]))
        shared, *rivals = (len(these.filter(pc.is_in(these, those))) for these, those in pairs)
        # An adjacency list has each user once in its first column, and so have numbered rows.
        is_plain &= len(first) < len(grid) and shared > max(rivals)
    if not is_plain or (has_p and grid.num_columns > 3):
        raise InputError(
            f"there is no header to tell the {grid.num_columns} columns apart. If each row is an "
            "edge, name their places, as in --columns edges.src=1,edges.dst=2. Load an adjacency "
            "list or matrix with NetworkX, and give the graph or the file of its write_edgelist."
        )


def _check_first_row(grid: pa.Table, sample: list[list[str]]) -> None:
    """Words that never come again may be a header, and a count of the other rows a size line."""
    first, stems = sample[0], [{re.sub(r"\d+", "", cell) for cell in row} for row in sample]
    is_worded = all(re.fullmatch(r"\D+[12]?", cell) for cell in first)
    is_worded &= stems[0].isdisjoint(set().union(*stems[1:]))
    doubted = first if is_worded else first[1:] if first[1:] == [str(len(grid) - 1)] else []
    if doubted and not any(holds(pc.is_in(c[1:], pa.array(doubted))) for c in grid.columns):
        raise InputError(
            f"the first line, {first}, may be a header, a size line or an edge. Put the header "
            "`src,dst` in its place, or above it if it is an edge."
        )


def _from_dictionaries(cells: pa.ChunkedArray, reading: Reading) -> pa.ChunkedArray:
    """Take the chance from NetworkX's `{'weight': 0.1}`, or NumPy's `np.float64(0.1)` there."""
    (column,) = (column for column in reading.schema.columns if column.name == "p")
    keys = map(re.escape, names_for(reading.schema, column, reading.renamed))
    forms = (rf"'{key}':\s*(?:np\.\w+\()?(?P<p>\[[^\]]*\]|[^,)}}]+)" for key in keys)
    return pc.coalesce(*(pc.struct_field(pc.extract_regex(cells, form), "p") for form in forms))


def check_not_counts(cells: pa.ChunkedArray, title: str | None) -> None:
    """Refuse weights that are all whole. With no header, 1.0 passes: a count is written as 1."""
    whole = r"^\d+$" if title is None else r"^\d+([.,]0*)?$"
    if all(pc.all(pc.match_substring_regex(some, whole)).as_py() for some in (cells[:99], cells)):
        raise InputError(
            "the weights are all whole numbers, so they look like counts. Give --probability "
            "weighted-cascade, or a constant. If they are probabilities, head their column `p`."
        )
