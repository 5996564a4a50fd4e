"""Checking the logs `visits`, `shown` and `engaged`, whose rows stay on the workers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.clock import Clock
from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import naming, open_rows, reading_of
from socialads_spark.learning.prepare.history import open_filled
from socialads_spark.network.edges import in_runs
from socialads_spark.network.user_ids import distinct_ids
from socialads_spark.progress import Progress
from socialads_spark.sources.columns.checks import (
    Checked,
    Faults,
    anonymous_warning,
    as_text,
    is_text,
)
from socialads_spark.sources.columns.schemas import ADS, ENGAGED, SHOWN, VISITS, TableSchema
from socialads_spark.sources.columns.spellings import topic_key
from socialads_spark.sources.parts import (
    FindDateOrders,
    Source,
    TablePart,
    collect,
    count_rows,
    gathered,
)
from socialads_spark.sources.times.local import in_zone
from socialads_spark.sources.times.parsing import DAY, DateOrder, read_times
from socialads_spark.sources.times.strays import Days, count_days, usual_span
from socialads_spark.sources.times.zones import zone_named
from socialads_spark.storage.staging import Staging

LOGS = {schema.name: schema for schema in (VISITS, SHOWN, ENGAGED)}
TASK_ROWS = 1 << 22
TIME = pa.timestamp("us", "UTC")
BUSY_DAY = 20  # rows; where a usual day has so many, one with none is a gap in the log


@dataclass(frozen=True)
class Log:
    parts: list[TablePart]  # user_id, time and, but for visits, the ad as item_id
    users: pa.ChunkedArray  # distinct
    ads: pa.ChunkedArray
    days: np.ndarray  # those that have rows, ascending, without the stray ones
    counts: np.ndarray  # of rows on each
    last: float  # the time of the latest row
    has_only_dates: bool
    is_typed: bool  # as in `Source`
    is_meant: bool
    about: dict[str, Any]

    def covers(self, days: np.ndarray) -> np.ndarray:
        """Say of each day whether the log would have its rows."""
        return np.isin(days, self.days) | (np.median(self.counts) < BUSY_DAY)

    def as_actions(self) -> Source:
        return Source(list(self.parts), {"time": TIME}, self.about)


def calendar_of(engine: Engine) -> Clock:
    """Return a clock that serves only to tell the days of --zone."""
    zone = engine.settings.zone
    return Clock(0.0, DAY, None, (zone and zone_named(zone)) or UTC)


def read_logs(engine: Engine, tables: Mapping[str, Any], progress: Progress) -> dict[str, Log]:
    """Read those of the three that are given, and raise one InputError with all that is wrong."""
    faults, logs = Faults(), {}
    for schema in (schema for name, schema in LOGS.items() if name in tables):
        names = ("ad_id", "user_id", "time")
        columns = tuple(replace(c, required=True) for c in schema.columns if c.name in names)
        with faults.gathering():
            source = open_filled(engine, TableSchema(schema.name, columns), tables, progress)
            logs[schema.name] = _read_log(engine, schema.name, source, progress)
    faults.raise_any()
    return logs


def read_topics(engine: Engine, ads: Any, progress: Progress) -> dict[str, str]:
    """Return the `topic_key` of each ad that has a topic. Past ads count whatever their status."""
    schema = TableSchema("ads", tuple(c for c in ADS.columns if c.name in ("ad_id", "topic")))
    with naming(schema.name):
        rows = collect(
            "ads", open_rows(engine, reading_of(engine, schema), ads, progress), Faults()
        )
    pairs = zip(rows.cells("ad_id"), rows.cells("topic"), strict=True)
    return {ad: topic_key(topic) for ad, topic in pairs if ad and topic}


def _read_log(engine: Engine, name: str, source: Source, progress: Progress) -> Log:
    orders, calendar, faults = set[DateOrder](), calendar_of(engine), Faults()
    if is_text(kind := source.types["time"]) or pa.types.is_dictionary(kind):
        orders = orders.union(*engine.run([FindDateOrders(part) for part in source.parts]))
    tasks = [
        _CheckRows(
            *(name, Source(run, source.types, {}), orders, calendar, engine.staging),
            result_bytes=8 * count_rows(run) + engine.unstaged_bytes(20 * count_rows(run)),
        )
        for run in in_runs(source.parts, TASK_ROWS)
    ]
    batches: list[_Batch] = []

    def users() -> Any:
        for outcomes, found in progress.track(engine.run(tasks), len(tasks)):
            faults.merge(found)
            batches.extend(batch._replace(users=distinct_ids([])) for batch in outcomes)
            yield from (batch.users for batch in outcomes)

    ids, rows = distinct_ids(users()), count_rows(source.parts)
    faults.raise_any()
    if anonymous := rows - sum(batch.part.rows for batch in batches):
        progress.warn(anonymous_warning(name, anonymous, rows))
    days, counts = map(np.concatenate, zip(*(batch.days for batch in batches), strict=True))
    days, places = np.unique(days.astype(np.float64), return_inverse=True)
    counts = np.bincount(places, counts)
    start, stop = usual_span([(days, counts)])
    is_usual = (days * DAY >= start) & (days * DAY < stop)
    if not is_usual.all():
        progress.warn(
            f"{name}: `time` is far from all others in {counts[~is_usual].sum():,.0f} of {rows:,} "
            f"rows, as on {np.datetime64(int(days[~is_usual][0]), 'D')}. Such rows are left out."
        )
    days, counts = days[is_usual], counts[is_usual]
    return Log(
        parts=[replace(batch.part, table=engine.share(batch.part.table)) for batch in batches],
        users=ids,
        ads=distinct_ids(batch.ads for batch in batches),
        days=days,
        counts=counts,
        last=min(max(batch.last for batch in batches), calendar.start_of(days[-1] + 1)),
        has_only_dates=all(batch.has_only_dates for batch in batches),
        is_typed=source.is_typed,
        is_meant=source.is_meant,
        about={"delta_version": None, **source.about, "rows": rows},
    )


class _Batch(NamedTuple):
    part: TablePart
    users: pa.ChunkedArray
    ads: pa.ChunkedArray
    days: Days
    last: float
    has_only_dates: bool


@dataclass(frozen=True)
class _CheckRows:
    name: str
    source: Source
    orders: set[DateOrder]
    calendar: Clock
    staging: Staging
    result_bytes: int

    def __call__(self) -> tuple[list[_Batch], Faults]:
        faults, batches = Faults(), []
        with faults.gathering():
            for table in gathered(self.source.batches()):
                rows = Checked(self.name, table, faults).without_anonymous(distinct_ids([]))
                if len(rows.rows) and (batch := self._staged(rows)):
                    batches.append(batch)
        return batches, faults

    def _staged(self, rows: Checked) -> _Batch | None:
        columns, ads, zone = (
            {"user_id": rows.user_ids("user_id")},
            distinct_ids([]),
            self.calendar.zone,
        )
        if "ad_id" in rows.rows.column_names:
            coded = pc.dictionary_encode(rows.text("ad_id")).combine_chunks()
            columns["item_id"], ads = coded, as_text(pa.chunked_array([coded.dictionary]))
        times = read_times(rows, "time", orders=self.orders)
        if rows.faults.found:
            return None
        has_only_dates = bool((times % DAY == 0).all())
        times = in_zone(rows.single("time"), times, zone)
        columns["time"] = pa.array(np.round(times * 1e6).astype(np.int64), TIME)
        part = TablePart(self.staging.put(pa.table(columns).combine_chunks()), 0, len(times))
        users, days = distinct_ids([columns["user_id"]]), self.calendar.days_of(times)
        return _Batch(part, users, ads, count_days(days * DAY), float(times.max()), has_only_dates)
