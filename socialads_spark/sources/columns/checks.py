"""Checking columns, and gathering every fault into one message."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.progress import counted, quoted
from socialads_spark.sources.advice import HEADING, config_lines
from socialads_spark.sources.columns import id_types, nulls
from socialads_spark.sources.limits import LONGEST_ID

EXAMPLES = 3
_ROUNDED = "is too large for its type, {}, to hold exactly"
_STORE_IDS = "Store the ids as integers or text."
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:nan|inf))$"


@dataclass
class Faults:
    """(what is wrong, the remedy) -> the number of rows, and a few of them."""

    found: dict[tuple[str, str], tuple[int, list[str]]] = field(default_factory=dict)

    def add(self, problem: str, remedy: str, count: int = 0, examples: Iterable[str] = ()) -> None:
        before, shown = self.found.get((problem, remedy), (0, []))
        self.found[problem, remedy] = (before + count, [*shown, *examples][:EXAMPLES])

    def merge(self, other: "Faults") -> None:
        for (problem, remedy), (count, examples) in other.found.items():
            self.add(problem, remedy, count, examples)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep an InputError for later, so that the other tables are still checked."""
        try:
            yield
        except InputError as error:
            self.add(str(error).partition(HEADING)[0], "")

    def raise_any(self) -> None:
        lines = []
        for (problem, remedy), (count, examples) in self.found.items():
            rows = f" in {counted(count, 'row')}." if count else ""
            lines += [f"{problem}{rows} {remedy}".strip(), *(f"    {row}" for row in examples)]
        if lines:
            raise InputError((message := "\n".join(lines)) + config_lines(message))


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Put the name of a table or a file before an error that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what}: {str(error).removeprefix(f'{what}: ')}") from None


