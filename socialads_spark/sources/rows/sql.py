"""One SQL condition, parsed and run by DuckDB."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import as_text, decoded, holds, is_number, is_text
from socialads_spark.sources.columns.nulls import AMONG_INTEGERS, nulled
from socialads_spark.sources.duck import query
from socialads_spark.sources.times.parsing import DateOrder, date_orders, times_in_text

Node = dict[str, Any]  # of DuckDB's syntax tree

# With these, the same tables and settings would give another result on another day.
_UNREPEATABLE = (
    r"now|today|ago|age|random|(gen_random_)?uuid(v\d)?|transaction_timestamp|localtime(stamp)?"
    r"|(get_)?current_(local)?(date|time|timestamp)"
)
_ORDER = r"COMPARE_(LESS|GREATER|(NOT_)?BETWEEN).*"
_ROW_NUMBER = "row number for --where"


class Condition:
    def __init__(self, text: str) -> None:
        self.text, self._statement = text, _parsed(f"SELECT {text}")
        _parsed(f"SELECT ({text}\n)")  # only a lone expression parses both with and without these
        self._root, *others = self._statement["statements"][0]["node"].get("select_list", [{}])
        nodes = list(_nodes(self._root))
        kinds = {node["class"] for node in nodes}
        if others or not kinds or kinds & {"SUBQUERY", "STAR", "PARAMETER", "POSITIONAL_REFERENCE"}:
            raise InputError("give one expression on the row's own columns, such as clicks > 0.")
        # JSON's `column -> 'key'` parses as a lambda too, but one that never uses its variable.
        lambdas = (node for node in nodes if node["class"] == "LAMBDA")
        variables = {
            name for node in lambdas for name in _names(node["lhs"]) & _names(node["expr"])
        }
        for node in nodes:  # a nested field is a column of its own
            if "column_names" in node and node["column_names"][0].lower() not in variables:
                node["column_names"] = [".".join(node["column_names"]).lower()]
        self.columns = _names(self._root) - variables  # in lower case, as are all names here
        calls = {n["function_name"].lower() for n in nodes if "function_name" in n and _is_lone(n)}
        keywords = {name for name in self.columns if name.startswith(("current_", "localtime"))}
        if changing := sorted(
            name for name in calls | keywords if re.fullmatch(_UNREPEATABLE, name)
        ):
            raise InputError(
                f"`{changing[0]}` changes from run to run. Write out its value, as in '2026-04-07'."
            )
        self._ordered, self._dated, self._spelled = set[str](), set[str](), set[str]()
        self._orders: set[DateOrder] = set()
        for node in nodes:
            function = node.get("function_name", "").lower()
            if function and function in _text_functions():
                self._spelled |= _names(node)
            elif re.fullmatch(_ORDER, node["type"]):
                sides = [node[side] for side in ("left", "right", "input") if side in node]
                names = _names([side for side in sides if "column_names" in side])
                self._ordered |= names
                self._dated |= names if re.search(r"'\d{4}-\d\d-\d\d", repr(node)) else set()
            elif node["type"].startswith("COMPARE") and re.search("'(STRING|VARCHAR)'", repr(node)):
                self._spelled |= _names(node)  # in `ad_id = '007'` the very letters are meant

    def terms(self) -> list["Condition"]:
        """Return the conditions that AND joins in this one, or else itself."""
        if self._root["type"] != "CONJUNCTION_AND":
            return [self]
        parts = (Condition(self._as_sql(child)) for child in self._root["children"])
        return [term for part in parts for term in part.terms()]

    def holds(self, columns: dict[str, pa.ChunkedArray], count: int) -> np.ndarray:
        """Tell for which of `count` rows the condition is true. A column not given is null."""
        import duckdb

        typed = {
            name: self._typed(name, decoded(columns[name])) if name in columns else pa.nulls(count)
            for name in self.columns
        }
        sql = f'SELECT "{_ROW_NUMBER}" FROM rows WHERE {self._as_sql(self._root)}'
        is_kept = np.zeros(count, np.bool_)
        try:
            is_kept[query(sql, pa.table(typed | {_ROW_NUMBER: np.arange(count)}))] = True
        except duckdb.Error as error:
            reason = str(error).split("\n")[0].partition("Error: ")[2].rstrip(".! ")
            raise InputError(f"{reason}. Mend the condition.") from None
        return is_kept

    def _as_sql(self, expression: Node) -> str:
        node = self._statement["statements"][0]["node"] | {"select_list": [expression]}
        tree = json.dumps(self._statement | {"statements": [{"node": node}]})
        return _call("json_deserialize_sql", tree).removeprefix("SELECT ")

    def _typed(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """Read text as numbers or times, unless the condition treats it as text."""
        if pa.types.is_timestamp(column.type) and not column.type.tz:
            # Against a time with no zone, DuckDB would drop the offset of a literal.
            return column.cast(pa.timestamp(column.type.unit, "UTC"))
        if name in self._dated and pa.types.is_integer(column.type):  # a count since 1970
            column = as_text(column)
        if not is_text(column.type) or (name in self._spelled and name not in self._ordered):
            return column
        values = pc.utf8_trim_whitespace(pa.chunked_array([distinct := pc.unique(column)]))
        values = nulled(values, (*AMONG_INTEGERS, ""))
        first, typed = values.drop_null()[:100], values
        if name not in self._dated and holds(is_number(first)):
            typed = _as_numbers(pc.if_else(is_number(values), values, None))
        elif name in self._dated or holds(
            pc.match_substring_regex(first, r"\d[-/. ]\w+[-/., ]+\d")
        ):
            self._orders |= date_orders(values)
            seconds = times_in_text(values, self._orders)[0]
            ticks = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64)
            typed = pa.array(ticks, pa.timestamp("us", "UTC"), mask=np.isnan(seconds))
        if len(unread := values.filter(pc.is_null(typed)).drop_null()):
            if name in self._ordered:  # as text, 9 would come after 10
                raise InputError(
                    f"`{name}` holds {unread[0].as_py()!r}, which is no number, or may have "
                    f"the day or the month first. Mend it, or write try_cast({name} as double) or "
                    f"strptime({name}, '%d/%m/%Y')."
                )
            typed = values
        return typed.take(pc.index_in(column, distinct)) if len(first) else pa.nulls(len(column))


def quoted_name(column: str) -> str:
    """Write a column's name for a condition, in double quotes only where it needs them."""
    with suppress(InputError):
        if re.fullmatch(r"[\w.]+", column) and Condition(column).columns == {column.lower()}:
            return column
    return '"{}"'.format(column.replace('"', '""'))


