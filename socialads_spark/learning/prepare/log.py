"""The tasks that check the log, and deal it into buckets of whole items in the order of time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.learning.arrays import as_array, pack, starts_of
from socialads_spark.network.id_hashes import id_hashes
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.progress import Progress, counted, name_some
from socialads_spark.sources.columns.checks import Checked, Faults, anonymous_warning, as_text
from socialads_spark.sources.columns.spellings import (
    flag_near_misses,
    long_integers,
    rounded_among,
    rounding_fault,
    topic_key,
)
from socialads_spark.sources.parts import Part, Source, count_rows
from socialads_spark.sources.times.parsing import DAY, DateOrder, read_times
from socialads_spark.sources.times.strays import Days, count_days, stray_warning, usual_span
from socialads_spark.storage.staging import StagedTable, Staging

NO_TOPIC = -1
_LONG_ITEMS = 10_000  # the lowest of a part's long ids: enough for rounded ones to show


class Dealt(NamedTuple):
    rows: StagedTable  # item, user, time, topic; in the order of their buckets
    starts: np.ndarray  # [buckets + 1]
    topics: list[str]
    faults: Faults
    days: Days
    extremes: list[tuple[float, str]]  # the earliest and the latest time, each with its row
    long_items: np.ndarray


@dataclass(frozen=True)
class DealActions:
    """Check some actions. Items become hashes, and users who are not in the graph negative ones."""

    part: Part
    ids: StagedTable
    orders: set[DateOrder]
    buckets: int
    staging: Staging
    result_bytes: int

    def __call__(self) -> Dealt:
        index, faults = UserIndex(self.ids.load()["id"]), Faults()
        rows = Checked("actions", pa.concat_tables(self.part.batches()), faults)
        rows = rows.without_anonymous(index.ids)
        ids = rows.user_ids("user_id")
        coded = pc.dictionary_encode(_item_names(rows), null_encoding="encode").combine_chunks()
        items = pa.chunked_array([coded.dictionary])  # each once, as an item has many rows
        time = read_times(rows, "time", orders=self.orders)
        user = index.find(ids).astype(np.int64)
        strangers = ids.filter(pa.array(user < 0))
        flag_near_misses(rows, "user_id", strangers, index.ids)
        user[user < 0] = -1 - id_hashes(strangers)
        item, topic = id_hashes(items)[coded.indices.to_numpy()], _topics(rows)
        topics = topic.dictionary.to_pylist()
        bucket = (item % self.buckets).astype(np.uint16)
        table = pa.table({"item": item, "user": user, "time": time, "topic": topic})
        staged = self.staging.put(table.take(np.argsort(bucket, kind="stable")))
        starts = starts_of(np.bincount(bucket, minlength=self.buckets))
        ends = (int(time.argmin()), int(time.argmax())) if len(time) else ()
        return Dealt(
            *(staged, starts, topics, faults, count_days(time)),
            extremes=[(time[at], rows.row_text(at)) for at in ends],
            long_items=long_integers(items)[:_LONG_ITEMS],
        )


class Reviewed(NamedTuple):
    """What can be told only from all parts of the log together."""

    topics: dict[str, str]  # each spelling -> the one that is kept
    span: tuple[float, float]  # times outside it are stray
    left_out: int  # rows with no user, or with a stray time


def review(actions: Source, dealt: Sequence[Dealt], progress: Progress) -> Reviewed:
    faults, rows = Faults(), count_rows(actions.parts)
    items = np.unique(np.concatenate([part.long_items for part in dealt]))
    if not actions.is_meant and (twins := rounded_among(items)):
        faults.add(*rounding_fault("actions", "item_id", twins))
    faults.raise_any()
    if anonymous := rows - sum(int(part.starts[-1]) for part in dealt):
        progress.warn(anonymous_warning("actions", anonymous, rows))
    start, stop = usual_span([part.days for part in dealt])
    strays = sum(
        int(counts[(days * DAY < start) | (days * DAY >= stop)].sum())
        for days, counts in (part.days for part in dealt)
    )
    if strays:
        extremes = [extreme for part in dealt for extreme in part.extremes]
        examples = [each for each in (min(extremes), max(extremes)) if not start <= each[0] < stop]
        progress.warn(stray_warning("actions", strays, examples, "Such rows are left out."))
    topics = _joined_topics({topic for part in dealt for topic in part.topics}, progress)
    return Reviewed(topics, (start, stop), anonymous + strays)


def _joined_topics(names: set[str], progress: Progress) -> dict[str, str]:
    spellings = defaultdict(list)
    # The plainest comes first, and is kept: the key itself, or else the shortest.
    for name in sorted(names, key=lambda name: (name != topic_key(name), len(name), name)):
        spellings[topic_key(name)].append(name)
    if several := [each for each in spellings.values() if len(each) > 1]:
        progress.warn(
            f"actions: `topic` spells {counted(len(several), 'topic')} in several ways, such as "
            f"{name_some(several[0])}. Each was read as one topic."
        )
    return {name: each[0] for each in spellings.values() for name in each}


class Items(NamedTuple):
    """Each user's first action on each item of a bucket, by item and then by time."""

    starts: np.ndarray  # [items + 1]
    topic: np.ndarray  # [items]
    user: np.ndarray  # [actions]; -1 for one who is not in the graph
    time: np.ndarray  # [actions]


