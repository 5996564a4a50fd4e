"""The input tables' columns, and the names under which people bring them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from socialads_spark.errors import InputError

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

    def with_optional(self, *names: str) -> "TableSchema":
        columns = (replace(c, required=False) if c.name in names else c for c in self.columns)
        return TableSchema(self.name, tuple(columns))

    def with_unread(self, *names: str) -> "TableSchema":
        """Return a schema that finds these columns, but takes whatever they hold."""
        columns = (replace(c, kind="label") if c.name in names else c for c in self.columns)
        return TableSchema(self.name, tuple(columns))

    def names_of(self, *kinds: Kind) -> list[str]:
        return [column.name for column in self.columns if column.kind in kinds]


_AD_NAMES = ("ad", "campaign_id", "campaign")
_USER_NAMES = ("user", "node_id", "node")
_CTR_NAMES = ("click_rate", "click_through_rate")
_TIME_NAMES = ("timestamp", "created_at", "event_time", "datetime", "ts", "date")
_AUDIENCE_NAMES = ("audience_id", "audience_name", "segment", "segment_id")
_START_NAMES = ("start_date", "start_time", "starts_at", "start_at", "begin_date", "flight_start")
_END_NAMES = ("end_date", "end_time", "ends_at", "end_at", "stop_date", "stop_time", "flight_end")
NO_COLUMN = "none"  # what --columns maps one of ours to, where no column of the table means that
UNITS = {"units": 1, "cents": 100, "micros": 1_000_000}  # in which an amount may be given
_CURRENCY = Column("currency", "label", ("currency_code",), required=False)

EDGES = TableSchema(
    "edges",
    (
        Column("ad_id", "text", _AD_NAMES, required=False),
        Column("src", "user", ("source", "from", "source_id", "src_id", "from_node_id", "node_1")),
        Column("dst", "user", ("target", "to", "target_id", "dst_id", "to_node_id", "node_2")),
        # One chance, or a list of them with one for each topic.
        Column("p", "chance", ("prob", "probability", "weight"), required=False),
        Column("type", "label", required=False),  # Gephi's `Directed` or `Undirected`
    ),
)
ADS = TableSchema(
    "ads",
    (
        Column("ad_id", "text", (*_AD_NAMES, "id")),
        Column("budget", "money", ("total_budget", "lifetime_budget")),
        Column("cpe", "money", ("cost_per_engagement",)),
        Column("cpm", "money", required=False),
        Column("topics", "weights", required=False),
        Column("topic", "text", required=False),
        Column("ctr", "chance", _CTR_NAMES, required=False),
        Column("start", "time", _START_NAMES, required=False),
        Column("end", "time", _END_NAMES, required=False),
        Column("daily_budget", "money", required=False),
        Column("pacing", "label", required=False),
        Column("priority", "count", required=False),
        Column("audience", "text", _AUDIENCE_NAMES, required=False),
        Column("excluded_audience", "text", required=False),
        Column("exclusion_group", "text", required=False),
        Column("budget_group", "text", required=False),
        Column("group_budget", "money", required=False),
        Column("frequency_cap", "count", required=False),
        _CURRENCY,
    ),
)
USERS = TableSchema(
    "users",
    (
        Column("user_id", "user", (*_USER_NAMES, "id")),
        Column("attention", "count", required=False),
        Column("visit_rate", "chance", required=False),
        Column("ctr_factor", "count", required=False),
    ),
)
AUDIENCES = TableSchema(
    "audiences",
    (Column("audience", "text", _AUDIENCE_NAMES), Column("user_id", "user", _USER_NAMES)),
)
CLICKS = TableSchema(
    "clicks",
    (
        Column("ad_id", "text", _AD_NAMES),
        Column("user_id", "user", _USER_NAMES),
        Column("ctr", "chance", _CTR_NAMES),
    ),
)
ALLOCATION = TableSchema(
    "allocation",
    (
        Column("ad_id", "text", _AD_NAMES),
        Column("user_id", "user", _USER_NAMES),
        Column("rank", "count", required=False),
        Column("run_id", "text", required=False),
    ),
)
ACTIONS = TableSchema(
    "actions",
    (
        Column("user_id", "user", _USER_NAMES),
        Column("item_id", "text", ("item", "post_id", "post", "content_id", "cascade_id")),
        Column("time", "time", _TIME_NAMES),
        Column("topic", "text", ("topic_id", "category"), required=False),
    ),
)
SHOWN = TableSchema(
    "shown",
    (
        Column("ad_id", "text", _AD_NAMES),
        Column("user_id", "user", _USER_NAMES),
        Column("run_id", "text", required=False),
        Column("time", "time", _TIME_NAMES, required=False),
        Column("impression_id", "text", ("event_id",), required=False),
        Column("billed_amount", "money", required=False),
        _CURRENCY,
    ),
)
ENGAGED = TableSchema(
    "engaged",
    (
        Column("ad_id", "text", _AD_NAMES),
        Column("user_id", "user", _USER_NAMES),
        Column("time", "time", _TIME_NAMES, required=False),
        Column("billed_amount", "money", required=False),
        _CURRENCY,
    ),
)
VISITS = TableSchema(
    "visits", (Column("user_id", "user", _USER_NAMES), Column("time", "time", _TIME_NAMES))
)
SCHEMAS = (EDGES, ADS, USERS, AUDIENCES, CLICKS, ALLOCATION, ACTIONS, SHOWN, ENGAGED, VISITS)
# The field that holds an object's value: in money, in an entity, in Protobuf's and Firestore's
# times, in MongoDB's `$oid` and `$date`, and in the JSON that Avro and DynamoDB write.
_VALUE_FIELDS = (
    r"amount|value",
    r"micro_?amount|(amount_?)?micros",
    r"id",
    r"_?seconds",
    r"\$\w+|string|long|int|double|float|[sn]",
)
_SCALE_FIELD = r"scale|offset|exponent|precision|units?"  # an amount beside this is not the sum
_NO_VALUE = "currency|type|nanos|scale|offset|exponent|precision"
_TABLES_WITH = Counter(column.name for schema in SCHEMAS for column in schema.columns)


def plain_name(name: str) -> str:
    """A column name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def match_columns(
    schema: TableSchema, present: Sequence[str], renamed: Mapping[str, str]
) -> dict[str, int]:
    """Our column names -> their places among the table's own, from 0.

    `present` ends with the dotted paths of any nested fields.

    `renamed` is the `columns` setting. A key such as `edges.src` binds one table, as does a bare
    name that only one table has. A bare `ad_id` applies to each table that has the column it names.
    """
    found: dict[str, int] = {}
    faults = []
    # A column that is mapped to one of ours cannot also be recognised as another.
    for column in sorted(
        schema.columns, key=lambda c: (not mapped_name(schema, c, renamed), not c.required)
    ):
        try:
            if (place := _place_of(schema, column, present, renamed, found.values())) is not None:
                found[column.name] = place
        except InputError as error:
            faults.append(f"{schema.name}: {error}")
    if faults:
        raise InputError("\n".join(faults))
    return {column.name: found[column.name] for column in schema.columns if column.name in found}


