"""The input tables' columns, and the names under which people bring them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from socialads_spark.errors import InputError
from socialads_spark.sources.limits import check_columns

Kind = Literal["user", "text", "money", "count", "chance", "weights", "time", "label"]


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()  # in order of preference
    required: bool = True


@dataclass(frozen=True)
class TableSchema:
    name: str
    columns: tuple[Column, ...]

    def without(self, *names: str) -> "TableSchema":
        return TableSchema(self.name, tuple(c for c in self.columns if c.name not in names))

    def with_changed(self, names: Collection[str], **changes: Any) -> "TableSchema":
        columns = (replace(c, **changes) if c.name in names else c for c in self.columns)
        return TableSchema(self.name, tuple(columns))

    def names_of(self, *kinds: Kind) -> list[str]:
        return [column.name for column in self.columns if column.kind in kinds]


def _optional(name: str, kind: Kind, *aliases: str) -> Column:
    return Column(name, kind, aliases, required=False)


NO_COLUMN = "none"  # what --columns maps one of ours to, where no column of the table means that
UNITS = {"units": 1, "cents": 100, "micros": 1_000_000}  # in which an amount may be given

_AD = Column("ad_id", "text", ("ad", "campaign_id", "campaign"))
_USER = Column("user_id", "user", ("user", "node_id", "node"))
_CTR = Column("ctr", "chance", ("click_rate", "click_through_rate"))
_TIME = Column("time", "time", ("timestamp", "created_at", "event_time", "datetime", "ts", "date"))
_AUDIENCE = Column("audience", "text", ("audience_id", "audience_name", "segment", "segment_id"))
_CURRENCY, _RUN = _optional("currency", "label", "currency_code"), _optional("run_id", "text")
_LOG = (_AD, _USER, replace(_TIME, required=False), _optional("billed_amount", "money"), _CURRENCY)
_STARTS = ("start_date", "start_time", "starts_at", "start_at", "begin_date", "flight_start")
_ENDS = ("end_date", "end_time", "ends_at", "end_at", "stop_date", "stop_time", "flight_end")

_EDGES = (
    replace(_AD, required=False),
    Column("src", "user", ("source", "from", "source_id", "src_id", "from_node_id", "node_1")),
    Column("dst", "user", ("target", "to", "target_id", "dst_id", "to_node_id", "node_2")),
    _optional("p", "chance", "prob", "probability", "weight"),  # or a list, with one for each topic
    _optional("type", "label"),  # Gephi's `Directed` or `Undirected`
)
_ADS = (
    replace(_AD, aliases=(*_AD.aliases, "id")),
    Column("budget", "money", ("total_budget", "lifetime_budget")),
    Column("cpe", "money", ("cost_per_engagement",)),
    *(_optional(name, "money") for name in ("cpm", "daily_budget", "group_budget")),
    *(_optional("topics", "weights"), _optional("topic", "text"), replace(_CTR, required=False)),
    *(_optional("start", "time", *_STARTS), _optional("end", "time", *_ENDS)),
    *(_optional("pacing", "label"), _optional("priority", "count")),
    replace(_AUDIENCE, required=False),
    *(_optional(name, "text") for name in ("excluded_audience", "exclusion_group", "budget_group")),
    *(_optional("frequency_cap", "count"), _CURRENCY),
)
_RATES = (_optional("visit_rate", "chance"), _optional("ctr_factor", "count"))
_ITEM = Column("item_id", "text", ("item", "post_id", "post", "content_id", "cascade_id"))
_USER_OR_ID = replace(_USER, aliases=(*_USER.aliases, "id"))

EDGES, ADS = TableSchema("edges", _EDGES), TableSchema("ads", _ADS)
USERS = TableSchema("users", (_USER_OR_ID, _optional("attention", "count"), *_RATES))
AUDIENCES = TableSchema("audiences", (_AUDIENCE, _USER))
CLICKS = TableSchema("clicks", (_AD, _USER, _CTR))
ALLOCATION = TableSchema("allocation", (_AD, _USER, _optional("rank", "count"), _RUN))
_TOPIC = _optional("topic", "text", "topic_id", "category")
ACTIONS = TableSchema("actions", (_USER, _ITEM, _TIME, _TOPIC))
SHOWN = TableSchema("shown", (*_LOG, _RUN, _optional("impression_id", "text", "event_id")))
ENGAGED, VISITS = TableSchema("engaged", _LOG), TableSchema("visits", (_USER, _TIME))
SCHEMAS = (EDGES, ADS, USERS, AUDIENCES, CLICKS, ALLOCATION, ACTIONS, SHOWN, ENGAGED, VISITS)
SCHEMA_OF = {schema.name: schema for schema in SCHEMAS}

# The field that holds an object's value: in money, in an entity, and in MongoDB's `$oid`.
_VALUE_FIELDS = (r"amount|value", r"micro_?amount|(amount_?)?micros", r"id|\$\w+")
_SCALE_FIELD = r"scale|offset|exponent|precision|units?"  # an amount beside this is not the sum
_TABLES_WITH = Counter(column.name for schema in SCHEMAS for column in schema.columns)


def plain_name(name: str) -> str:
    """A column name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def last_name(path: str) -> str:
    return path.rpartition(".")[2]


