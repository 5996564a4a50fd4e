"""Gives each column its type, and gathers the faults of all of them into one error."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.asides import aside, is_aside
from socialads_spark.sources.columns.currencies import may_be_one
from socialads_spark.sources.columns.nulls import AMONG_NUMBERS, nulled
from socialads_spark.sources.columns.schemas import Column
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.rows.totals import find_totals
from socialads_spark.sources.text import numbers
from socialads_spark.sources.text.ids import Fault, id_faults, read_ids
from socialads_spark.sources.text.layout import SPACES, Layout
from socialads_spark.sources.text.messages import Messages, examples, shown
from socialads_spark.sources.text.rows import holds
from socialads_spark.sources.text.workbook import restore_times

_GROUPED_ID = r"^-?[0-9]{1,3}([.,\pZ][0-9]{3})+$"
_EXAMPLES = {
    "money": "1200.50",
    "count": "3",
    "chance": "0.02 or 2%",
    "weights": "[0.2, 0.8]",
}
_MOST_STRAYS = 3


def typed_rows(
    table: pa.Table, reading: Reading, layout: Layout, messages: Messages
) -> tuple[pa.Table, pa.Table]:
    """Return the rows that are no totals and meet the conditions: typed, and as they were given."""
    schema, decimal = reading.schema, reading.decimal
    columns = [column for column in schema.columns if column.name in table.column_names]
    numeric = [column.name for column in columns if column.kind in _EXAMPLES]
    for name in numeric:
        place = table.column_names.index(name)
        table = table.set_column(place, name, nulled(table[name], AMONG_NUMBERS))

    def read(column: Column) -> pa.ChunkedArray:
        cells = table[column.name]
        if column.kind == "time":
            # As an ad's start or end, a bare date is a whole day, which a timestamp would hide.
            return restore_times(cells, as_text=schema.name == "ads")
        if column.name not in numeric or (column.kind == "weights" and numbers.holds_names(cells)):
            return cells
        return _numbers(cells, column, [table[name] for name in numeric], layout, decimal)

    typed = {column.name: read(column) for column in columns}
    totals, doubts = find_totals(pa.table(typed), schema, table["first_cell"])
    messages.warnings += doubts
    is_kept = ~totals
    if reading.where:
        seen = {name: table[name] for name in table.column_names}
        for name in numeric:  # so that `budget > 10` can read $1,200
            if layout.header and typed[name].null_count == table[name].null_count:
                seen[aside(layout.header[layout.positions[name]])] = typed[name]
        is_kept[~totals] = reading.where.keeps(pa.table(seen).filter(~totals))
    if not is_kept.all():
        table = table.filter(pa.array(is_kept))
        typed = {column.name: read(column) for column in columns}

    faults = []
    for column in columns:
        cells, values = table[column.name], typed[column.name]
        found: Iterable[Fault] = ()
        if column.kind in ("user", "text"):
            found = id_faults(cells)
        elif column.name in numeric and values.type != pa.string():
            found = _number_faults(cells, values, column, layout)
        for mask, fault, remedy in found:
            if holds(mask):
                where = examples(cells.filter(mask), table["line"].filter(mask))
                faults.append(f"column `{column.name}` {fault} in {where}. {remedy}")
    signs = [numbers.currencies(table[column.name]) for column in columns if column.kind == "money"]
    if signs := [column for column in signs if column.null_count < len(column)]:
        codes = [pc.utf8_upper(typed["currency"])] if "currency" in typed else []
        marks = pa.table([*codes, *signs], [str(n) for n in range(len(codes + signs))])
        rows = marks.group_by(marks.column_names).aggregate([]).to_pylist()
        groups = [[mark for mark in row.values() if mark] for row in rows]
        for group in groups if codes else [[mark for row in groups for mark in row]]:
            if clash := [pair for pair in combinations(set(group), 2) if not may_be_one(*pair)]:
                faults.append(
                    f"amounts are marked both {' and '.join(sorted(clash[0]))}. Give each row one "
                    "currency, and where the rows differ, name it in a column `currency`."
                )
        typed.setdefault("currency", pc.coalesce(*signs))
    if faults:
        raise messages.error(*faults)

    users = read_ids({n: typed[n] for n in schema.names_of("user") if n in typed}, are_users=True)
    _warn_of_odd_ids(users, table["line"], messages)
    for name in typed.keys() & schema.names_of("text"):
        typed |= read_ids({name: typed[name]}, are_users=False)
    asides = {name: table[name] for name in table.column_names if is_aside(name)}
    return pa.table(typed | users | asides), table


def _numbers(
    cells: pa.ChunkedArray,
    column: Column,
    numeric: list[pa.ChunkedArray],
    layout: Layout,
    decimal: str | None,
) -> pa.ChunkedArray:
    if column.kind == "weights" or (column.name == "p" and numbers.holds_lists(cells)):
        return numbers.read_lists(cells)
    if column.kind == "chance":
        return numbers.read_chances(cells)
    marks = {decimal} if decimal else set()
    if not marks and holds(pc.match_substring_regex(cells, numbers.AMBIGUOUS)):
        marks = numbers.decimal_marks([cells]) or numbers.decimal_marks(numeric)
    # Programs write these two formats, and spreadsheets with decimal commas do not.
    plain_is_decimal = layout.delimiter in (",", SPACES) and "," not in marks
    return numbers.read_amounts(cells, marks.pop() if len(marks) == 1 else None, plain_is_decimal)


def _number_faults(
    cells: pa.ChunkedArray, values: pa.ChunkedArray, column: Column, layout: Layout
) -> Iterator[Fault]:
    title = layout.header[layout.positions[column.name]] if layout.header else ""
    if column.kind == "chance" and "%" in title[1:]:
        yield (
            pc.invert(pc.ends_with(cells, "%")),
            f"is headed {shown(title)}, so it may hold percentages or fractions",
            "Write 2% in the cells, or write 0.02 and take the % out of the header.",
        )
    if values.null_count == cells.null_count:
        return
    unread = pc.and_(pc.is_valid(cells), pc.is_null(values))
    if column.kind in ("money", "count"):
        settled = numbers.read_amounts(cells, ".", plain_is_decimal=True)
        ambiguous = pc.and_(unread, pc.is_valid(settled))
        unread = pc.and_not(unread, ambiguous)
        yield (
            ambiguous,
            "is ambiguous, as the mark may be decimal or may group thousands,",
            "Name the file's decimal mark with --decimal . or --decimal ,",
        )
    kind = "weights" if pa.types.is_list(values.type) else column.kind
    yield (
        unread,
        "is not a list of numbers" if kind == "weights" else "is not a number",
        f"Write it like {_EXAMPLES[kind]}.",
    )


def _warn_of_odd_ids(
    users: dict[str, pa.ChunkedArray], lines: pa.ChunkedArray, messages: Messages
) -> None:
    """Once for all the columns, as one odd id makes text of them all."""
    doubts = []
    for name, ids in users.items():
        if pc.all(pc.ascii_is_decimal(ids), min_count=0).as_py():
            continue
        is_odd = pc.invert(pc.ascii_is_decimal(pc.ascii_ltrim(ids, "-")))
        odd = ids.filter(is_odd)
        where = examples(odd, lines.filter(is_odd))
        if pc.all(pc.match_substring_regex(odd, _GROUPED_ID)).as_py():
            doubts.append(
                f"`{name}` looks like formatted numbers in {where}. Ids are kept as typed, so "
                "1,000 does not match 1000."
            )
        elif 0 < len(odd) <= min(_MOST_STRAYS, len(ids) // 5):  # likelier a note than users
            doubts.append(f"`{name}` holds whole numbers but for {where}, which were kept as ids.")
    messages.warnings += doubts[:1]
