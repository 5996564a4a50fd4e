"""The columns by which exports mark rows that do not count: dead rows, and mere impressions."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.progress import counted, name_some
from socialads_spark.sources.columns.checks import as_text, mask
from socialads_spark.sources.columns.nulls import ALWAYS, AMONG_INTEGERS, nulled
from socialads_spark.sources.columns.schemas import last_name, plain_name


class Marker(NamedTuple):
    """Patterns match a whole name without its punctuation, or a whole value in lower case."""

    tables: tuple[str, ...] | None  # None for all
    name: str
    marks: str | None  # None for any value
    meaning: str
    unless: str | None = None
    marks_null: bool = False
    only: str | None = None  # a column with any other value is no marker
    advice: str = ""


_LOGS = ("actions", "engaged")
_NO_ENGAGEMENT, _DELETED, NOT_LIVE = "no engagement", "deleted", "not live"
_LEFT = "members who have left"
_YES, _NO = "true|t|yes|y|x|1([.,]0*)?", "false|f|no|n|0([.,]0*)?"
_NEVER = r"0(\.0*)?|false|infinity|(0000|0001|1900|1970|9999)-.*"  # what stands for no date
_SYNC_TOOL = "(fivetran|hoodie|hevo(marked)?|peerdb|snowflake|sdc|(ab)?cdc|dbt|metadata|soft|row)?"
_EVENT = (
    "(event|action|activity|interaction|engagement|behaviou?r|record|log)(type|name|kind|action)?"
    "|type|kind|verb"
)
_STATUS = (
    "(?!previous|prior|old|last|.*(pay|bill|invoice|sync|port|load|job|learn|bid)).*status|(ad|adgroup|adset|campaign|lineitem)?"
    "((effective|configured|entity|serving|delivery|operation|primary|secondary)?state|delivery)"
)


def _with_word(words: str) -> str:
    return f"(.*[^a-z])?({words})([^a-z].*)?"


_SEEN = _with_word(
    "imp|impr|impressions?|(page|screen)?views?|viewed|viewable|pv|seen|served?|shown?|display(ed)?"
    "|exposure|exposed|delivered|sent|request|skip(ped)?|scroll(ed)?|dismiss(ed)?|hide"
    "|un(like|share)d?"
)
_ACTED = _with_word("click(ed)?|conversion|shared?|liked?|repost(ed)?|retweet(ed)?")
_STOPPED = _with_word(
    "paused|removed|deleted?|archived|disabled?|inactive|off|stopped|suspended|cancell?ed|draft"
    "|rejected|disapproved|ended|completed|expired|hold|held|halted|frozen|ineligible|denied"
    "|not[ _-]?(running|serving|delivering|deliver|eligible|approved|active|live|servable)"
    "|(pending|in|under|awaiting)[ _-]?(review|approval)"
)
_GONE = _with_word(
    "exit(ed)?|left|removed?|deleted?|expired|lapsed|inactive|former|revoked|suppressed"
    "|unsubscribed|(opt(ed)?|dropped)[ _-]?out"
)
_UNTIED = "deleted?|removed?|unfollow(ed)?|unfriend(ed)?|blocked|pending|rejected|declined|inactive"

MARKERS = (
    Marker(_LOGS, _EVENT, _SEEN, _NO_ENGAGEMENT, unless=_ACTED),
    Marker(
        _LOGS,
        "(is|has|was|did|n|num|total|link)?(click(s|ed)?|clk|engaged|engagements?)(count|flag)?",
        _NO,
        _NO_ENGAGEMENT,
    ),
    Marker(_LOGS, "label", f"{_NO}|-1", _NO_ENGAGEMENT, only=f"{_NO}|{_YES}|-1"),
    Marker(("engaged",), "click(ed)?(at|time|timestamp)", _NEVER, _NO_ENGAGEMENT, marks_null=True),
    Marker(("shown",), "impressions|(is|was)?(served|shown)", _NO, "not shown"),
    Marker(None, f"{_SYNC_TOOL}(is)?(deleted?|del|removed|archived)(flag)?", _YES, _DELETED),
    Marker(
        None,
        f"{_SYNC_TOOL}(deleted?|deletion|removed|discarded|archived|unfollowed)"
        "(at|on|date|time|timestamp|ts)|dbtvalidto",
        None,
        _DELETED,
        unless=_NEVER,
    ),
    Marker(None, "fivetranactive|iscurrent", _NO, "replaced"),
    Marker(("edges", "ads"), "(is)?(active|enabled)|isfollowing", _NO, NOT_LIVE),
    Marker(("ads",), "(is)?(paused|disabled|onhold|suspended)", _YES, NOT_LIVE),
    Marker(("ads",), "(is)?(servable|serving|running|delivering)", _NO, NOT_LIVE),
    Marker(("audiences",), ".*(status|state|membership)|action|event(type)?", _GONE, _LEFT),
    Marker(("audiences",), "(is)?(active|member|included|in(segment|audience))", _NO, _LEFT),
    Marker(
        ("audiences",), "(is|has)?(exited|left|expired|optedout|optout|unsubscribed)", _YES, _LEFT
    ),
    Marker(
        ("audiences",),
        "(exit(ed)?|left|optedout|optout|unsubscribed)(at|on|date|time|timestamp|ts)",
        None,
        _LEFT,
        unless=_NEVER,
    ),
    Marker(
        None,
        "(cdc|change|metadata)?(op|operation)(type)?|changetype|metadataaction|rowkind",
        "d|-d|-u|deleted?|remove|update_(preimage|before)",
        "withdrawn by a change feed",
        advice=" If the feed also lists their earlier versions, give the table's current rows.",
    ),
    Marker(("ads",), _STATUS, _STOPPED, NOT_LIVE),
    Marker(("edges",), f"status|state|{_EVENT}", _UNTIED, NOT_LIVE),
    Marker(_LOGS, "status|state", "deleted|removed", _DELETED),
)
_MOST_VALUES = 1000  # that a census remembers; a column of times has a new one in each row


def markers_for(table: str, column: str) -> list[Marker]:
    name = plain_name(last_name(column))
    return [m for m in MARKERS if table in (m.tables or [table]) and re.fullmatch(m.name, name)]


@dataclass
class Census:
    """How many rows one marker marks in one column, and some of the values that it holds."""

    marker: Marker
    marked_rows: int = 0
    marked: Counter[str | None] = field(default_factory=Counter)
    others: Counter[str | None] = field(default_factory=Counter)
    is_marker: bool = True

    def count(self, column: pa.ChunkedArray) -> None:
        try:
            counts, marker = pc.value_counts(column), self.marker
            values = as_text(pa.chunked_array([counts.field("values")]))
        except (pa.ArrowException, InputError):  # lists and the like mark nothing
            return
        values = nulled(pc.utf8_trim_whitespace(values), (*ALWAYS, *AMONG_INTEGERS, ""))
        words = pc.utf8_lower(pc.replace_substring_regex(values, "([a-z])([A-Z])", r"\1 \2"))

        def matches(pattern: str) -> pa.ChunkedArray:
            return pc.match_substring_regex(words, f"^({pattern})$")

        is_marked = mask(matches(marker.marks or ".*")) | mask(values.is_null()) & marker.marks_null
        if marker.unless:
            is_marked &= ~mask(matches(marker.unless))
        self.is_marker &= not marker.only or pc.all(matches(marker.only), min_count=0).as_py()
        rows = counts.field("counts").to_numpy()
        self.marked_rows += int(rows[is_marked].sum())
        for seen, chosen in ((self.marked, is_marked), (self.others, ~is_marked)):
            some = values.filter(chosen)[:_MOST_VALUES].to_pylist()
            seen.update(dict(zip(some, rows[chosen].tolist(), strict=False)))

    def merge(self, other: "Census") -> None:
        self.marked_rows += other.marked_rows
        self.marked += other.marked
        self.others += other.others
        self.is_marker &= other.is_marker

    @property
    def is_uniform(self) -> bool:
        return len(self.marked) == 1 and not self.others

    def finding(self, column: str) -> str:
        beside = f", beside {_listed(self.others)}" if self.others else ""
        return (
            f"`{column}` marks {counted(self.marked_rows, 'row')} as {self.marker.meaning}: "
            f"it holds {_listed(self.marked)}{beside}.{self.marker.advice}"
        )

    def condition(self, column: str) -> str:
        """Write SQL that keeps the unmarked rows."""
        is_plain = re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*", column)
        name = column if is_plain else '"{}"'.format(column.replace('"', '""'))
        marked, others = (sorted(filter(None, seen)) for seen in (self.marked, self.others))
        if None in self.marked:
            return f"{name} is not null"
        if self.marker.marks is None or 0 < len(others) <= len(marked):
            tests = [f"{name} in {_literals(others)}"] * bool(others)
        else:
            tests = [f"{name} not in {_literals(marked)}"] * bool(others or None not in self.others)
        return " or ".join([*tests, *[f"{name} is null"] * (None in self.others or not tests)])


def _listed(values: Counter[str | None]) -> str:
    named = [name_some(sorted(filter(None, values)), 4), "null" * (None in values)]
    return " and ".join(filter(None, named))


def _literals(values: Sequence[str]) -> str:
    def literal(value: str) -> str:
        is_bare = re.fullmatch(r"-?\d+(\.\d+)?", value)
        return value if is_bare else "'{}'".format(value.replace("'", "''"))

    return f"({', '.join(map(literal, values))})"