class Sorted(NamedTuple):
    items: StagedTable
    item_count: int
    actions: int
    outsiders: int  # actions by users who are not in the graph
    first: float
    last: float
    tick: float  # the least time between two actions on an item
    times: np.ndarray  # an even sample of the actions' times
    launches: np.ndarray  # and of the times of items' first actions


@dataclass(frozen=True)
class SortItems:
    pieces: Sequence[tuple[StagedTable, int, int]]  # a table, and the bucket's rows in it
    topics: Mapping[str, int]  # the number of each spelling
    span: tuple[float, float]  # of the times to keep
    sample: int
    staging: Staging
    result_bytes: int

    def __call__(self) -> Sorted | None:
        rows = pa.concat_tables(table.load()[start:stop] for table, start, stop in self.pieces)
        if np.isfinite(self.span).any():
            time = as_array(rows["time"])
            rows = rows.filter((time >= self.span[0]) & (time < self.span[1]))
        if not len(rows):
            return None
        codes = pa.chunked_array(map(self._numbered, rows["topic"].chunks), pa.int32())
        rows = rows.drop_columns("topic").append_column("topic", codes).combine_chunks()
        rows = rows.sort_by([(name, "ascending") for name in ("item", "user", "time", "topic")])
        rows = rows.filter(_is_new(as_array(rows["item"])) | _is_new(as_array(rows["user"])))
        rows = rows.sort_by([("item", "ascending"), ("time", "ascending")])
        is_first, time = _is_new(as_array(rows["item"])), as_array(rows["time"])
        starts = np.append(np.flatnonzero(is_first), len(rows))
        # An item has the topic of its earliest action that names one.
        topic = rows["topic"].fill_null(NO_TOPIC).to_numpy()
        named = np.append(np.flatnonzero(topic != NO_TOPIC), len(rows))
        earliest = named[np.searchsorted(named, starts[:-1])]
        topic = np.where(earliest < starts[1:], topic[earliest.clip(max=len(rows) - 1)], NO_TOPIC)
        user = np.maximum(as_array(rows["user"]), -1).astype(np.int32)
        gaps = np.diff(time)[~is_first[1:]]
        return Sorted(
            self.staging.put(pack(Items(starts, topic.astype(np.int16), user, time))),
            len(starts) - 1,
            len(rows),
            int((user < 0).sum()),
            float(time.min()),
            float(time.max()),
            float(gaps[gaps > 0].min(initial=np.inf)),
            _even_sample(time, self.sample),
            _even_sample(time[is_first], self.sample),
        )

    def _numbered(self, topic: pa.DictionaryArray) -> pa.Array:
        numbers = [self.topics[name] for name in topic.dictionary.to_pylist()]
        return pa.array(numbers, pa.int32()).take(topic.indices)


def _is_new(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])


def _even_sample(values: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(values))
    return np.sort(values)[(2 * np.arange(count) + 1) * len(values) // (2 * count)]


def _item_names(rows: Checked) -> pa.ChunkedArray:
    kind = rows.rows["item_id"].type
    # As with users, integers stay integers, and floats so large that they would merge are refused.
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return rows.user_ids("item_id")
    return rows.text("item_id")


def _topics(rows: Checked) -> pa.DictionaryArray:
    """Return each row's topic as a code, as names would weigh on every later step."""
    if "topic" not in rows.rows.column_names:
        return pa.nulls(len(rows.rows), pa.dictionary(pa.int32(), pa.large_string()))
    written = pc.dictionary_encode(as_text(rows.single("topic"))).combine_chunks()
    names = pc.utf8_trim_whitespace(written.dictionary)
    names = pc.dictionary_encode(pc.if_else(pc.equal(names, ""), None, names))
    return names.take(written.indices)