def bound_name(schema: TableSchema, column: Column, renamed: Mapping[str, str]) -> str | None:
    """Return what `--columns` says of this very table: by `edges.src`, or a name only it has."""
    bare = renamed.get(column.name) if _TABLES_WITH[column.name] == 1 else None
    return renamed.get(f"{schema.name}.{column.name}") or bare


def names_for(schema: TableSchema, column: Column, renamed: Mapping[str, str]) -> list[str]:
    """Return the names under which a column is looked for, in order of preference."""
    if bound := bound_name(schema, column, renamed):
        return [bound]
    units = [f"{column.name}_{unit}" for unit in ("cents", "micros") if column.kind == "money"]
    return [*filter(None, [renamed.get(column.name)]), column.name, *column.aliases, *units]


def match_columns(
    schema: TableSchema, present: Sequence[str], renamed: Mapping[str, str]
) -> dict[str, int]:
    """Our column names -> their places in `present`, which ends with any nested fields' paths."""
    check_columns(len(present))
    found, faults = dict[str, int](), []
    # A column that is mapped to one of ours cannot also be recognised as another.
    order = sorted(
        schema.columns, key=lambda c: (c.name in names_for(schema, c, renamed)[:1], not c.required)
    )
    for column in order:
        try:
            if (place := _place_of(schema, column, present, renamed, found.values())) is not None:
                found[column.name] = place
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError(f"\n{schema.name}: ".join(faults))
    return {column.name: found[column.name] for column in schema.columns if column.name in found}


def _place_of(
    schema: TableSchema,
    column: Column,
    present: Sequence[str],
    renamed: Mapping[str, str],
    taken: Collection[int],
) -> int | None:
    """Find one of our columns among those not yet taken; None if it may be absent, and is."""
    bound, wanted = bound_name(schema, column, renamed), names_for(schema, column, renamed)
    free = {at: path for at, path in enumerate(present) if at not in taken}
    matches, option = _first_matches(wanted, free), f"--columns {schema.name}.{column.name}"
    if not matches and bound:
        matches = [at for at in free if str(at + 1) == bound]
    elif not matches:
        # `post_id` may be `properties.post_id` or `data.post.id`. An optional column must stand
        # beside one that is taken, as its name may be anything's.
        homes = {present[at].rpartition(".")[0] for at in taken}
        near = [at for at in free if column.required or free[at].rpartition(".")[0] in homes]
        for depth in (1, 2):
            endings = {at: "".join(free[at].split(".")[-depth:]) for at in near}
            matches = matches or _first_matches([name for name in wanted if name != "id"], endings)
    if len(matches) == 1 or (matches and column.kind == "label"):
        if column.kind == "weights":  # an object of weights is read whole
            return matches[0]
        return _value_of(matches[0], present, wanted, option)
    if names := [present[at] for at in matches]:
        how = f"as in {option}={names[-1] if names.count(names[-1]) == 1 else matches[0] + 1}"
        raise InputError(f"the columns {names} could each be `{column.name}`. Name one, {how}.")
    if column.required or (bound and bound.lower() != NO_COLUMN):
        raise InputError(
            f"column `{bound or column.name}` is missing; the table has {list(present)[:200]}. "
            f"Rename one, or map it with {option}=NAME, or its place from 1."
        )
    return None


def _first_matches(wanted: Iterable[str], present: Mapping[int, str]) -> list[int]:
    plain = {at: plain_name(path) for at, path in present.items()}
    for name, key in ((name, plain_name(name)) for name in wanted):
        if matches := [at for at in plain if plain[at] == key]:
            # Of `user_id` and `user.id`, a dotted name means the second.
            return [at for at in matches if ("." in name) == ("." in present[at])] or matches
    return []


def _value_of(at: int, present: Sequence[str], wanted: Sequence[str], option: str) -> int:
    """Return the place of a column itself, or of the field that holds an object's value."""
    paths = enumerate(path.rpartition(".") for path in present)
    names = {k: name.lower() for k, (parent, dot, name) in paths if dot and parent == present[at]}
    if not names:
        return at
    inner = _first_matches(wanted, names)
    if not any(re.fullmatch(_SCALE_FIELD, name) for name in names.values()):
        for form in _VALUE_FIELDS:
            inner = inner or [place for place in names if re.fullmatch(form, names[place])]
    if len(inner) != 1:
        raise InputError(
            f"`{present[at]}` is a nested object with the fields {[*names.values()]}. Name the "
            f"one to read, as in {option}={present[at]}.NAME."
        )
    return _value_of(inner[0], present, wanted, option)
