"""From the two input tables to a history: the graph on the driver, and the log on the workers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.engines.inputs import open_input
from socialads_spark.errors import InputError
from socialads_spark.learning.arrays import as_array, pack, starts_of
from socialads_spark.learning.lags import Clock, lag_bounds
from socialads_spark.learning.prepare.log import (
    DealActions,
    Sorted,
    SortItems,
    review,
)
from socialads_spark.learning.prepare.network import IndexEdges, ListUsers, Network, build_network
from socialads_spark.learning.prepare.shards import GatherShard, PairActions
from socialads_spark.learning.prepare.signs import Signs, add_signs
from socialads_spark.network.user_ids import distinct_ids, graph_users
from socialads_spark.progress import Progress, name_some
from socialads_spark.sources.columns.checks import Faults, is_text
from socialads_spark.sources.columns.schemas import TableSchema
from socialads_spark.sources.parts import FindDateOrders, Source, count_rows
from socialads_spark.storage.staging import InMemoryTable, StagedTable

MOST_USERS, MOST_EDGES, MOST_TOPICS = 2_000_000_000, 4_000_000_000, 256
TIME_SAMPLE = 20_000
MOST_CASCADES = 8_000  # whose reach is simulated
TESTED_SHARE = 0.2  # of the actions: the latest, on which the back-test is scored
LONGEST_WINDOW = 0.25  # of the log's length, for a window that is not given


@dataclass(frozen=True)
class ShardPlace:
    table: StagedTable
    users: slice
    edges: slice
    sources: int
    items: int

    @property
    def size(self) -> int:
        return int(self.users.stop - self.users.start)


@dataclass
class History:
    log: str  # the name of the table that serves as the actions
    ids: pa.ChunkedArray
    network: Network
    staged_network: StagedTable
    clock: Clock
    last_bin: int  # of the window if one is given, else of the longest that may be found
    first: float
    last: float
    topics: list[str]
    shards: list[ShardPlace]
    cascades: list[StagedTable]
    signs: Signs
    actions: np.ndarray  # [users]
    free_share: np.ndarray  # [users]: of all actions, those on items that the user had yet to meet
    inputs: dict[str, dict[str, Any]]


def read_history(
    engine: Engine, edges: Source, actions: Source, name: str, progress: Progress
) -> History:
    with progress.stage("read"):
        faults = Faults()
        ids = _list_users(engine, edges, faults)
        staged_ids = engine.share(InMemoryTable(pa.table({"id": ids})))
        buckets, topics, left_out = _sort_log(engine, actions, staged_ids, faults, progress)
        network = _build(engine, edges, staged_ids, len(ids))
    inputs: dict[str, dict[str, Any]] = {
        role: {"delta_version": None, **source.about, "rows": count_rows(source.parts)}
        for role, source in (("edges", edges), ("actions", actions))
    }
    count, outsiders = sum(b.actions for b in buckets), sum(b.outsiders for b in buckets)
    repeated = inputs["actions"]["rows"] - left_out - count
    inputs["actions"] |= {"repeated": repeated, "outside": outsiders}
    if outsiders == count:
        raise InputError(
            f"{name}: no `user_id` is a user of the edges, whose ids look like "
            f"{name_some(ids[:3].to_pylist())}. Give both tables the same ids."
        )
    first, last = min(b.first for b in buckets), max(b.last for b in buckets)
    clock, last_bin = _clock(buckets, first, last, engine.settings.window)
    with progress.stage("pair"):
        staged = engine.share(InMemoryTable(pack(network)))
        shards, cascades, signs, counts, later = _pair_log(
            engine, network, staged, buckets, clock, last_bin, progress
        )
    free_share = 1 - later / count
    return History(
        *(name, ids, network, staged, clock, last_bin, first, last, topics),
        *(shards, cascades, signs, counts, free_share, inputs),
    )


def open_filled(
    engine: Engine, schema: TableSchema, tables: Mapping[str, Any], progress: Progress
) -> Source:
    """Open a table for the workers, and refuse one that has no rows."""
    source = open_input(engine, schema, tables[schema.name], progress)
    if not (parts := engine.share_parts([part for part in source.parts if part.rows])):
        cause = "--where keeps no row" if "where" in source.about else "the table is empty"
        raise InputError(f"{schema.name}: {cause}. Check its source.")
    for warning in source.warnings:
        progress.warn(warning)
    return replace(source, parts=parts)


def _list_users(engine: Engine, edges: Source, faults: Faults) -> pa.ChunkedArray:
    def id_columns() -> Any:
        for ids, found in engine.run([ListUsers(part, 8 * part.rows) for part in edges.parts]):
            faults.merge(found)
            yield ids

    return graph_users(distinct_ids(id_columns()), edges, faults)


def _build(engine: Engine, edges: Source, ids: StagedTable, users: int) -> Network:
    direction = "both" if edges.symmetric else engine.settings.direction
    count = count_rows(edges.parts) * (2 if direction == "both" else 1)
    if users > MOST_USERS or count > MOST_EDGES:
        raise InputError(
            f"edges: there are {users:,} users and {count:,} edges, and the limits are "
            f"{MOST_USERS:,} and {MOST_EDGES:,}. Split the graph, by country for instance."
        )
    tasks = [
        IndexEdges(part, ids, direction, engine.staging, engine.unstaged_bytes(16 * part.rows))
        for part in edges.parts
    ]
    keys = np.concatenate([as_array(keys.load()["key"]) for keys in engine.run(tasks)])
    if not len(keys):
        raise InputError("edges: every row has the same `src` and `dst`. Check the columns.")
    return build_network(keys, users)


def _task_count(rows: int) -> int:
    """Each task of one step reads a piece of each of the last, so the count grows as a root.

    It follows the data alone: sums are then made in the same order on every engine.
    """
    return max(round(math.sqrt(rows / 100_000)), math.ceil(rows / 4_000_000), 1)


def _sort_log(
    engine: Engine, actions: Source, ids: StagedTable, faults: Faults, progress: Progress
) -> tuple[list[Sorted], list[str], int]:
    """Raises the faults of both tables."""
    parts, staging, rows = actions.parts, engine.staging, count_rows(actions.parts)
    kind, orders = actions.types["time"], set()
    if is_text(kind) or pa.types.is_dictionary(kind):
        orders = set().union(*engine.run([FindDateOrders(part) for part in parts]))
    count, dealt = _task_count(rows), []
    deals = [
        DealActions(part, ids, orders, count, staging, engine.unstaged_bytes(40 * part.rows))
        for part in parts
    ]
    with faults.gathering():
        for outcome in progress.track(engine.run(deals), len(deals)):
            faults.merge(outcome.faults)
            dealt.append(outcome._replace(rows=engine.share(outcome.rows)))
    faults.raise_any()
    spellings, span, left_out = review(actions, dealt, progress)
    topics = _in_order(set(spellings.values()))
    numbers = {spelling: topics.index(topic) for spelling, topic in spellings.items()}
    sample, size = TIME_SAMPLE // count + 1, engine.unstaged_bytes(16 * rows // count)
    buckets = [[(d.rows, d.starts[b], d.starts[b + 1]) for d in dealt] for b in range(count)]
    sorts = [
        SortItems(pieces, numbers, span, sample, staging, size)
        for pieces in buckets
        if any(stop > start for _, start, stop in pieces)
    ]
    outcomes = filter(None, progress.track(engine.run(sorts), len(sorts)))
    return [b._replace(items=engine.share(b.items)) for b in outcomes], topics, left_out


def _in_order(topics: set[str]) -> list[str]:
    if len(topics) > MOST_TOPICS:
        raise InputError(
            f"actions: `topic` has {len(topics):,} values, such as {name_some(sorted(topics), 3)}, "
            f"and the limit is {MOST_TOPICS}. Group them, or leave the column out."
        )
    are_numbers = all(topic.isdecimal() for topic in topics)
    return sorted(topics, key=lambda topic: (int(topic) if are_numbers else 0, topic))


def _clock(
    buckets: list[Sorted], first: float, last: float, window: float | None
) -> tuple[Clock, int]:
    """Make the log's clock, and find the bin of the window or of the longest that may be found."""

    def merged(samples: list[np.ndarray], sizes: list[int]) -> np.ndarray:
        """One even sample from those of buckets that differ in size."""
        values = np.concatenate(samples)
        weights = np.concatenate(
            [
                np.full(len(sample), size / len(sample))
                for sample, size in zip(samples, sizes, strict=True)
            ]
        )
        order = np.argsort(values, kind="stable")
        marks = (np.arange(len(values)) + 0.5) * sum(sizes) / len(values)
        return values[order][np.searchsorted(weights[order].cumsum(), marks)]

    actions, items = [b.actions for b in buckets], [b.item_count for b in buckets]
    times = merged([b.times for b in buckets], actions)
    launches = merged([b.launches for b in buckets], items)
    span = last - first
    tick = min(min(b.tick for b in buckets), max(span, 1.0))
    length = 2 * (last - float(times[(len(times) - 1) // 2]))
    # Rounded down to a step of the ladder, it could shrink to a third for one lost row.
    longest = window or tick * max(LONGEST_WINDOW * min(span, length) // tick, 1)
    bounds = lag_bounds(tick, span, longest)
    clock = Clock(bounds, tick, length, times, launches, sum(actions), sum(items))
    return clock, int(np.searchsorted(bounds, longest))


def _pair_log(
    engine: Engine,
    network: Network,
    staged: StagedTable,
    buckets: list[Sorted],
    clock: Clock,
    last_bin: int,
    progress: Progress,
) -> tuple[list[ShardPlace], list[StagedTable], Signs, np.ndarray, np.ndarray]:
    work = network.friend_starts + np.arange(network.users + 1)
    count = _task_count(len(network.src) + clock.actions)
    cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
    row_bytes = 72 + 4 * len(clock.bounds)
    first_items = starts_of(np.array([bucket.item_count for bucket in buckets]))[:-1].tolist()
    tasks = [
        PairActions(
            *(bucket.items, first_item, staged, clock.bounds, last_bin, cuts),
            cascades_after=clock.quantile(1 - TESTED_SHARE),
            most_cascades=MOST_CASCADES // len(buckets) + 1,
            staging=engine.staging,
            result_bytes=engine.unstaged_bytes(row_bytes * bucket.actions),
        )
        for bucket, first_item in zip(buckets, first_items, strict=True)
    ]
    paired = [
        part._replace(actions=engine.share(part.actions), cascades=engine.share(part.cascades))
        for part in progress.track(engine.run(tasks), len(tasks))
    ]
    size = engine.unstaged_bytes((row_bytes * clock.actions + 8 * len(network.src)) // count)
    gathers = [
        GatherShard(
            [(part.actions, part.shard_starts[k], part.shard_starts[k + 1]) for part in paired],
            *(staged, slice(start, stop), engine.staging, size + 16 * (stop - start)),
        )
        for k, (start, stop) in enumerate(pairwise(cuts.tolist()))
    ]
    shards, actions, later = [], [], []
    for task, gathered in zip(
        gathers, progress.track(engine.run(gathers), len(gathers)), strict=True
    ):
        edges = slice(*network.friend_starts[[task.users.start, task.users.stop]].tolist())
        shards.append(
            ShardPlace(
                engine.share(gathered.shard), task.users, edges, gathered.sources, gathered.items
            )
        )
        actions.append(gathered.actions)
        later.append(gathered.later)
    signs, cascades = add_signs([part.signs for part in paired]), [part.cascades for part in paired]
    return shards, cascades, signs, np.concatenate(actions), np.concatenate(later)
