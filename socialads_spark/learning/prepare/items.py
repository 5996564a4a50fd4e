"""Sorting the actions into buckets of whole items, each in the order of time."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine, sized
from socialads_spark.errors import InputError
from socialads_spark.learning.arrays import as_array, pack
from socialads_spark.learning.logs import Log, looked_up, rows_within
from socialads_spark.learning.shuffle import Pieces, by_bucket, gather, partition
from socialads_spark.network.id_hashes import id_hashes
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.progress import Progress, counted, name_some
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.spellings import flag_near_misses, topic_key
from socialads_spark.sources.parts import TablePart, count_rows
from socialads_spark.storage.staging import StagedTable, Staging

MOST_TOPICS = 256
NO_TOPIC = MOST_TOPICS  # which sorts after all others
TIME_SAMPLE = 20_000


class Items(NamedTuple):
    """Each user's first action on each item of a bucket, by item and then by time."""

    starts: np.ndarray  # [items + 1]
    topic: np.ndarray  # [items]
    user: np.ndarray  # [actions]; -1 for one who is not in the graph
    time: np.ndarray  # [actions]


class Bucket(NamedTuple):
    items: StagedTable
    item_count: int
    actions: int
    outsiders: int  # actions by users who are not in the graph
    first: float
    last: float
    tick: float  # the least time between two actions on an item
    times: np.ndarray  # an even sample of the actions' times
    launches: np.ndarray  # and of the times of items' first actions


def task_count(rows: int) -> int:
    """Each task of one step reads a piece of each of the last, so the count grows as a root."""
    return max(round(math.sqrt(rows / 100_000)), math.ceil(rows / 4_000_000), 1)


def number_topics(names: set[str], progress: Progress) -> tuple[list[str], dict[str, int]]:
    """Return the topics in order, and the number of each of their spellings."""
    spellings = defaultdict(list)
    # The plainest comes first, and is kept: the key itself, or else the shortest.
    for name in sorted(names, key=lambda name: (name != topic_key(name), len(name), name)):
        spellings[topic_key(name)].append(name)
    if several := [each for each in spellings.values() if len(each) > 1]:
        progress.warn(
            f"actions: `topic` spells {counted(len(several), 'topic')} in several ways, such as "
            f"{name_some(several[0])}. Each was read as one topic."
        )
    topics = sorted(each[0] for each in spellings.values())
    if len(topics) > MOST_TOPICS:
        raise InputError(
            f"actions: `topic` has {len(topics):,} values, such as {name_some(topics, 3)}, "
            f"and the limit is {MOST_TOPICS}. Group them, or leave the column out."
        )
    if all(topic.isdecimal() for topic in topics):
        topics.sort(key=int)
    return topics, {name: topics.index(each[0]) for each in spellings.values() for name in each}


def sort_actions(
    engine: Engine, log: Log, ids: StagedTable, topics: Mapping[str, int], progress: Progress
) -> list[Bucket]:
    rows, staging, faults = count_rows(log.parts), engine.staging, Faults()
    count, size = task_count(rows), engine.unstaged_bytes(28 * rows // len(log.parts))
    by_item = partial(_by_item, log.span, ids, topics, count, staging)
    tasks = [sized(partial(by_item, part), size) for part in log.parts]
    partitions, found = zip(*progress.track(engine.run(tasks), len(tasks)), strict=True)
    for of_part in found:
        faults.merge(of_part)
    faults.raise_any()
    sample, size = TIME_SAMPLE // count + 1, engine.unstaged_bytes(16 * rows // count)
    filled = filter(count_rows, by_bucket(engine, partitions))
    sorts = [sized(partial(_sort, pieces, sample, staging), size) for pieces in filled]
    buckets = progress.track(engine.run(sorts), len(sorts))
    return [bucket._replace(items=engine.share(bucket.items)) for bucket in buckets]


def _by_item(
    span: tuple[float, float],
    ids: StagedTable,
    topics: Mapping[str, int],
    buckets: int,
    staging: Staging,
    part: TablePart,
) -> tuple[Pieces, Faults]:
    """Partition actions. Items become hashes, and users who are not in the graph negative ones."""
    rows, index, faults = rows_within(part, span), UserIndex(ids.load()["id"]), Faults()
    user = index.find(rows["user_id"]).astype(np.int64)
    strangers = rows["user_id"].filter(user < 0)
    flag_near_misses(Checked("actions", rows, faults), "user_id", strangers, index.ids)
    user[user < 0] = -1 - id_hashes(strangers)

    def numbered(names: pa.ChunkedArray) -> np.ndarray:
        return np.array([topics.get(name, NO_TOPIC) for name in names.to_pylist()], np.int16)

    item, topic = looked_up(rows["item_id"], id_hashes), np.full(len(user), NO_TOPIC, np.int16)
    if "topic" in rows.column_names:
        topic = looked_up(rows["topic"], numbered)
    table = pa.table({"item": item, "user": user, "time": rows["time"], "topic": topic})
    return partition(staging, table, item % buckets, buckets), faults


def _sort(pieces: Pieces, sample: int, staging: Staging) -> Bucket:
    rows = gather(pieces).combine_chunks()
    rows = rows.sort_by([(name, "ascending") for name in ("item", "user", "time", "topic")])
    rows = rows.filter(_is_new(rows["item"]) | _is_new(rows["user"]))
    rows = rows.sort_by([("item", "ascending"), ("time", "ascending")])
    is_first, time, topic = _is_new(rows["item"]), as_array(rows["time"]), as_array(rows["topic"])
    starts = np.append(np.flatnonzero(is_first), len(rows))
    # An item has the topic of its earliest action that names one.
    naming = np.where(topic == NO_TOPIC, len(rows), np.arange(len(rows)))
    topic = np.append(topic, np.int16(NO_TOPIC))[np.minimum.reduceat(naming, starts[:-1])]
    user = np.maximum(as_array(rows["user"]), -1).astype(np.int32)
    gaps = np.diff(time)[~is_first[1:]]
    return Bucket(
        staging.put(pack(Items(starts, topic, user, time))),
        item_count=len(topic),
        actions=len(rows),
        outsiders=int((user < 0).sum()),
        first=float(time.min()),
        last=float(time.max()),
        tick=float(gaps[gaps > 0].min(initial=np.inf)),
        times=_even_sample(time, sample),
        launches=_even_sample(time[is_first], sample),
    )


def _is_new(column: pa.ChunkedArray) -> np.ndarray:
    values = as_array(column)
    return np.append(True, values[1:] != values[:-1])


def _even_sample(values: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(values))
    return np.sort(values)[(2 * np.arange(count) + 1) * len(values) // (2 * count)]
