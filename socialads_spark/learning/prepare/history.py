"""From the graph and a log of actions to a history, whose rows stay on the workers."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from socialads_spark.engines.base import Engine, sized
from socialads_spark.errors import InputError
from socialads_spark.learning.lags import LADDER, Delay, Timeline
from socialads_spark.learning.logs import Log
from socialads_spark.learning.prepare.items import Bucket, number_topics, sort_actions, task_count
from socialads_spark.learning.prepare.network import Graph, Network
from socialads_spark.learning.prepare.shards import StagedShard, gather_shard, pair_actions
from socialads_spark.learning.prepare.signs import Signs
from socialads_spark.learning.shuffle import by_bucket
from socialads_spark.progress import Progress, name_some
from socialads_spark.storage.staging import StagedTable

LONGEST_WINDOW = 0.25  # of the log's length, for a window that is not given


@dataclass
class History:
    log: str  # the name of the table that serves as the actions
    graph: Graph
    timeline: Timeline
    topics: list[str]
    shards: list[StagedShard]
    cascades: list[StagedTable]
    signs: Signs
    actions: np.ndarray  # [users]
    free_share: np.ndarray  # [users]: of all actions, those on items that the user had yet to meet
    inputs: dict[str, dict[str, Any]]

    @property
    def network(self) -> Network:
        return self.graph.network

    def delay_of_pairs(self, last_bin: int) -> Delay:
        """The delay between friends' actions, whatever their cause."""
        responses = np.diff(self.signs.followed, prepend=0)
        return self.timeline.delay(responses, self.timeline.last, last_bin)


def read_history(engine: Engine, graph: Graph, log: Log, progress: Progress) -> History:
    with progress.stage("read"):
        topics, numbers = number_topics(log.topics, progress)
        buckets = sort_actions(engine, log, graph.staged_ids, numbers, progress)
    timeline = _timeline(buckets, engine.settings.window)
    if (outsiders := sum(bucket.outsiders for bucket in buckets)) == timeline.actions:
        raise InputError(
            f"{log.name}: no `user_id` is a user of the edges, whose ids look like "
            f"{name_some(graph.ids[:3].to_pylist())}. Give both tables the same ids."
        )
    left_out = {"repeated": int(log.counts.sum()) - timeline.actions, "outside": outsiders}
    inputs = {"edges": graph.about, "actions": log.source.about | left_out}
    with progress.stage("pair"):
        paired = _pair(engine, graph, buckets, timeline, progress)
    return History(log.name, graph, timeline, topics, *paired, inputs)


def _timeline(buckets: list[Bucket], window: float | None) -> Timeline:
    actions, items = [b.actions for b in buckets], [b.item_count for b in buckets]
    times = _merged([b.times for b in buckets], actions)
    launches = _merged([b.launches for b in buckets], items)
    first, last = min(b.first for b in buckets), max(b.last for b in buckets)
    span, length = last - first, 2 * (last - float(times[(len(times) - 1) // 2]))
    tick = min(min(b.tick for b in buckets), max(span, 1.0))
    # The window gets a bin of its own: rounded to a step, it could shrink a lot for one lost row.
    window = window or tick * max(LONGEST_WINDOW * min(span, length) // tick, 1)
    steps = [step for step in LADDER if tick <= step < span]
    bounds = np.unique(np.array([0, *steps, max(span, tick), window], np.float64))
    last_bin = int(np.searchsorted(bounds, window))
    return Timeline(
        bounds, tick, last_bin, first, last, length, times, launches, sum(actions), sum(items)
    )


def _merged(samples: list[np.ndarray], sizes: list[int]) -> np.ndarray:
    """Make one even sample from those of buckets that differ in size."""
    values, lengths = np.concatenate(samples), [len(sample) for sample in samples]
    weights, order = np.repeat(np.divide(sizes, lengths), lengths), values.argsort(kind="stable")
    marks = (np.arange(len(values)) + 0.5) * sum(sizes) / len(values)
    return values[order][np.searchsorted(weights[order].cumsum(), marks)]


def _pair(
    engine: Engine, graph: Graph, buckets: list[Bucket], timeline: Timeline, progress: Progress
) -> tuple[list[StagedShard], list[StagedTable], Signs, np.ndarray, np.ndarray]:
    """Find the friends who share each item, and regroup those pairs into shards of receivers."""
    network, staged, staging = graph.network, graph.staged_network, engine.staging
    work = network.friend_starts + np.arange(network.users + 1)
    count = task_count(len(network.src) + timeline.actions)
    cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
    pair = partial(pair_actions, staged, timeline, cuts, len(buckets), staging)
    row_bytes, first_item, tasks = 72 + 4 * len(timeline.bounds), 0, []
    for bucket in buckets:
        size = engine.unstaged_bytes(row_bytes * bucket.actions)
        tasks.append(sized(partial(pair, bucket.items, first_item), size))
        first_item += bucket.item_count
    pairs, cascades, signs = zip(*progress.track(engine.run(tasks), len(tasks)), strict=True)

    size = engine.unstaged_bytes((row_bytes * timeline.actions + 8 * len(network.src)) // count)
    gathers = [
        sized(partial(gather_shard, pieces, staged, slice(a, b), staging), size + 16 * (b - a))
        for pieces, (a, b) in zip(by_bucket(engine, pairs), pairwise(cuts.tolist()), strict=True)
    ]
    shards, actions, later = zip(*progress.track(engine.run(gathers), len(gathers)), strict=True)
    return (
        [shard._replace(table=engine.share(shard.table)) for shard in shards],
        list(map(engine.share, cascades)),
        Signs._make(map(sum, zip(*signs, strict=True))),
        np.concatenate(actions),
        1 - np.concatenate(later) / timeline.actions,
    )
