"""Checking the logs `actions`, `visits`, `shown` and `engaged`, whose rows stay on the workers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.clock import Clock
from socialads_spark.engines.base import Engine, sized
from socialads_spark.errors import InputError
from socialads_spark.network.edges import in_runs
from socialads_spark.network.user_ids import IdSet, distinct_ids
from socialads_spark.progress import Progress
from socialads_spark.sources.columns import checks, nulls, spellings
from socialads_spark.sources.columns.checks import Checked, Faults, as_text, is_text
from socialads_spark.sources.parts import FindDateOrders, Source, TablePart, count_rows, gathered
from socialads_spark.sources.times.local import in_zone
from socialads_spark.sources.times.parsing import DAY, DateOrder, read_times
from socialads_spark.sources.times.strays import Days, count_days, stray_warning, usual_span
from socialads_spark.sources.times.zones import zone_named
from socialads_spark.storage.staging import Staging

TASK_ROWS = 1 << 22
BUSY_DAY = 20  # rows; where a usual day has so many, one with none is a gap in the log
LONG_POSTS = 10_000  # the lowest of a task's long ids of posts: enough for rounded ones to show


@dataclass(frozen=True)
class Log:
    name: str
    source: Source  # as it was opened, but with no parts
    # `user_id`, `time` in seconds and, dictionary-encoded, any `item_id` (a post or ad) and `topic`
    parts: list[TablePart]
    users: pa.ChunkedArray  # distinct. Those of `actions` are not listed, nor are all its posts
    items: pa.ChunkedArray
    topics: set[str]
    days: np.ndarray  # those that have rows, ascending, without the stray ones
    counts: np.ndarray  # of rows on each
    span: tuple[float, float]  # from the start of the first to the end of the last
    last: float  # the time of the latest row
    has_only_dates: bool

    def covers(self, days: np.ndarray) -> np.ndarray:
        """Say of each day whether the log would have its rows."""
        return np.isin(days, self.days) | (np.median(self.counts) < BUSY_DAY)


class _Batch(NamedTuple):
    part: TablePart
    users: pa.ChunkedArray
    items: pa.ChunkedArray
    topics: list[str]
    days: Days
    extremes: list[tuple[float, str]]  # the earliest and the latest time, each with its row
    has_only_dates: bool


def calendar_of(engine: Engine) -> Clock:
    """Return a clock that serves only to tell the days of --zone."""
    zone = engine.settings.zone
    return Clock(0.0, DAY, None, (zone and zone_named(zone)) or UTC)


def about(source: Source) -> dict[str, Any]:
    """Describe a table for the `inputs` of the summary."""
    return {"delta_version": None, **source.about, "rows": count_rows(source.parts)}


def read_log(
    engine: Engine, name: str, source: Source, known: pa.ChunkedArray | None, progress: Progress
) -> Log:
    """Check and stage a log. Among the `known` users, a word such as `guest` is a name."""
    batches, users = _check_on_workers(engine, name, source, known, progress)
    items, rows = distinct_ids(batch.items for batch in batches), count_rows(source.parts)
    if not source.is_meant and (twins := spellings.rounded_among(spellings.long_integers(items))):
        column = "item_id" if name == "actions" else "ad_id"
        raise InputError(" ".join(spellings.rounding_fault(name, column, twins)))
    if anonymous := rows - count_rows(batch.part for batch in batches):
        progress.warn(checks.anonymous_warning(name, anonymous, rows))

    days, counts = map(np.concatenate, zip(*(batch.days for batch in batches), strict=True))
    days, places = np.unique(days.astype(np.float64), return_inverse=True)
    counts, calendar = np.bincount(places, counts), calendar_of(engine)
    start, stop = usual_span([(days, counts)])
    is_usual = (days * DAY >= start) & (days * DAY < stop)
    start, stop = calendar.start_of(days[is_usual][0]), calendar.start_of(days[is_usual][-1] + 1)
    extremes = sorted(extreme for batch in batches for extreme in batch.extremes)
    if strays := int(counts[~is_usual].sum()):
        examples = [row for row in (extremes[0], extremes[-1]) if not start <= row[0] < stop]
        progress.warn(stray_warning(name, strays, examples, "Such rows are left out."))
    return Log(
        name,
        replace(source, parts=[], about=about(source)),
        parts=[replace(batch.part, table=engine.share(batch.part.table)) for batch in batches],
        users=users,
        items=items,
        topics={topic for batch in batches for topic in batch.topics if topic},
        days=days[is_usual],
        counts=counts[is_usual],
        span=(start, stop),
        last=min(extremes[-1][0], stop),
        has_only_dates=all(batch.has_only_dates for batch in batches),
    )


def rows_within(part: TablePart, span: tuple[float, float]) -> pa.Table:
    """Load a part of a log, without its stray rows."""
    rows = part.table.load()
    time = rows["time"].to_numpy()
    is_usual = (time >= span[0]) & (time < span[1])
    return rows if is_usual.all() else rows.filter(is_usual)


def looked_up(column: pa.ChunkedArray, find: Callable[[pa.ChunkedArray], np.ndarray]) -> np.ndarray:
    """Apply `find` to a dictionary-encoded column, once for each distinct value."""
    coded = column.combine_chunks()
    return find(pa.chunked_array([coded.dictionary]))[coded.indices.to_numpy()]


def _check_on_workers(
    engine: Engine, name: str, source: Source, known: pa.ChunkedArray | None, progress: Progress
) -> tuple[list[_Batch], pa.ChunkedArray]:
    """Return the batches, and the users of them all."""
    orders, faults, users, batches = set[DateOrder](), Faults(), IdSet(), list[_Batch]()
    if is_text(kind := source.types["time"]) or pa.types.is_dictionary(kind):
        orders = orders.union(*engine.run([FindDateOrders(part) for part in source.parts]))
    names = distinct_ids([])
    if known and is_text(known.type):  # so that the tasks need not carry all the ids
        names = known.filter(pc.is_in(known, pa.array(nulls.NO_USER)))
    check, tasks = partial(_check, name, names, orders, calendar_of(engine), engine.staging), []
    for parts in in_runs(source.parts, TASK_ROWS):
        size = 8 * count_rows(parts) + engine.unstaged_bytes(24 * count_rows(parts))
        tasks.append(sized(partial(check, Source(parts, source.types, {})), size))
    for outcomes, found in progress.track(engine.run(tasks), len(tasks)):
        faults.merge(found)
        for batch in outcomes:
            users.add(batch.users)
            batches.append(batch._replace(users=None))  # to spare the driver's memory
    faults.raise_any()
    if not batches:
        raise InputError(f"{name}: no row has a `user_id`. Check the column.")
    return batches, users.listed()


def _check(
    name: str,
    known: pa.ChunkedArray,
    orders: set[DateOrder],
    calendar: Clock,
    staging: Staging,
    source: Source,
) -> tuple[list[_Batch], Faults]:
    faults, batches = Faults(), []
    with faults.gathering():
        for table in gathered(source.batches(), TASK_ROWS):
            rows = Checked(name, table, faults).without_anonymous(known)
            columns, times = _id_columns(rows), read_times(rows, "time", orders=orders)
            if len(times) and not faults.found:
                batches.append(_staged(rows, columns, times, calendar, staging))
    return batches, faults


def _id_columns(rows: Checked) -> dict[str, Any]:
    names, coded = rows.rows.column_names, {}
    if "ad_id" in names:
        coded["item_id"] = rows.text("ad_id")
    elif "item_id" in names:
        kind = rows.rows["item_id"].type
        # As with users, floats that are so large that they would merge are refused.
        is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        coded["item_id"] = rows.user_ids("item_id") if is_number else rows.text("item_id")
    if "topic" in names:
        coded["topic"] = pc.utf8_trim_whitespace(as_text(rows.single("topic"))).fill_null("")
    coded = {name: pc.dictionary_encode(values).combine_chunks() for name, values in coded.items()}
    return {"user_id": rows.user_ids("user_id"), **coded}


def _staged(
    rows: Checked, columns: dict[str, Any], times: np.ndarray, calendar: Clock, staging: Staging
) -> _Batch:
    has_only_dates = bool((times % DAY == 0).all())
    times = in_zone(rows.single("time"), times, calendar.zone)
    users = items = distinct_ids([])
    if "item_id" in columns:
        items = pa.chunked_array([columns["item_id"].dictionary])
    if rows.name == "actions":
        items = pa.chunked_array([spellings.long_integers(items)[:LONG_POSTS]])
    else:
        users = distinct_ids([columns["user_id"]])
    return _Batch(
        TablePart(staging.put(pa.table(columns | {"time": times}).combine_chunks()), 0, len(times)),
        users,
        items,
        topics=columns["topic"].dictionary.to_pylist() if "topic" in columns else [],
        days=count_days(calendar.days_of(times) * DAY),
        extremes=[(times[at], rows.row_text(int(at))) for at in (times.argmin(), times.argmax())],
        has_only_dates=has_only_dates,
    )