def _place_of(
    schema: TableSchema,
    column: Column,
    present: Sequence[str],
    renamed: Mapping[str, str],
    taken: Collection[int],
) -> int | None:
    """Find one of our columns among those not yet taken; None if it may be absent, and is."""
    bound, mapped = bound_name(schema, column, renamed), mapped_name(schema, column, renamed)
    wanted = names_for(schema, column, renamed)
    free = {at: name for at, name in enumerate(present) if at not in taken}
    matches, fields = _first_matches(wanted, _within_reach(free, present, mapped)), list[str]()
    if not matches and bound and is_numeral(bound) and int(bound) - 1 in free:
        matches = [int(bound) - 1]
    if len(matches) == 1 and column.kind != "weights":
        matches, fields = _opened(matches[0], present, wanted)
    if not matches and not bound:
        beside = None if column.required else [present[at] for at in taken]
        matches = _nested_matches(wanted, free, beside)
    if not matches and not column.required and (bound or "").lower() == NO_COLUMN:
        return None
    if len(matches) == 1 or (column.kind == "label" and (matches or not bound)):
        return next(iter(matches), None)
    option = f"--columns {schema.name}.{column.name}"
    if matches:
        names = [present[at] for at in matches]
        how = f" by its place, as in {option}={matches[0] + 1}"
        how = f", as in {option}={names[-1]}" if "." in names[-1] else how
        raise InputError(f"the columns {names} could each be `{column.name}`. Name one{how}.")
    if fields:
        likely = min(fields, key=lambda path: bool(re.search(_NO_VALUE, last_name(path).lower())))
        raise InputError(
            f"`{column.name}` is a nested object with the fields {fields}. Name the one to read, "
            f"as in {option}={likely}."
        )
    if bound and "." in bound and bound.partition(".")[0] in present:
        raise InputError(
            f"there is no field `{bound}`; the table has {list(present)}. Maps and JSON text are "
            "not opened, so give such a value a column of its own."
        )
    if column.required or bound:
        raise InputError(
            f"column `{bound or column.name}` is missing; the table has {list(present)}. Rename "
            f"one, or map it with {option}=NAME, or its place from 1."
        )
    return None


