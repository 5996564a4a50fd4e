"""Unread columns that sort a table's rows into kinds, of which some may not count.

No list of bad values could be complete. So such a column is told by its shape, and only values
that are plainly good pass. The user settles the rest by naming the column in `--where`.
"""

import re
import shlex
from collections import Counter
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import as_text
from socialads_spark.sources.columns.nulls import NO_USER
from socialads_spark.sources.columns.schemas import last_name
from socialads_spark.sources.columns.words import KIND, is_named, words_of
from socialads_spark.sources.rows.sql import quoted_name

Census = Counter[str | None]  # the rows that have each value

MOST_KINDS = 20  # a column with more values sorts no rows, unless it is named like a kind
_SET = "<any other>"  # stands for all the real times, or all the counts over 0
_MOMENT = r".* (at|on|date|time|timestamp|ts|valid to)"
_NEVER = r"^(0(\.0*)?|false|infinity|(0000|0001|1900|1970|9999)-.*)$"
_COUNT = r"((n|num|total|link) )?(click|engagement|impression)s?( count)?"
# These may hold only 0 and 1 by chance: row numbers, ids, and the figures in our own tables.
_NUMBERING = r"|unnamed \d+|index( level \d+)?|(.* )?id|room|followers|spent|waves left"
_NUMBERING += "|value if served|marginal engagements"
_OF_THE_ROW = r"(.* )?(status|state|event|action)( (type|name|code))?|type"
_TRUE, _FALSE = {"true", "t", "yes", "y", "x", "1"}, {"false", "f", "no", "n", "0"}
_LIVE = "active|enable|live|running|serving|eligible|ok|valid|approve|accept|success|current"
_LIVE += "|create|insert|add|billable|bill"
_ACTS = "click|like|share|repost|retweet|comment|reply|engage|engagement|reaction|conversion"
_GOOD = {
    "engaged": _ACTS,
    "actions": f"{_ACTS}|post|publish",
    "shown": "impression|view|viewable|serve|shown|deliver",
    "visits": "visit|session|start|page|pageview|view|request|login|open",
    "edges": "follow|friend|directed|undirected|mutual",
    "audiences": "member|include",
}
_FILLER = r"\b(is|has|was|did|ad|link|type|status|event|message|flag|at|n|num|total|count)\b"


def take_census(table: str, column: str, cells: pa.ChunkedArray) -> Census:
    """Count the values, or enough of them to show that they are many."""
    try:
        counts = pc.value_counts(cells)
        values = as_text(pa.chunked_array([counts.field("values")]))
    except (pa.ArrowException, InputError):  # lists and the like sort no rows
        return Counter()
    rows = counts.field("counts")
    if is_named(column, _MOMENT) or (is_named(column, _COUNT) and _is_good(table, column)):
        is_set = pc.invert(pc.match_substring_regex(values, _NEVER))
        values = pc.if_else(pc.and_not(is_set, pc.is_in(values, pa.array(NO_USER))), _SET, values)
        sums = pa.table({"values": values, "rows": rows}).group_by("values", use_threads=False)
        values, rows = sums.aggregate([("rows", "sum")]).select(["values", "rows_sum"]).columns
    some = (column[: MOST_KINDS + 1].to_pylist() for column in (values, rows))
    return Counter(dict(zip(*some, strict=True)))


def is_harmless(table: str, column: str, census: Census) -> bool:
    """Tell from some rows that a column sorts no rows into kinds, whatever the rest hold."""
    is_idle = is_named(column, _NUMBERING) or (table == "shown" and _is_good("engaged", column, ""))
    return is_idle or (len(census) > MOST_KINDS and not is_named(column, KIND))


def refuse_kinds(table: str, censuses: Mapping[str, Census]) -> None:
    lines, tests = [f"{table}: columns that are not read may mark rows that do not count."], {}
    for column, census in censuses.items():
        test = None if is_harmless(table, column, census) else _test(table, column, census)
        if test is not None:
            listed = (f"{value and value[:60]!r} ({n:,})" for value, n in census.most_common(9))
            lines.append(f"    `{column}` holds {', '.join(listed).replace('None (', 'null (')}")
            tests[column] = test
    if ready := " and ".join(filter(None, tests.values())):
        condition = f"{table}:{ready}"
        flag = shlex.quote(condition) if set(condition) & set('"$`\\!') else f'"{condition}"'
        lines.append(f"Say which rows count with --where {flag}, after checking its values.")
    for column in (column for column in tests if not tests[column]):
        lines.append(f"By `{column}`, no row seems to count. If some do, name it in --where.")
    if tests:
        raise InputError("\n".join(lines) + f" If all do, set --where {table}:true.")


def _test(table: str, column: str, census: Census) -> str | None:
    """Return SQL that keeps the rows which seem to count, or None if all plainly do.

    It is empty where none seems to, as a condition to paste would keep those very rows.
    """
    blanks = [v for v in census if (v or "").strip() in NO_USER]
    values = [value for value in census if value is not None and value not in blanks]
    truths = {value: re.sub(r"\.0+$", "", value.strip().lower()) for value in values}
    means_good = _is_good(table, column)
    if is_named(column, _MOMENT):
        if _SET not in census or len(census) == 1:
            return None
        kept = [value for value in census if value != _SET]
        if means_good:
            return f"not coalesce({_among(column, kept)}, true)"
    elif means_good and is_named(column, _COUNT):
        return f"{quoted_name(column)} > 0" if {*census} - {_SET} else None
    elif values and {*truths.values()} <= _TRUE | _FALSE:
        kept = [value for value in values if (truths[value] in _TRUE) == means_good]
        is_constant = len(census) == 1 and truths[values[0]] in ("1", "x")  # as a version may be
        if len(kept) == len(values) or (is_constant and not is_named(column, r"(is|has) .*")):
            return None
        if not (kept := kept + blanks):
            return ""
    else:
        kept = [value for value in values if _is_good(table, value)]
        is_kind = is_named(column, KIND) or (_is_good("", column) and len(values) > 1)
        if len(kept) == len(values) or not (kept or is_kind):
            return None
        kept += blanks
        if not kept and is_named(last_name(column), _OF_THE_ROW):
            return ""
        if len(census) > MOST_KINDS and not kept:
            return f"{quoted_name(column)} is not null"
    return _among(column, kept or list(census))


def _among(column: str, values: list[str | None]) -> str:
    name = quoted_name(column)
    literals = ", ".join("'{}'".format(v.replace("'", "''")) for v in values if v is not None)
    if None not in values:
        return f"{name} in ({literals})"
    return f"({name} in ({literals}) or {name} is null)" if literals else f"{name} is null"


def _is_good(table: str, text: str, live: str = _LIVE) -> bool:
    """Say whether all its words are good ones, so that `not running` and `like removed` are not."""
    words = re.sub(_FILLER, "", words_of(last_name(text))).split()
    pattern = f"({live}|{_GOOD.get(table, live)})(s|d|ed|ing)?"
    return bool(words) and all(re.fullmatch(pattern, word) for word in words)
