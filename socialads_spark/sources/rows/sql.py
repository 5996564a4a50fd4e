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
from socialads_spark.sources.columns.checks import decoded, is_text
from socialads_spark.sources.columns.nulls import AMONG_INTEGERS, nulled
from socialads_spark.sources.duck import query

Node = dict[str, Any]  # of DuckDB's syntax tree

# With these, the same tables and settings would give another result on another day.
_UNREPEATABLE = r"(now|today|ago|age|random|\w*uuid(v\d)?|transaction_timestamp)\(\)"
_UNREPEATABLE += r"|((get_)?current_(local)?(date|time|timestamp)|localtime(stamp)?)(\(\))?"
_NUMBERS = (pa.int64(), pa.decimal128(38, 0), pa.float64())  # a float would round long ids
_TYPES = (*_NUMBERS, pa.timestamp("us", "UTC"), pa.timestamp("us"))  # tried on text, in this order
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
        lambdas = [_names(n["lhs"]) & _names(n["expr"]) for n in nodes if n["class"] == "LAMBDA"]
        variables, self._ordered, self._spelled = set[str]().union(*lambdas), set[str](), set[str]()
        for node in nodes:  # a nested field is a column of its own
            if "column_names" in node and node["column_names"][0].lower() not in variables:
                node["column_names"] = [".".join(node["column_names"]).lower()]
        self.columns = _names(self._root) - variables  # in lower case, as are all names here
        self._tests: list[tuple[set[str], set[str]]] = []
        for node in nodes:
            function = node.get("function_name", "").lower()
            word = f"{function}()" if function else node.get("column_names", [""])[0]
            arguments = node.get("children") or node.get("arguments") or ()
            if re.fullmatch(_UNREPEATABLE, word) and len(arguments) < 2:
                raise InputError(f"`{word}` changes from run to run. Write it like '2026-04-07'.")
            if re.fullmatch(_ORDER, node["type"]):
                sides = (node.get(side, {}) for side in ("left", "right", "input"))
                self._ordered |= _names([side for side in sides if "column_names" in side])
            elif function and function in _text_functions():
                self._spelled |= _names(node)
            elif node["type"].startswith("COMPARE") and re.search("'(STRING|VARCHAR)'", repr(node)):
                self._spelled |= _names(node)  # `ad_id = '007'` compares text, not numbers
                self._tests += [_direct_test(node)]

    def terms(self) -> list["Condition"]:
        """Return the conditions that AND joins in this one, or else itself."""
        if self._root["type"] != "CONJUNCTION_AND":
            return [self]
        parts = (Condition(self._as_sql(child)) for child in self._root["children"])
        return [term for part in parts for term in part.terms()]

    def holds(self, columns: dict[str, pa.ChunkedArray], count: int) -> np.ndarray:
        """Tell for which of `count` rows the condition is true. A column not given is null."""
        import duckdb

        typed = {n: self._typed(n, decoded(columns.get(n, pa.nulls(count)))) for n in self.columns}
        for names, texts in self._tests:
            for name in (name for name in names & self.columns if is_text(typed[name].type)):
                _refuse_other_case(name, typed[name], texts)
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
        """Read text as numbers or ISO times, unless the condition treats it as text."""
        if is_text(column.type) and (name in self._ordered or name not in self._spelled):
            column = nulled(pc.utf8_trim_whitespace(column), (*AMONG_INTEGERS, ""))
            for kind in _TYPES:
                with suppress(pa.ArrowInvalid):  # Arrow is slow to fail on a whole column
                    column[:100].cast(kind)
                    column = column.cast(kind)
                    break
        if column.null_count == len(column):
            return pa.chunked_array([pa.nulls(len(column))])
        if is_text(column.type) and name in self._ordered:  # as text, 9 would come after 10
            raise InputError(
                f"`{name}` holds text that is not all numbers or all ISO times. Write "
                f"try_cast({name} as double), strptime({name}, '%d/%m/%Y') or {name}::timestamptz."
            )
        if pa.types.is_timestamp(column.type) and not column.type.tz:
            # Against a time with no zone, DuckDB would drop the offset of a literal.
            return column.cast(pa.timestamp(column.type.unit, "UTC"))
        return column


def _direct_test(node: Node) -> tuple[set[str], set[str]]:
    """Return the columns that a comparison takes as they are, and the texts that it gives."""
    sides = [node.get("left", {}), node.get("right", {}), *node.get("children", ())]
    values = (side.get("literal") or side.get("value") or {} for side in sides)
    texts = {str(value.get("text", value.get("value"))) for value in values if value}
    return _names([side for side in sides if "column_names" in side]), texts


def _refuse_other_case(name: str, column: pa.ChunkedArray, texts: set[str]) -> None:
    """`status <> 'Paused'` must not let PAUSED through."""
    values, lower = pc.unique(column), pa.array([text.lower() for text in texts], column.type)
    alike = values.filter(pc.is_in(pc.utf8_lower(values), lower))
    if others := sorted({*alike.to_pylist()} - texts):
        raise InputError(f"`{name}` holds {others[0]!r}, in another case. List it, or use lower().")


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
        raise InputError(f"it is not one SQL expression{reason}. Put text in 'single quotes'.")
    return tree


def _nodes(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict) and "class" in tree:
        yield tree
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch)


def _names(tree: Any) -> set[str]:
    return {node["column_names"][0].lower() for node in _nodes(tree) if "column_names" in node}