def names_for(schema: TableSchema, column: Column, renamed: Mapping[str, str]) -> list[str]:
    """Return the names under which a column is looked for, in order of preference."""
    if bound := bound_name(schema, column, renamed):
        return [bound]
    names = [*filter(None, (mapped_name(schema, column, renamed), column.name, *column.aliases))]
    units = ("cents", "micros") if column.kind == "money" else ()
    return names + [f"{column.name}_{unit}" for unit in units]


def mapped_name(schema: TableSchema, column: Column, renamed: Mapping[str, str]) -> str | None:
    return renamed.get(f"{schema.name}.{column.name}") or renamed.get(column.name)


def bound_name(schema: TableSchema, column: Column, renamed: Mapping[str, str]) -> str | None:
    """The mapped name, where it is meant for this very table."""
    is_bound = f"{schema.name}.{column.name}" in renamed or _TABLES_WITH[column.name] == 1
    return mapped_name(schema, column, renamed) if is_bound else None


def is_numeral(name: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,9}", name))


def last_name(path: str) -> str:
    return path.rpartition(".")[2]


def _first_matches(wanted: Iterable[str], present: Mapping[int, str]) -> list[int]:
    for name in wanted:
        if matches := [at for at, its in present.items() if plain_name(its) == plain_name(name)]:
            # Of `user_id` and `user.id`, a dotted name means the second.
            return [at for at in matches if "." in name and present[at] == name] or matches
    return []


def _within_reach(
    free: Mapping[int, str], present: Collection[str], mapped: str | None
) -> dict[int, str]:
    """Return the top-level columns, and the nested field that the user has named."""
    parents = {*present} - {""}
    return {
        at: path
        for at, path in free.items()
        if path.rpartition(".")[0] not in parents or path.lower() == (mapped or "").lower()
    }


def _opened(at: int, present: Sequence[str], wanted: Sequence[str]) -> tuple[list[int], list[str]]:
    """Return the place of the column's value; or, of an object with no clear one, its fields."""
    fields = {
        place: path
        for place, path in enumerate(present)
        if "." in path and path.rpartition(".")[0] == present[at]
    }
    if not fields:
        return [at], []
    names = {place: last_name(path).lower() for place, path in fields.items()}
    inner = _first_matches(wanted, names)
    if not any(re.fullmatch(_SCALE_FIELD, name) for name in names.values()):
        for form in _VALUE_FIELDS:
            inner = inner or [place for place in names if re.fullmatch(form, names[place])]
    return _opened(inner[0], present, wanted) if len(inner) == 1 else ([], list(fields.values()))


def _nested_matches(
    wanted: Sequence[str], free: Mapping[int, str], taken: Sequence[str] | None
) -> list[int]:
    """Find `post_id` as `properties.post_id` or `data.post.id`.

    An optional column must stand beside one that is `taken`, as its name may be anything's.
    """
    homes = None if taken is None else {path.rpartition(".")[0] for path in taken}
    objects = {path.rpartition(".")[0] for path in free.values()}
    paths = {
        at: path.split(".")
        for at, path in free.items()
        if "." in path and (homes is None or path.rpartition(".")[0] in homes)
        if path not in objects
    }
    for name in (name for name in wanted if name != "id"):  # every object has an `id`
        for depth in (1, 2):
            endings = {at: "".join(steps[-depth:]) for at, steps in paths.items()}
            if matches := _first_matches([name], endings):
                return matches
    return []
