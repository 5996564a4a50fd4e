"""The tasks that regroup the log from buckets of items into shards of receivers.

A shard has a range of users with their edges and actions: all that a round of fitting reads.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.diffusion.layout import sort_into_bins
from socialads_spark.learning.arrays import as_array, as_rows, pack, starts_of, unpack
from socialads_spark.learning.lags import NO_BIN, TESTED_SHARE, Timeline
from socialads_spark.learning.prepare.items import Items
from socialads_spark.learning.prepare.network import Network
from socialads_spark.learning.prepare.pairs import count_crowds, find_pairs, order_actions
from socialads_spark.learning.prepare.signs import Signs, count_signs
from socialads_spark.learning.shuffle import Pieces, gather, partition
from socialads_spark.storage.staging import StagedTable, Staging

MOST_CASCADES = 8_000  # whose reach is simulated


class Cascades(NamedTuple):
    """Some of the latest items, to compare their reach with a simulation's."""

    starts: np.ndarray  # [items + 1]
    user: np.ndarray  # [actions]
    time: np.ndarray  # [actions]
    nearest: np.ndarray  # [actions]: the bin of the latest friend to act before, or NO_BIN


class Shard(NamedTuple):
    """Receivers, edges, sources and items are numbered from 0 within the shard."""

    edge_starts: np.ndarray  # [receivers + 1]
    source: np.ndarray  # [edges], into `sources`
    mutual: np.ndarray  # [edges]
    sources: np.ndarray  # the users at the other end of the edges
    items: np.ndarray  # those that the receivers acted on
    receiver: np.ndarray  # [actions]
    item: np.ndarray  # [actions], into `items`
    time: np.ndarray  # [actions]
    topic: np.ndarray  # [actions]
    age: np.ndarray  # [actions]: the bin of the time since the item's first action
    crowd: np.ndarray  # [actions, bins]
    pair_starts: np.ndarray  # [actions + 1]
    edge: np.ndarray  # [pairs]
    friend_time: np.ndarray  # [pairs]
    bin: np.ndarray  # [pairs]


class StagedShard(NamedTuple):
    table: StagedTable
    users: slice  # among the network's
    edges: slice
    receivers: int
    sources: int
    items: int


def pair_actions(
    staged_network: StagedTable,
    timeline: Timeline,
    cuts: np.ndarray,
    buckets: int,
    staging: Staging,
    staged_items: StagedTable,
    first_item: int,
) -> tuple[Pieces, StagedTable, Signs]:
    """Partition one bucket's actions with their pairs, for shards whose users begin at `cuts`.

    Its items are numbered from `first_item`. Its cascades and its signs are returned too.
    """
    items, network = unpack(Items, staged_items), unpack(Network, staged_network)
    pairs, time, sizes = find_pairs(items, network), items.time, np.diff(items.starts)
    place, first = order_actions(items, network, pairs), np.repeat(items.starts[:-1], sizes)
    is_after, bounds = place[pairs.friend] < place[pairs.action], timeline.bounds
    bins = _bins(bounds, time[pairs.action] - time[pairs.friend], is_after)
    nearest = np.full(len(time), NO_BIN, np.uint8)
    np.minimum.at(nearest, pairs.action, bins)
    kept = (bins <= timeline.last_bin) | ~is_after  # a later response is a plain failure
    starts = starts_of(np.bincount(pairs.action[kept], minlength=len(time)))
    lists = {"edge": pairs.edge, "friend_time": time[pairs.friend], "bin": bins}
    columns = {
        "user": items.user,
        "item": np.repeat(first_item + np.arange(len(sizes)), sizes),
        "time": time,
        "topic": np.repeat(items.topic, sizes),
        "age": _bins(bounds, time - time[first], place > first),
        "later": (np.repeat(items.starts[1:], sizes) - place - 1).astype(np.float32),
        "crowd": as_rows(count_crowds(items.starts, time, bounds)),
        **{name: pa.LargeListArray.from_arrays(starts, v[kept]) for name, v in lists.items()},
    }
    shard = np.searchsorted(cuts, items.user, "right") - 1
    return (
        partition(staging, pa.table(columns), shard, len(cuts) - 1),
        staging.put(pack(_cascades(items, nearest, timeline, MOST_CASCADES // buckets + 1))),
        count_signs(items, pairs, network.mutual[pairs.edge] > 0, bounds),
    )


def _bins(bounds: np.ndarray, lags: np.ndarray, is_after: np.ndarray) -> np.ndarray:
    return np.where(is_after, np.searchsorted(bounds[:-1], lags), NO_BIN).astype(np.uint8)


def _cascades(items: Items, nearest: np.ndarray, timeline: Timeline, most: int) -> Cascades:
    """Items are in the order of their hashes, so the first few are a fair sample."""
    is_late = items.time[items.starts[:-1]] > timeline.quantile(1 - TESTED_SHARE)
    is_chosen = is_late & (is_late.cumsum() <= most)
    rows = np.repeat(is_chosen, np.diff(items.starts)) & (items.user >= 0)
    starts = starts_of(rows)[np.append(items.starts[:-1][is_chosen], len(rows))]
    return Cascades(starts, items.user[rows], items.time[rows], nearest[rows])


def gather_shard(
    pieces: Pieces, staged_network: StagedTable, users: slice, staging: Staging
) -> tuple[StagedShard, np.ndarray, np.ndarray]:
    """Return a shard, each receiver's actions, and the others' later actions on the same items."""
    network, rows, count = unpack(Network, staged_network), gather(pieces), users.stop - users.start
    order, action_starts = sort_into_bins(as_array(rows["user"]) - users.start, count)
    rows = rows.take(order)
    edge_starts = network.friend_starts[users.start : users.stop + 1]
    edges = slice(int(edge_starts[0]), int(edge_starts[-1]))
    is_source = np.zeros(network.users, np.bool_)
    is_source[network.src[edges]] = True
    items, item = np.unique(as_array(rows["item"]), return_inverse=True)
    shard = Shard(
        edge_starts=edge_starts - edges.start,
        source=(is_source.cumsum(dtype=np.uint32) - is_source)[network.src[edges]],
        mutual=network.mutual[edges],
        sources=np.flatnonzero(is_source).astype(np.int32),
        items=items,
        receiver=(as_array(rows["user"]) - users.start).astype(np.uint32),
        item=item.astype(np.uint32),
        pair_starts=starts_of(as_array(pc.list_value_length(rows["edge"]))),
        edge=(as_array(pc.list_flatten(rows["edge"])) - edges.start).astype(np.uint32),
        **{name: as_array(rows[name]) for name in ("time", "topic", "age", "crowd")},
        **{name: as_array(pc.list_flatten(rows[name])) for name in ("friend_time", "bin")},
    )
    table, later = staging.put(pack(shard)), as_array(rows["later"])
    staged = StagedShard(table, users, edges, count, len(shard.sources), len(items))
    return staged, np.diff(action_starts), np.bincount(shard.receiver, later, count)