@cache
def _text_functions() -> set[str]:
    sql = """SELECT function_name FROM duckdb_functions() GROUP BY ALL
        HAVING bool_or(parameter_types[1] = 'VARCHAR')
        AND NOT bool_or(list_has_any(parameter_types, ['TIMESTAMP', 'DOUBLE']))"""
    return set(query(sql))


def _call(function: str, argument: str) -> str:
    return str(query(f"SELECT {function}(?::VARCHAR)", None, argument)[0])


def _parsed(sql: str) -> Node:
    tree: Node = json.loads(_call("json_serialize_sql", sql))
    if tree["error"] or len(tree["statements"]) != 1:
        reason = f" ({tree['error_message']})" if tree.get("error_type") == "parser" else ""
        raise InputError(
            f"it is not one SQL expression{reason}. Put text in 'single quotes', and a column's "
            'name, if need be, in "double quotes".'
        )
    return tree


def _nodes(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict) and "class" in tree:
        yield tree
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch)


def _names(tree: Any) -> set[str]:
    return {node["column_names"][0].lower() for node in _nodes(tree) if "column_names" in node}


def _is_lone(call: Node) -> bool:
    """`age` of two times is the same on every day."""
    return len(call.get("children") or call.get("arguments") or ()) <= 1


def _as_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    for kind in (pa.int64(), pa.decimal128(38, 0)):  # a float would round long ids
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    return text.cast(pa.float64())
