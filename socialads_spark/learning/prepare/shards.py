"""The tasks that regroup the log from buckets of items into shards of receivers.

A shard has a range of users with their edges and actions: all that a round of fitting reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.learning.arrays import as_array, as_rows, pack, starts_of, unpack
from socialads_spark.learning.lags import NO_BIN
from socialads_spark.learning.prepare.log import Items
from socialads_spark.learning.prepare.network import Network
from socialads_spark.learning.prepare.pairs import count_crowds, find_pairs, order_actions
from socialads_spark.learning.prepare.signs import Signs, count_signs
from socialads_spark.storage.staging import StagedTable, Staging


class Cascades(NamedTuple):
    """Some of the latest items, to compare their reach with a simulation's."""

    starts: np.ndarray  # [items + 1]
    user: np.ndarray  # [actions]
    time: np.ndarray  # [actions]
    nearest: np.ndarray  # [actions]: the bin of the latest friend to act before, or NO_BIN


class Paired(NamedTuple):
    actions: StagedTable  # by user
    shard_starts: np.ndarray
    cascades: StagedTable
    signs: Signs


@dataclass(frozen=True)
class PairActions:
    items: StagedTable
    first_item: int  # the number of the bucket's first item among those of all buckets
    network: StagedTable
    bounds: np.ndarray
    last_bin: int  # a later response is a plain failure, and needs no pair
    shard_users: np.ndarray  # [shards + 1]
    cascades_after: float
    most_cascades: int
    staging: Staging
    result_bytes: int

    def __call__(self) -> Paired:
        items, network = unpack(Items, self.items), unpack(Network, self.network)
        pairs, time, sizes = find_pairs(items, network), items.time, np.diff(items.starts)
        place, first = order_actions(items, network, pairs), np.repeat(items.starts[:-1], sizes)
        is_after = place[pairs.friend] < place[pairs.action]
        bins = self._bins(time[pairs.action] - time[pairs.friend], is_after)
        nearest = np.full(len(time), NO_BIN, np.uint8)
        np.minimum.at(nearest, pairs.action, bins)
        kept = (bins <= self.last_bin) | ~is_after
        starts = starts_of(np.bincount(pairs.action[kept], minlength=len(time)))
        lists = {"edge": pairs.edge, "friend_time": time[pairs.friend], "bin": bins}
        table = pa.table(
            {
                "user": items.user,
                "item": np.repeat(self.first_item + np.arange(len(sizes)), sizes),
                "time": time,
                "topic": np.repeat(items.topic, sizes),
                "age": self._bins(time - time[first], place > first),
                "later": (np.repeat(items.starts[1:], sizes) - place - 1).astype(np.float32),
                "crowd": as_rows(count_crowds(items.starts, time, self.bounds)),
                **{n: pa.LargeListArray.from_arrays(starts, v[kept]) for n, v in lists.items()},
            }
        )
        order = np.argsort(items.user, kind="stable")[(items.user < 0).sum() :]
        return Paired(
            self.staging.put(table.take(order)),
            np.searchsorted(items.user[order], self.shard_users),
            self.staging.put(pack(self._cascades(items, nearest))),
            count_signs(items, pairs, network.mutual[pairs.edge] > 0, self.bounds),
        )

    def _bins(self, lags: np.ndarray, is_after: np.ndarray) -> np.ndarray:
        return np.where(is_after, np.searchsorted(self.bounds[:-1], lags), NO_BIN).astype(np.uint8)

    def _cascades(self, items: Items, nearest: np.ndarray) -> Cascades:
        """Items are in the order of their hashes, so the first few are a fair sample."""
        is_late = items.time[items.starts[:-1]] > self.cascades_after
        is_chosen = is_late & (is_late.cumsum() <= self.most_cascades)
        rows = np.repeat(is_chosen, np.diff(items.starts)) & (items.user >= 0)
        starts = starts_of(rows)[np.append(items.starts[:-1][is_chosen], len(rows))]
        return Cascades(starts, items.user[rows], items.time[rows], nearest[rows])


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


class Gathered(NamedTuple):
    shard: StagedTable
    sources: int
    items: int
    actions: np.ndarray  # [receivers]
    later: np.ndarray  # [receivers]: others' actions on items that the user had done with


@dataclass(frozen=True)
class GatherShard:
    pieces: Sequence[tuple[StagedTable, int, int]]  # a table, and the shard's rows in it
    network: StagedTable
    users: slice
    staging: Staging
    result_bytes: int

    def __call__(self) -> Gathered:
        network, users = unpack(Network, self.network), self.users
        rows = pa.concat_tables(table.load()[start:stop] for table, start, stop in self.pieces)
        rows = rows.take(np.argsort(as_array(rows["user"]), kind="stable"))
        edge_starts = network.friend_starts[users.start : users.stop + 1]
        edges = slice(edge_starts[0], edge_starts[-1])
        is_source = np.zeros(network.users, np.bool_)
        is_source[network.src[edges]] = True
        receiver = (as_array(rows["user"]) - users.start).astype(np.int32)
        items, item = np.unique(as_array(rows["item"]), return_inverse=True)
        shard = Shard(
            edge_starts=edge_starts - edges.start,
            source=(is_source.cumsum(dtype=np.uint32) - is_source)[network.src[edges]],
            mutual=network.mutual[edges],
            sources=np.flatnonzero(is_source).astype(np.int32),
            items=items,
            receiver=receiver.view(np.uint32),
            item=item.astype(np.uint32),
            pair_starts=starts_of(as_array(pc.list_value_length(rows["edge"]))),
            edge=(as_array(pc.list_flatten(rows["edge"])) - edges.start).astype(np.uint32),
            **{name: as_array(rows[name]) for name in ("time", "topic", "age", "crowd")},
            **{name: as_array(pc.list_flatten(rows[name])) for name in ("friend_time", "bin")},
        )
        count = users.stop - users.start
        return Gathered(
            self.staging.put(pack(shard)),
            len(shard.sources),
            len(items),
            np.bincount(receiver, minlength=count),
            np.bincount(receiver, as_array(rows["later"]), minlength=count),
        )