def holds(condition: pa.ChunkedArray) -> bool:
    return bool(pc.any(condition).as_py())


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def is_number(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.match_substring_regex(text, _NUMBER)


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without dictionary encoding, and with one type for all text."""
    if pa.types.is_dictionary(column.type):
        values = [decoded(pa.chunked_array([c.dictionary])).take(c.indices) for c in column.chunks]
        return pa.chunked_array([chunk for part in values for chunk in part.chunks] or [[]])
    return column.cast(pa.large_string()) if is_text(column.type) else column


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Ids of any type as text. A number has the digits that the integer would have."""
    column = decoded(column)
    if id_types.is_bytes(column.type):
        return id_types.bytes_as_text(column)
    if pa.types.is_decimal(column.type):
        return id_types.decimals_as_text(column)
    if pa.types.is_floating(column.type):
        return id_types.floats_as_text(column)
    try:
        return column.cast(pa.large_string())
    except pa.ArrowException:
        raise InputError(f"Ids of type {column.type} cannot be read as text. Cast them.") from None


def mask(condition: pa.ChunkedArray) -> np.ndarray:
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


def plain_columns(rows: pa.Table) -> pa.Table:
    """Arrow can neither filter nor take from the string views that Polars writes."""
    return pa.table({name: decoded(rows[name]) for name in rows.column_names})


def filtered(rows: pa.Table, is_kept: np.ndarray | pa.Array) -> pa.Table:
    return plain_columns(rows).filter(is_kept)


@dataclass(eq=False)
class Checked:
    """Rows of one table. Each method returns a column in our type, and notes its faults."""

    name: str
    rows: pa.Table
    faults: Faults
    ad_id: str | None = None  # of all the rows, where they have no such column
    warnings: list[str] = field(default_factory=list)

    def has(self, name: str) -> bool:
        return name in self.rows.column_names

    def where(self, is_kept: np.ndarray) -> "Checked":
        return self if is_kept.all() else replace(self, rows=filtered(self.rows, is_kept))

    def unchecked(self) -> "Checked":
        """Return the same rows with their faults ignored, for those that are noted elsewhere."""
        return replace(self, faults=Faults())

    def flag(self, bad: np.ndarray, column: str, problem: str, remedy: str) -> None:
        if len(places := np.flatnonzero(bad)):
            examples = [self.row_text(place) for place in places[:EXAMPLES]]
            self.faults.add(f"{self.name}: `{column}` {problem}", remedy, len(places), examples)

    def wrong_type(self, name: str, kind: pa.DataType, remedy: str) -> InputError:
        return InputError(f"{self.name}: `{name}` is of type {kind}. {remedy}")

    def put(self, name: str, values: np.ndarray) -> None:
        """Replace a column, or add it. NaN becomes null."""
        others = self.rows.drop_columns({name} & {*self.rows.column_names})
        self.rows = others.append_column(name, pa.array(values, from_pandas=True))

    def cells(self, name: str) -> list[str | None]:
        """Return a column as trimmed text, with None where it is absent, null or empty."""
        if not self.has(name):
            return [None] * len(self.rows)
        text = pc.utf8_trim_whitespace(as_text(self.single(name)))
        return nulls.nulled(text, ("", *nulls.ALWAYS)).to_pylist()

    def row_text(self, place: int) -> str:
        cells = zip(self.rows.column_names, self.rows.slice(place, 1).columns, strict=True)
        known = [] if self.ad_id is None else [f"ad_id={quoted(self.ad_id)}"]
        return ", ".join([*known, *(f"{name}={_shown(cell)}" for name, cell in cells)])

    def single(self, name: str) -> pa.ChunkedArray:
        """Return a column of one value a row, which a list of at most one value also is."""
        column = decoded(self.rows[name])
        if not is_list(column.type):
            return column
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        self.flag(lengths > 1, name, "is a list of several values", "Give one value a row.")
        firsts = pa.array(np.cumsum(lengths) - lengths, mask=lengths == 0)
        return decoded(pc.list_flatten(column)).take(firsts)

    def without_anonymous(self, known: pa.ChunkedArray) -> "Checked":
        """Leave out a log's rows that have no user, as of visitors who were not logged in."""
        users = self.single("user_id")
        if is_text(users.type):
            words = pa.array(nulls.NO_USER)
            names = known.filter(pc.is_in(known, words)).to_pylist() if is_text(known.type) else []
            users = nulls.nulled(users, tuple({*nulls.NO_USER} - {*names}))
        return self.where(~mask(users.is_null(nan_is_null=True)))

    def flag_repeats(self, keys: np.ndarray, column: str, remedy: str) -> None:
        """Negative keys stand for rows that are at fault already."""
        ordered = np.sort(keys)
        repeated = ordered[1:][(ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0)]
        self.flag(np.isin(keys, repeated), column, "is repeated", remedy)

    def text(self, name: str) -> pa.ChunkedArray:
        column = self.single(name)
        if pa.types.is_floating(column.type):
            rounded = id_types.inexact_floats(column) & mask(pc.equal(pc.floor(column), column))
            self.flag(rounded, name, _ROUNDED.format(column.type), _STORE_IDS)
        return self._present(name, nulls.nulled(as_text(column)))

    def coded_text(self, name: str) -> tuple[pa.ChunkedArray, np.ndarray]:
        """Return the distinct values of `text`, and each row's place among them."""
        column = decoded(self.rows[name])
        is_plain = is_text(column.type) or pa.types.is_integer(column.type)
        coded = (column if is_plain else self.text(name)).combine_chunks()
        coded = coded.dictionary_encode(null_encoding="encode")
        distinct = Checked(self.name, pa.table({name: coded.dictionary}), Faults())
        values = distinct.text(name)
        if is_plain and distinct.faults.found:
            self.text(name)  # counts and shows the rows that are at fault
        return values, coded.indices.to_numpy()

    def user_ids(self, name: str) -> pa.ChunkedArray:
        """int64 where every id is one, or else large_string; with nulls where a row is at fault."""
        column = self.single(name)
        kind = column.type
        if is_text(kind) or id_types.is_bytes(kind):
            return self._present(name, nulls.nulled(as_text(column)))
        self._present(name, column)
        if pa.types.is_floating(kind):
            bad = id_types.inexact_floats(column)
            fraction = mask(pc.not_equal(pc.floor(column), column))
            self.flag(fraction, name, "is not a whole number", _STORE_IDS)
            self.flag(bad & ~fraction, name, _ROUNDED.format(kind), _STORE_IDS)
            return pc.if_else(pa.array(bad), None, column).cast(pa.int64())
        if pa.types.is_decimal(kind):
            column = as_text(column)
            fraction = mask(pc.match_substring_regex(column, "[.E]"))
            self.flag(fraction, name, "is not a whole number", _STORE_IDS)
            column = pc.if_else(pa.array(fraction), None, column)
        elif not is_numeric(kind):
            raise self.wrong_type(name, kind, _STORE_IDS)
        try:
            return column.cast(pa.int64())
        except pa.ArrowInvalid:  # too large, so its digits stand for it
            return as_text(column)

    def numbers(self, name: str, most: float = 1e15, remedy: str = "") -> np.ndarray:
        """Floats from 0 to `most`."""
        return self._within(name, self._present(name, self._numerals(name)), 0, most, remedy)

    def numbers_or(
        self, name: str, default: float, most: float = 1e15, signed: bool = False
    ) -> np.ndarray:
        """Return `numbers`, from `-most` if `signed`, with a default for no column or a null."""
        if not self.has(name):
            return np.full(len(self.rows), default, np.float64)
        values = self._within(name, self._numerals(name), -most if signed else 0, most)
        return np.where(np.isnan(values), default, values.astype(np.float64))

    def lists(self, name: str, length: int, remedy: str) -> np.ndarray:
        """[rows, length] of chances; meaningless where there was a fault."""
        column = self._present(name, self.rows[name])
        if not is_list(column.type):
            raise self.wrong_type(name, column.type, "Give lists of numbers.")
        wrong = mask(pc.not_equal(pc.list_value_length(column), length))
        self.flag(wrong, name, f"is a list of the wrong length (not {length})", remedy)
        values, bad = self._floats(name, pc.list_flatten(column)), np.zeros(len(column), np.bool_)
        if not (inside := (values >= 0) & (values <= 1)).all():
            bad[pc.list_parent_indices(column).to_numpy()[~inside]] = True
        self.flag(bad, name, "holds a null, NaN or value outside [0, 1]", "Give chances.")
        whole = len(values) == length * len(column)
        return values.reshape(len(column), length) if whole else np.zeros((len(column), length))

    def _numerals(self, name: str) -> pa.ChunkedArray:
        column = self.single(name)
        return nulls.nulled(column, nulls.AMONG_NUMBERS) if is_text(column.type) else column

    def _within(
        self, name: str, column: pa.ChunkedArray, least: float, most: float, remedy: str = ""
    ) -> np.ndarray:
        values = self._floats(name, column)
        if len(values) and not least <= values.min() <= values.max() <= most:
            unread = mask(column.is_valid()) & ~(finite := np.isfinite(values))
            self.flag(unread, name, "is NaN, infinite or no number", "Give a finite number.")
            low, high = finite & (values < least), finite & (values > most)
            if most == 1:
                remedy = remedy or "Give a chance from 0 to 1."
                self.flag(low | high, name, "is outside [0, 1]", remedy)
            else:
                self.flag(low, name, "is negative", f"Give {least:g} or more.")
                self.flag(high, name, f"is over {most:g}", "Give less.")
        return values

    def _present(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        if column.null_count:
            self.flag(mask(column.is_null()), name, "is null", "Fill it in, or drop the row.")
        if column.type == pa.large_string():
            too_long = mask(pc.greater(pc.binary_length(column), LONGEST_ID))
            self.flag(too_long, name, f"is longer than {LONGEST_ID:,} bytes", "Give shorter ids.")
            self.flag(mask(pc.equal(column, "")), name, "is empty", "Fill it in, or drop the row.")
        return column

    def _floats(self, name: str, column: pa.ChunkedArray) -> np.ndarray:
        kind = column.type
        if pa.types.is_decimal(kind):  # Arrow's own cast is off in the last digit
            column = column.cast(pa.string())
        elif is_text(kind):
            column = pc.utf8_trim_whitespace(column)
            column = pc.if_else(is_number(column), column, None)
        elif not is_numeric(kind):
            raise self.wrong_type(name, kind, "Give numbers.")
        return column.cast(kind if kind == pa.float32() else pa.float64(), safe=False).to_numpy()


def anonymous_warning(table: str, count: int, rows: int) -> str:
    """Word the warning about a log's rows that have no user. If no row has one, refuse the log."""
    if count == rows:
        remedy = f"Fill it in, or map the users' column with --columns {table}.user_id=NAME."
        raise InputError(f"{table}: `user_id` is null in every row. {remedy}")
    return f"{table}: `user_id` is null in {count:,} of {rows:,} rows, which were left out."


def as_integers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """The int64 that each text spells, or null."""
    digits = pc.replace_substring_regex(text, r"^\s*\+?(-?\d+)(\.0*)?\s*$", r"\1")
    digits = pc.if_else(pc.match_substring_regex(digits, r"^-?\d{1,38}$"), digits, None)
    wide = digits.cast(pa.decimal128(38, 0))
    low, high = (pa.scalar(limit, pa.int64()).cast(wide.type) for limit in (-(2**63), 2**63 - 1))
    fits = pc.and_(pc.greater_equal(wide, low), pc.less_equal(wide, high))
    return pc.if_else(fits, wide, None).cast(pa.int64())


def _shown(cell: pa.ChunkedArray) -> str:
    if pa.types.is_timestamp(cell.type):  # Python's own hold neither nanoseconds nor the year 10000
        cell = cell.cast(pa.timestamp(cell.type.unit))
    value = (cell.cast(pa.string()) if pa.types.is_temporal(cell.type) else cell)[0].as_py()
    if value is None:
        return "null"
    text = f"{value:.7g}" if isinstance(value, float) else quoted(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def plain_integers(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The column as int64, if writing it back would give the very same text."""
    try:
        integers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    return integers if integers.cast(text.type).equals(text) else None
