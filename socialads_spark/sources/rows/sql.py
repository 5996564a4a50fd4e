"""One SQL condition, parsed and run by DuckDB, which is imported late and only on the driver."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice, product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import as_integers, as_text, decoded, is_number, is_text
from socialads_spark.sources.columns.nulls import ALWAYS, AMONG_INTEGERS, nulled
from socialads_spark.sources.duck import _connection
from socialads_spark.sources.times.parsing import date_orders, times_in_text

Node = dict[str, Any]  # of DuckDB's syntax tree

# With these, the same tables and settings would give another result on another day.
_UNREPEATABLE = re.compile(
    r"now|today|ago|random|(gen_random_)?uuid(v\d)?|transaction_timestamp|localtime(stamp)?"
    r"|(get_)?current_(local)?(date|time|timestamp)"
)
_EQUALITY = re.compile(r"COMPARE_(NOT_?)?(EQUAL|IN|DISTINCT_FROM)")
_ORDER = re.compile(r"COMPARE_(LESS|GREATER|(NOT_)?BETWEEN).*")
_DATE = re.compile(r"'\d{4}-\d\d-\d\d")
_QUOTING = "Put text in 'single quotes', and a column's name, if need be, in \"double quotes\"."
_ROW_NUMBER = "row number for --where"
_MOST_TRIES = 32  # every way to read five columns of text
_FIRST_VALUES = 100  # these show at little cost that most text is no number or time
# What else sways a column's type: whole and long numbers, truth values, dates and their order.
_SIGNS = (
    *(r"^[+-]?\d+$", r"\d{19}", "(?i)^(true|false)$", r"\d[-/. ]\w+[-/., ]+\d"),
    *(r"^(1[3-9]|[23]\d)[-/.]\d\d?[-/.]", r"^\d\d?[-/.](1[3-9]|[23]\d)[-/.]"),
)


class Condition:
    def __init__(self, text: str) -> None:
        self.text, self._statement = text, _parsed(f"SELECT {text}")
        # Only a lone expression parses both with and without brackets around it.
        _parsed(f"SELECT ({text}\n)")
        self._root, *others = self._statement["statements"][0]["node"].get("select_list", [{}])
        nodes = list(_nodes(self._root))
        kinds = {node["class"] for node in nodes}
        if others or not kinds or kinds & {"SUBQUERY", "STAR", "PARAMETER", "POSITIONAL_REFERENCE"}:
            raise InputError("give one expression on the row's own columns, such as clicks > 0.")
        # JSON's `column -> 'key'` parses as a lambda too, but one that never uses its variable.
        variables = {
            path[:1]
            for node in nodes
            if node["class"] == "LAMBDA"
            for path in _paths(node["expr"])
            if path[:1] in _paths(node["lhs"])
        }
        self.paths = {path for path in _paths(self._root) if path[:1] not in variables}
        self.columns = {path[0] for path in self.paths}  # in lower case, as are all names here
        functions = {node["function_name"].lower() for node in nodes if "function_name" in node}
        keywords = {name for name in self.columns if name.startswith(("current_", "localtime"))}
        if any(n.get("function_name", "").lower() == "age" and _arguments(n) == 1 for n in nodes):
            raise InputError(
                "`age` of one time changes from run to run. Give it two, as in "
                "age(timestamp '2026-04-07', time)."
            )
        if changing := sorted(filter(_UNREPEATABLE.fullmatch, functions | keywords)):
            raise InputError(
                f"`{changing[0]}` changes from run to run. Write out its value, as in '2026-04-07'."
            )
        self._equated_to_text = {
            path[0]
            for node in nodes
            if _EQUALITY.fullmatch(node["type"]) and any(map(_is_text_constant, _nodes(node)))
            for path in _paths(node)
        }
        comparisons = [
            (side["column_names"][0].lower(), node)
            for node in nodes
            if _ORDER.fullmatch(node["type"])
            for side in map(node.get, ("left", "right", "input"))
            if side and "column_names" in side
        ]
        self._ordered = {name for name, _ in comparisons}
        self._dated = {name for name, node in comparisons if _DATE.search(repr(node))}

    def terms(self) -> list["Condition"]:
        """Return the conditions that AND joins in this one, or else itself."""
        if self._root["type"] != "CONJUNCTION_AND":
            return [self]
        terms = []
        for child in self._root["children"]:
            node = self._statement["statements"][0]["node"] | {"select_list": [child]}
            tree = json.dumps(self._statement | {"statements": [{"node": node}]})
            terms += Condition(_call("json_deserialize_sql", tree).removeprefix("SELECT ")).terms()
        return terms

    def holds(
        self,
        columns: dict[str, pa.ChunkedArray],
        count: int,
        witnesses: Mapping[str, Iterable[str]] = {},
    ) -> np.ndarray:
        """Tell for which of `count` rows the condition is true. A column not given is null.

        Text is typed as if its `witnesses`, from the table's other rows, were among these.
        """
        import duckdb

        readings, reasons = {}, []
        for name in sorted(self.columns):
            plain = _plain(columns.get(name), count)
            typed = self._typed(name, plain, [*witnesses.get(name, ())])
            # Text that reads as numbers may still be meant as text, as in `ad_id like '7%'`.
            is_settled = typed is plain or name in self._ordered
            readings[name] = [typed] if is_settled else [typed, plain]
        for chosen in islice(product(*readings.values()), _MOST_TRIES):
            rows = pa.table([*chosen, np.arange(count)], [*readings, _ROW_NUMBER])
            try:
                with _connection().cursor() as cursor:
                    cursor.register("rows", rows)
                    query = f'SELECT "{_ROW_NUMBER}" FROM "rows" WHERE ({self.text}\n)'
                    (kept,) = cursor.execute(query).fetchnumpy().values()
            except duckdb.Error as error:
                reasons.append(str(error).split("\n")[0].partition("Error: ")[2].rstrip(".! "))
                continue
            is_kept = np.zeros(count, np.bool_)
            is_kept[kept] = True
            return is_kept
        raise InputError(f"{reasons[0]}. Mend the condition.")

    def _typed(self, name: str, column: pa.ChunkedArray, witnesses: list[str]) -> pa.ChunkedArray:
        """Read text as numbers, truth values or times, where all its values are of that kind."""
        if name in self._dated and pa.types.is_integer(column.type):  # a count since 1970
            column = as_text(column)
        if not is_text(column.type):
            return column
        distinct = pc.unique(
            pa.chunked_array([pa.array(witnesses, column.type), *column.chunks])
        ).drop_null()
        values = pc.utf8_trim_whitespace(pa.chunked_array([distinct]))
        # In `ad_id = '007'` and `region = 'NA'` the very letters are meant.
        is_spelled = name in self._equated_to_text
        if not is_spelled:
            values = nulled(values, (*ALWAYS, *AMONG_INTEGERS, ""))
        first = values.drop_null()[:_FIRST_VALUES]
        numerals, words = first.filter(is_number(first)), first.filter(pc.invert(is_number(first)))
        if not len(first):
            typed = pa.nulls(len(values))
        elif name in self._dated or _holds_a_time(words):
            typed = self._as_times(name, values)
        elif len(numerals) and not is_spelled:
            typed = _as_numbers(values)
        elif _all(pc.match_substring_regex(values, "(?i)^(true|false)$")):
            typed = pc.utf8_lower(values).cast(pa.bool_())
        else:
            return column
        if len(unread := values.filter(pc.is_null(typed)).drop_null()):
            if name not in self._ordered:
                return column
            # As text, 9 would come after 10, and 9/30/2026 after 10/1/2026.
            raise InputError(
                f"`{name}` holds {unread[0].as_py()!r}, which cannot be ordered as a number or a "
                f"time. Mend it, or write try_cast({name} as double), or as timestamp."
            )
        return typed.take(pc.index_in(column, distinct))

    def _as_times(self, name: str, values: pa.ChunkedArray) -> pa.Array:
        seconds, undecided = times_in_text(values, date_orders(values))
        if name in self._ordered and undecided.any():
            raise InputError(
                f"`{name}` holds {values[undecided.argmax()].as_py()!r}, which may have the day or "
                f"the month first. Say which, as in strptime({name}, '%d/%m/%Y')."
            )
        ticks = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64)
        return pa.array(ticks, pa.timestamp("us", "UTC"), mask=np.isnan(seconds))


def _call(function: str, argument: str) -> str:
    with _connection().cursor() as cursor:
        return str(cursor.execute(f"SELECT {function}(?::VARCHAR)", [argument]).fetchall()[0][0])


def _parsed(query: str) -> Node:
    tree: Node = json.loads(_call("json_serialize_sql", query))
    if tree["error"] or len(tree["statements"]) != 1:
        reason = f" ({tree['error_message']})" if tree.get("error_type") == "parser" else ""
        raise InputError(f"it is not one SQL expression{reason}. {_QUOTING}")
    return tree


def _nodes(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict) and "class" in tree:
        yield tree
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch)


def _paths(tree: Any) -> Iterator[tuple[str, ...]]:
    references = (node for node in _nodes(tree) if node["class"] == "COLUMN_REF")
    return (tuple(name.lower() for name in node["column_names"]) for node in references)


def _arguments(call: Node) -> int:
    return len(call.get("children") or call.get("arguments") or ())


def _is_text_constant(node: Node) -> bool:
    return node["class"] == "CONSTANT" and bool(re.search("'(STRING|VARCHAR)'", repr(node)))


def _plain(column: pa.ChunkedArray | None, count: int) -> pa.ChunkedArray:
    column = pa.chunked_array([pa.nulls(count)]) if column is None else decoded(column)
    if pa.types.is_timestamp(column.type) and not column.type.tz:
        # Against a time with no zone, DuckDB would drop the offset of a literal.
        return column.cast(pa.timestamp(column.type.unit, "UTC"))
    return column


def witnesses_of(column: pa.ChunkedArray) -> dict[int, str]:
    """Return one value of each kind that a column of text has, by a number for the kind."""
    if not is_text((column := decoded(column)).type):
        return {}
    distinct = pa.chunked_array([pc.unique(column).drop_null()])
    values = pc.utf8_trim_whitespace(distinct)
    signs = [
        pc.is_null(nulled(values, (*ALWAYS, *AMONG_INTEGERS, ""))),
        is_number(values),
        *(pc.match_substring_regex(values, pattern) for pattern in _SIGNS),
    ]
    kinds = sum(sign.to_numpy().astype(int) << bit for bit, sign in enumerate(signs))
    found, firsts = np.unique(kinds, return_index=True)
    return dict(zip(found.tolist(), distinct.take(firsts).to_pylist(), strict=True))


def _all(truths: pa.ChunkedArray) -> bool:
    return bool(pc.all(truths).as_py())


def _holds_a_time(words: pa.ChunkedArray) -> bool:
    return bool(date_orders(words)) or not np.isnan(times_in_text(words, {"day first"})[0]).all()


def _as_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return null for what is no number."""
    text = pc.if_else(is_number(text), text, None)
    if (integers := as_integers(text)).null_count == text.null_count:
        return integers
    with suppress(pa.ArrowInvalid):  # a float would round long ids
        return text.cast(pa.decimal128(38, 0))
    return text.cast(pa.float64())
